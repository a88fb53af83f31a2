"""Runs an experiment against accidents, and judges it on the emulator's truth.

`hil rehearse` plays each of the `accidents` over one `period`, and lays out a `table`. The search holds the
`evidence` of a run against the `invariants`, whose assumptions are in `circumstances`. It may import `run`
and `emulation`, and takes nothing from `control`, whose logic it is there to check.
"""
