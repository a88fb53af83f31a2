"""Observers built on mass balances, which need little or nothing of the kinetics."""
