"""What every part of the plant consults: the time, the dice, and which faults are in force."""

import math
import random
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Fault:
    """Something wrong with `target` from `start_s`, until `end_s` or until it has struck `count` times."""

    kind: str
    target: str
    start_s: float
    end_s: float | None = None
    count: int | None = None
    details: dict[str, Any] = field(default_factory=dict)


@dataclass
class World:
    seed: int = 0
    now_s: float = 0.0
    faults: list[Fault] = field(default_factory=list)

    def dice(self, *key: object) -> random.Random:
        """Random numbers that depend only on the seed, key and time, so that a resumed run repeats."""
        return random.Random(f"{self.seed}/{float(self.now_s)!r}/{key}")

    def in_force(self) -> list[Fault]:
        return [
            fault
            for fault in self.faults
            if fault.start_s <= self.now_s and fault.count != 0 and (fault.end_s or math.inf) > self.now_s
        ]

    def fault(self, kind: str, *targets: str) -> Fault | None:
        """The latest fault of this kind that is in force on any of the targets."""
        if not self.faults:
            return None
        return next((f for f in reversed(self.in_force()) if f.kind == kind and f.target in targets), None)

    def strikes(self, kind: str, targets: tuple[str, ...], occasion: object = None) -> Fault | None:
        """Like `fault`, for those that strike only a `share` of the time, or only so many times."""
        fault = self.fault(kind, *targets)
        if fault is None or self.dice(kind, targets, occasion).random() >= fault.details.get("share", 1):
            return None
        if fault.count is not None:
            fault.count -= 1
        return fault

    def next_change_s(self) -> float:
        """When a fault next begins or ends."""
        times = (time for fault in self.faults for time in (fault.start_s, fault.end_s or math.inf))
        return min((time for time in times if time > self.now_s), default=math.inf)

    def forget_the_past(self) -> None:
        self.faults = [f for f in self.faults if f.count != 0 and (f.end_s or math.inf) > self.now_s]
