"""What stirrers and circulators have in common: a set point, a switch, and perhaps a watchdog."""

import math
import re
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from plant_emulator.twin import Twin


class ApplianceTwin(Twin):
    """It is off after a loss of power. Its watchdog is armed while `watchdog_s` is not 0."""

    at_power_up: ClassVar[float] = 0.0

    def power_up(self) -> None:
        self.memory |= {"set_point": self.at_power_up, "on": False, "trouble": "", "watchdog_s": 0}
        self.memory["heard_s"] = self.world.now_s

    @abstractmethod
    def obey(self, command: str) -> str | None:
        """The reply, without its ending."""

    def answer(self, request: bytes) -> bytes:
        reply = self.obey(request.decode("latin-1").strip())
        return b"" if reply is None else f"{reply}\r\n".encode("latin-1")

    def wakes_s(self) -> float:
        memory = self.memory
        is_armed = memory["watchdog_s"] and memory["on"] and not memory["trouble"]
        return float(memory["heard_s"] + memory["watchdog_s"]) if is_armed else math.inf

    def step(self) -> None:
        if self.memory["watchdog_s"] and self.world.now_s >= self.wakes_s():
            self.trip()

    def trip(self) -> None:
        self.memory["on"] = False

    def shown(self, channel: str, form: str, otherwise: str = "---") -> str:
        return otherwise if math.isnan(value := self.sense(channel)) else format(value, form)


class StirrerTwin(ApplianceTwin):
    """It reaches a speed at once."""

    resting: Mapping[str, float] = {"speed": 0.0, "temperature": 25.0, "plate": 25.0, "torque": 12.0}

    def levels(self) -> Mapping[str, float]:
        return {"speed": self.memory["set_point"] if self.memory["on"] else 0.0}

    def undisturbed(self, channel: str) -> float:
        return self.levels().get(channel, self.resting[channel])

    def thinks_s(self, request: bytes) -> float:
        return 0.02


class CirculatorTwin(ApplianceTwin):
    """One that is off has no level."""

    resting: Mapping[str, float] = {"bath": 22.0, "external": 22.0}
    at_power_up = 20.0

    def levels(self) -> Mapping[str, float]:
        return {"temperature": self.memory["set_point"]} if self.memory["on"] else {}

    def undisturbed(self, channel: str) -> float:
        return self.levels().get("temperature", self.resting[channel])

    def thinks_s(self, request: bytes) -> float:
        return 0.02


def number_after(opening: str, command: str) -> float | None:
    match = re.fullmatch(opening + r"(-?\d{1,4}(?:\.\d{0,2})?)", command)
    return float(match[1]) if match else None
