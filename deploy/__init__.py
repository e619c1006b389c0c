"""Starting a cluster: the local launcher, and the files for monitoring and containers."""
