"""Sending a workload to real servers."""
