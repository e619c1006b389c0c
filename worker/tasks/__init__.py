"""Tasks: what a worker does for a job, and how it stops and resumes that."""
