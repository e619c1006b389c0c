"""Running the user's own code in processes.

`core` decides, and does no I/O. `task` feeds it events and carries out its commands. `supervisor` starts and ends
the processes, and `wsgi`, `command` and `servers` speak to each kind of code.
"""
