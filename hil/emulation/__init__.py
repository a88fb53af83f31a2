"""Builds the emulated plant that an experiment file describes.

A `rig` is the `culture`, the `reactor` and the `instruments`. `standalone` serves it on real ports in real
time. `lab`, `pc` and `simulation` run it with a bench service on emulated time. It may import
`plant_emulator`, `bench`, `record` and `experiment`, and never `control`.
"""
