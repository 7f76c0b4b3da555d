"""The fit stage: run the jobs, in this process or on workers."""
