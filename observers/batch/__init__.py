"""Observers of a batch from its gas flow, after Rapaport and Dochain (2020)."""
