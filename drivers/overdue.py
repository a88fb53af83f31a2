"""The requests whose replies may still come, and what those could be taken for. No I/O."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from drivers.interface import DeviceError


@dataclass(frozen=True)
class _Awaited:
    sender: Hashable
    data: bytes
    parse: Callable[[bytes], object]
    until_s: float

    def could_be_answered_by(self, reply: bytes) -> bool:
        try:
            return self.parse(reply) is not None
        except DeviceError:
            return True


class Overdue:
    def __init__(self) -> None:
        self._awaited: list[_Awaited] = []

    def add(self, sender: Hashable, data: bytes, parse: Callable[[bytes], object], until_s: float) -> None:
        self._awaited.append(_Awaited(sender, data, parse, until_s))

    def wait_s(self, sender: Hashable, now_s: float, *, from_anyone: bool) -> float:
        """Until no late reply can come from this sender."""
        if not self._awaited:
            return 0.0
        self._awaited = [each for each in self._awaited if each.until_s > now_s]
        ends_s = (each.until_s for each in self._awaited if from_anyone or each.sender == sender)
        return max(ends_s, default=-math.inf) - now_s

    def rivals(self, sender: Hashable, reply: bytes) -> set[bytes]:
        """The earlier requests that this may be the late reply to."""
        theirs = (each for each in self._awaited if each.sender == sender)
        return {each.data for each in theirs if each.could_be_answered_by(reply)}
