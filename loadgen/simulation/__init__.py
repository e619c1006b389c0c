"""Running a workload in virtual time."""
