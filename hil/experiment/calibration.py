"""From a sensor's raw reading to the value of its variable."""

from hil.experiment.section import Section


class Curve(Section):
    slope: float = 1.0
    """The value is slope x reading + offset."""
    offset: float = 0.0
    """The value at a reading of zero."""

    def apply(self, raw: float) -> float:
        return self.slope * raw + self.offset

    def invert(self, value: float) -> float:
        return (value - self.offset) / self.slope
