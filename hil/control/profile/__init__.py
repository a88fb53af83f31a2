"""Follows a profile, cycle by cycle.

The `runner` gives the volume that is asked for next, and `endings` says when a step is over. `steering` has
the operator's overrides, and `placement` finds the place in an edited profile. It may import `control.loops`
and `experiment`, and knows no pump or device.
"""

from hil.control.profile.runner import Profile

__all__ = ["Profile"]
