"""An application on one machine: the dispatcher and the worker in one process, below a lean parent."""
