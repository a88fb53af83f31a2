"""`hil fit`: parameters and initial states from recorded runs.

`search` varies the `unknowns` to lower the `residuals`. `shortfall` sizes the error that is left, and `prior`
turns both into a model for the next run. `outcome` tells the user, and `experiment_file` writes it.
It may import the rest of `analysis`, except `evaluation`.
"""
