"""The line between a port and its twins, and all that can go wrong on it. No I/O."""

import math
import random
from collections import Counter
from collections.abc import Sequence

from plant_emulator.twin import Twin
from plant_emulator.world import Fault, World

Piece = tuple[float, bytes]
"""Bytes for the client, after a delay in seconds."""

_TO_REPLIES = ("lost-reply", "late-reply", "corrupt-reply", "cut-reply", "noise", "split-reply", "babble")
_TO_REQUESTS = ("lost-request", "corrupt-request")
_TO_FRAMES = {"flaky", "lost-ack", *_TO_REPLIES, *_TO_REQUESTS}
_PIECE_GAP_S = 0.003


class Wire:
    """`late_s` is the delay of a late reply. `damage` counts the frames that each fault has struck."""

    def __init__(self, world: World, name: str, twins: Sequence[Twin], baud: int, late_s: float) -> None:
        self.name, self.twins, self.baud = name, twins, baud
        self.any_baud = False
        self.requests = 0
        self.damage: Counter[str] = Counter()
        self._world, self._late_s = world, late_s
        self._occasion = (-math.inf, 0)

    @property
    def is_sound(self) -> bool:
        """Whether nothing at all is wrong just now, here or elsewhere."""
        return not self._world.in_force()

    def fault(self, kind: str) -> Fault | None:
        return self._world.fault(kind, self.name)

    def carry(
        self, data: bytes, unfinished: dict[str, bytes], silence_s: float, *, timed: bool = False
    ) -> list[Piece]:
        """Pass a client's bytes to every twin. `unfinished` keeps what each has heard of a request so far.

        Unless it is `timed`, the twins take no time to think.
        """
        pieces = [(0.0, data)] if self.fault("echo") else []
        for twin in self.twins:
            before = unfinished.get(twin.name, b"") if silence_s < twin.forgets_after_s else b""
            requests, unfinished[twin.name] = twin.split(before + data)
            for request in requests:
                if twin.addressed(request) and not self._world.fault("silent", twin.name, self.name):
                    thinks_s = twin.thinks_s(request) if timed else 0.0
                    reply = self._exchange(twin, request)
                    # A late reply's delay counts from the request, and so includes the thinking.
                    thinks_s = max(0.0, thinks_s - reply[0][0]) if reply else 0.0
                    pieces += [(thinks_s + delay_s, piece) for delay_s, piece in reply]
        return pieces

    def unasked(self) -> bytes:
        """What the twins have said of their own accord since this was last called."""
        said = b""
        for twin in self.twins:
            if twin.unasked and not self._world.fault("silent", twin.name, self.name):
                said += b"".join(twin.unasked)
            twin.unasked.clear()
        return said

    def _exchange(self, twin: Twin, request: bytes) -> list[Piece]:
        self.requests += 1
        # Counted within the instant, so that the same frames are struck after a resume.
        time_s, count = self._occasion
        self._occasion = (self._world.now_s, count + 1 if time_s == self._world.now_s else 0)
        if not any(fault.kind in _TO_FRAMES for fault in self._world.in_force()):
            return [(0.0, twin.answer(request))]
        dice = self._world.dice("wire", self.name, self._occasion[1])
        if mishap := self._mishap(twin, dice, _TO_REQUESTS, _TO_REQUESTS):
            return [(0.0, twin.answer_garbled() if mishap == "corrupt-request" else b"")]
        late = self._world.fault("late-reply", twin.name, self.name)
        starts = _starts(twin)
        reply = twin.answer(request)
        possible = _TO_REPLIES if _starts(twin) == starts else ("lost-ack", *_TO_REPLIES)
        if reply and (mishap := self._mishap(twin, dice, possible, _TO_REPLIES[:3])):
            mishap = "lost-reply" if mishap == "corrupt-reply" and twin.loses_corrupt_frames else mishap
            return _spoil(reply, mishap, dice, (late and late.details.get("delay_s")) or self._late_s)
        return [(0.0, reply)]

    def _mishap(self, twin: Twin, dice: random.Random, possible: Sequence[str], flaky: Sequence[str]) -> str:
        """What befalls one frame, if anything."""
        targets, occasion = (twin.name, self.name), (self._occasion[1], possible)
        kind = next(
            (kind for kind in ("flaky", *possible) if self._world.strikes(kind, targets, occasion)), ""
        )
        if kind := dice.choice(flaky) if kind == "flaky" else kind:
            self.damage[kind] += 1
        return kind


def _starts(twin: Twin) -> int:
    return sum(motor.starts for motor in twin.motors.values())


def _spoil(reply: bytes, mishap: str, dice: random.Random, late_s: float) -> list[Piece]:
    at = dice.randrange(len(reply))
    match mishap:
        case "late-reply":
            return [(late_s, reply)]
        case "corrupt-reply":
            return [(0.0, reply[:at] + bytes([reply[at] ^ 1 << dice.randrange(8)]) + reply[at + 1 :])]
        case "cut-reply":
            return [(0.0, reply[:at])]
        case "noise":
            return [(0.0, dice.randbytes(dice.randint(1, 8)) + reply)]
        case "split-reply":
            cuts = sorted({0, at, dice.randrange(len(reply)), len(reply)})
            return [(n * _PIECE_GAP_S, reply[cuts[n] : cuts[n + 1]]) for n in range(len(cuts) - 1)]
        case "babble":
            return [(n * _PIECE_GAP_S, bytes([0xAA]) * 1000) for n in range(6)]
    return []
