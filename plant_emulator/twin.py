"""What all emulated instruments have in common."""

import copy
import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from plant_emulator.motor import Motor
from plant_emulator.world import World

_LONGEST_REQUEST = 512


@dataclass(frozen=True)
class Mount:
    """Where a twin is installed. `settings` is its table in the experiment file, with defaults filled in."""

    world: World
    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    modbus_tcp: bool = False
    given: Collection[str] = ()  # the settings that the file itself gives
    highest: Mapping[str, float] = field(default_factory=dict)  # that the file may ask of each level


class Twin(ABC):
    """An instrument, stepped by the plant's time. By default its requests are lines that end in CR.

    All that it remembers is in `memory`, as plain data, and in its `motors`.
    """

    resting: Mapping[str, float] = {}
    """Each channel, and what it reads when nothing is connected to it."""
    pumps: tuple[str, ...] = ()
    forgets_after_s: ClassVar[float] = math.inf
    """A silence that makes it discard an unfinished request."""
    loses_corrupt_frames = False
    """Whether a checksum of a lower layer, which the twin does not play, discards them."""

    def __init__(self, mount: Mount) -> None:
        self.world, self.name, self.settings = mount.world, mount.name, mount.settings
        self.probes: dict[str, Callable[[], float]] = {}
        self.motors = {name: Motor(mount.world) for name in self.pumps}
        self.unasked: list[bytes] = []
        self.memory: dict[str, Any] = {"serial_number": 100_000 + zlib.crc32(mount.name.encode()) % 900_000}
        self.power_up()

    def power_up(self) -> None:  # noqa: B027
        """Reset what a loss of power resets. Use `memory.setdefault` for what survives one."""

    def split(self, heard: bytes) -> tuple[list[bytes], bytes]:
        """The whole requests in what it has heard, and the rest."""
        *requests, rest = heard.replace(b"\n", b"").split(b"\r")
        return requests, rest[-_LONGEST_REQUEST:]

    def addressed(self, request: bytes) -> bool:
        """Whether a request is meant for it."""
        return True

    @abstractmethod
    def answer(self, request: bytes) -> bytes:
        """Act on a request that is meant for it. An empty reply is silence."""

    def thinks_s(self, request: bytes) -> float:
        """From the end of a request to the start of its reply."""
        return 0.005

    def levels(self) -> Mapping[str, float]:
        """What each of its outputs other than pumps really gives now, in the unit of its driver's level."""
        return {}

    def answer_garbled(self) -> bytes:
        """Its reply to a request that noise has made unreadable."""
        return b""

    def wakes_s(self) -> float:
        """When it next does something unprompted, other than ending a dose."""
        return math.inf

    def step(self) -> None:  # noqa: B027
        """Time has passed."""

    def halted(self, pump: str, cause: str) -> None:  # noqa: B027
        """A motor has stopped by itself. The cause is "finished", "stall" or "stop-key"."""

    def sense(self, channel: str) -> float:
        """NaN if it cannot measure."""
        return self.probes[channel]() if channel in self.probes else self.undisturbed(channel)

    def undisturbed(self, channel: str) -> float:
        """What a channel reads without noise or faults, when it measures nothing in the plant."""
        return self.resting[channel]

    def reboot(self) -> None:
        for motor in self.motors.values():
            motor.stop()
        self.power_up()

    def snapshot(self) -> dict[str, Any]:
        motors = {name: motor.snapshot() for name, motor in self.motors.items()}
        return {"kind": type(self).__name__, "memory": copy.deepcopy(self.memory), "motors": motors}

    def restore(self, data: Mapping[str, Any]) -> None:
        if data["kind"] == type(self).__name__:
            self.memory = copy.deepcopy(data["memory"])
            for name in self.motors.keys() & data["motors"].keys():
                self.motors[name].restore(data["motors"][name])
