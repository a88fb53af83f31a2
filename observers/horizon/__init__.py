"""Moving-horizon observers: `joint`, and the published `plain`, `robust` and `minmax`.

Those three share `receding`. All keep their samples in a `window`, and search by `gauss_newton`.
It may import `tracking` and all below that.
"""
