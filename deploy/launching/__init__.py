"""Starting a layout's processes, and keeping them running.

This is for separate dispatchers and workers. `worker.pool.supervisor` says why the application's processes have a
supervisor of their own, and `deploy.standalone.parent` is one that must do without asyncio to stay small.
"""
