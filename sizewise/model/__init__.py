"""What policies and schedulers reason about: jobs, distributions and the traffic."""
