"""The run directory: the log, the status and the commands that travel through it."""
