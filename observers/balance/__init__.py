"""Observers that need the yields or a density, and little or nothing of the kinetics.

Each method has a file. `nominal` and `substrate` find in a model what they need.
It may import `enclosure`, `tracking` and all below those.
"""
