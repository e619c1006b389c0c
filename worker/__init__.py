"""The worker: runs the most urgent jobs and preempts the rest."""
