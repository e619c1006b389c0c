"""Running the user's own code in processes, with an adapter for each kind of code.

`task` gives the slots to the requests that want a core, and `rations` says who may have a process. A `Host` has
the processes: `command` starts one for each request, and `standing` keeps a pool of them, which `wsgi` and
`servers` speak to.
"""
