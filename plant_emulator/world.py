"""What every part of the plant consults: the time, the dice, and which faults are in force."""

import math
import random
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

_IMPLIES = {"power-off": "silent"}


@dataclass
class Fault:
    """Something wrong with `target` from `start_s`, until `end_s` or until it has struck `count` times."""

    kind: str
    target: str
    start_s: float
    end_s: float | None = None
    count: int | None = None
    details: dict[str, Any] = field(default_factory=dict)


class World:
    """Whoever changes a flow sets `has_changed`, for the plant to look at everything again."""

    def __init__(self, seed: int = 0) -> None:
        self.seed, self.now_s = seed, 0.0
        self.has_changed = True
        self.set_faults(())

    def set_faults(self, faults: Iterable[Fault]) -> None:
        """In place of those that it has. Any that are over are dropped."""
        now_s = self.now_s
        self.faults = [f for f in faults if f.count != 0 and (f.end_s or math.inf) > now_s]
        self._in_force = [fault for fault in self.faults if fault.start_s <= now_s]
        self._by_kind: dict[str, list[Fault]] = {}
        for fault in reversed(self._in_force):
            for kind in {fault.kind, _IMPLIES.get(fault.kind, fault.kind)}:
                self._by_kind.setdefault(kind, []).append(fault)
        times = (time for fault in self.faults for time in (fault.start_s, fault.end_s or math.inf))
        self.next_change_s = min((time for time in times if time > now_s), default=math.inf)

    def dice(self, *key: object, time_s: float | None = None) -> random.Random:
        """Random numbers that depend only on the seed, key and time, so that a resumed run repeats."""
        return random.Random(f"{self.seed}/{float(self.now_s if time_s is None else time_s)!r}/{key}")

    def rounded_s(self, grain_s: float) -> float:
        """The time, rounded up to a whole number of grains."""
        return math.ceil(self.now_s / grain_s - 1e-6) * float(grain_s)

    def in_force(self) -> list[Fault]:
        if self.now_s >= self.next_change_s:
            self.set_faults(self.faults)
        return self._in_force

    def fault(self, kind: str, *targets: str) -> Fault | None:
        """The latest fault of this kind that is in force on any of the targets."""
        if self.now_s >= self.next_change_s:
            self.set_faults(self.faults)
        for fault in self._by_kind.get(kind, ()):
            if fault.target in targets:
                return fault
        return None

    def strikes(
        self, kind: str, targets: tuple[str, ...], occasion: object = None, time_s: float | None = None
    ) -> Fault | None:
        """Like `fault`, for those that strike only a `share` of the time, or only so many times."""
        fault = self.fault(kind, *targets)
        if fault is None:
            return None
        if self.dice(kind, targets, occasion, time_s=time_s).random() >= fault.details.get("share", 1):
            return None
        if fault.count is not None:
            fault.count -= 1
            self.set_faults(self.faults)
        return fault
