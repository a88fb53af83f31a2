"""Follows a profile, cycle by cycle."""

from hil.control.profile.runner import Profile

__all__ = ["Profile"]
