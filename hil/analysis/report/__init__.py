"""A run or a replay as plots, and as one page that needs nothing else."""
