"""Bounds that are guaranteed: the observers `interval` and `bundle`, and `reach` for looking ahead.

`arithmetic` and `ranges` bound an equation, and `boxes` and `ceilings` narrow a box. `faces` moves a box
through time, and `chemostat` does so in closed form. It may import `shell` and all below that.
"""
