"""One run or several as plots, and as one page that needs nothing else."""
