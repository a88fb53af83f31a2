"""A hardware-in-the-loop bioreactor controller. Its public surface is the `hil` command."""

__all__: list[str] = []
