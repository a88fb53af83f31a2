"""Observers of a batch from its gas flow, after Rapaport and Dochain (2020).

`kinetics` finds such a batch in a model, `gas` has the paper's two observers and `luenberger` its baselines.
It may import `tracking` and all below that.
"""
