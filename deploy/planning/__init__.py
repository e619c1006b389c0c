"""From flags and a cluster file to a checked layout of processes."""
