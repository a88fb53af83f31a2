"""A run's life: its start, the scheduler, the worker, operators' commands, stop and resume."""
