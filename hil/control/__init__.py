"""Decisions, with no I/O: pure functions from the state and what has been heard to the next state."""
