"""Workloads, and three ways to measure a setup on one: live, simulated and by formula."""
