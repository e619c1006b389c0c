"""Showing what the dispatcher does: metrics, the status page and the access log."""
