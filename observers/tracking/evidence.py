"""What speaks against the model so far, and what that means for the status and the error bars.

Each cause has a severity, which is 1 at its threshold. It stands from then until it has faded to a half.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from observers.shell import Reading

NOISY = 2.0  # the scatter, as a ratio of variances, above which it replaces the declared noise
_FADING = 0.5 ** (1 / 100)  # for each sample with a reading
_WIDENS_FROM, _WIDENING = 0.6, 4.0
_EARLY = 100  # readings, within which a wrong start may be to blame


@dataclass(slots=True)
class History:
    """Of one sensor. `short` and `long` are leaky sums of e, and their squares are their variances."""

    taken: int = 0
    last: float | None = None
    scatter: float = 1.0
    short: float = 0.0
    long: float = 0.0
    short_square: float = 0.0
    long_square: float = 0.0
    start: str = ""  # words for a first reading that lay outside the declared start
    absent: bool = False  # whether it was about zero, as all since have been
    refused: int = 0


class LabHistory(NamedTuple):
    """Of one symbol. `excess` is the mean squared error of its estimate that the sd did not cover."""

    sum: float = 0.0
    square: float = 0.0
    excess: float = 0.0


class Cause(NamedTuple):
    """It has a message while it stands."""

    severity: float = 0.0
    message: str = ""


@dataclass(slots=True)
class Evidence:
    """All that speaks against the model. `causes` are by kind and symbol, such as "bias X"."""

    sensors: dict[str, History] = field(default_factory=dict)
    lab: dict[str, LabHistory] = field(default_factory=dict)
    causes: dict[str, Cause] = field(default_factory=dict)
    pinned: dict[str, str] = field(default_factory=dict)  # words for each parameter now at a limit

    def copy(self) -> "Evidence":
        """One that the next sample can add to."""
        return Evidence(self.sensors.copy(), self.lab.copy(), self.causes.copy(), self.pinned.copy())

    def inflation(self, name: str, reading: Reading) -> float:
        """The factor by which a reading's noise is taken to exceed that declared."""
        history = None if reading.lab else self.sensors.get(name)
        return math.sqrt(history.scatter) if history and history.scatter > NOISY else 1.0

    def mentions(self, parameter: str) -> bool:
        """Whether a parameter is at a limit, or lately was."""
        return parameter in self.pinned or f"strain {parameter}" in self.causes

    def weigh(self, key: str, severity: float, fading: float = _FADING) -> bool:
        """Let a cause fade or grow, and tell whether it is over its threshold now."""
        if severity >= 0.5 or key in self.causes:
            before, message = self.causes.pop(key, (0.0, ""))
            if (level := max(severity, fading * min(before, 3.0))) >= 0.5:
                self.causes[key] = Cause(level, message)
        return severity >= 1

    def say(self, key: str, message: str) -> None:
        """Make a cause stand."""
        self.causes[key] = self.causes[key]._replace(message=message)

    @property
    def message(self) -> str:
        """The gravest cause that stands, if any. Those that say more come before a mere bias."""
        standing = [
            (not k.startswith("bias"), *cause, k) for k, cause in self.causes.items() if cause.message
        ]
        if not standing:
            return ""
        *_, message, key = max(standing)
        kind, name = key.split()
        if (
            kind != "absent"
            and (history := self.sensors.get(name))
            and history.start
            and history.taken < _EARLY
        ):
            return f"{message}. Also, {history.start}; check its unit, or widen `initial`"
        if kind in ("bias", "lab") and self.pinned:
            return f"{message}. Also, {', and '.join(self.pinned.values())}, so an interval may be too narrow"
        return str(message)

    def widened(self, sd: dict[str, float]) -> dict[str, float]:
        """Standard deviations that allow for what the residuals show."""
        if not (self.causes or self.lab):
            return sd
        # Scatter needs no factor, as the readings are already weighed by it.
        severities = [cause.severity for key, cause in self.causes.items() if not key.startswith("scatter")]
        factor = 1 + _WIDENING * max(0.0, min(max(severities, default=0.0), 3.0) - _WIDENS_FROM)
        found = {name: factor * value for name, value in sd.items()}
        for name, history in self.lab.items():
            if name in found:
                found[name] = max(found[name], math.sqrt(sd[name] ** 2 + history.excess))
        return found
