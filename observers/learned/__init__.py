"""A moving-horizon observer that is computed beforehand, after Alamir (2013).

`training` fits a `curve` for each target, and `maps` stores them. `observer` applies them to a `window`.
It may import `shell` and all below that.
"""
