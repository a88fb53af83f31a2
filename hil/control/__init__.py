"""Decisions, with no I/O: pure functions from the `state` and what has been heard to the next state.

Start at `cycle`. Between cycles, `reports` takes in what the bench says, and `commands` what the operator
does. It may import `experiment`, `observers`, the messages of `bench` and the entries of `record`, but no
clock, thread, file or emulator.
"""
