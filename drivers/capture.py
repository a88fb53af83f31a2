"""Calls to one pump, each kept with its bytes and its result, and playing them to the driver again."""

import ast
import json
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, cast

from drivers.bus import Bus
from drivers.dosing import Head
from drivers.errors import NotSentError
from drivers.host import ThisPc
from drivers.instrument import Instrument
from drivers.interface import DeviceError, Dose
from drivers.ports import Line, Port
from drivers.registry import create_instrument
from drivers.transports import SLICE_S

VERSION = 1

Call = dict[str, Any]
"""`call`, `arguments`, `began_s`, `ended_s`, `result`, `error`, and the `wire`'s lines with their times."""


class Trial:
    """It repeats only if the instrument is new, and nothing else uses its bus."""

    def __init__(self, instrument: Instrument[Any], channel: str) -> None:
        self._instrument, self._head = instrument, cast("Head", instrument.pumps[channel])
        self._host = instrument.link.host
        self._zero_s = self._host.now()
        self._dose: Dose | None = None

    def perform(self, call: str, arguments: list[float]) -> Call:
        wire: list[tuple[float, str]] = []
        began_s, result, error = self._now_s(), None, ""
        with self._instrument.link.tapped(lambda line: wire.append((self._now_s(), line))):
            try:
                result = self._do(call, arguments)
            except DeviceError as failure:
                error = str(failure)
        kept = {"call": call, "arguments": arguments, "began_s": began_s, "ended_s": self._now_s()}
        return dict(json.loads(json.dumps(kept | {"result": result, "error": error, "wire": wire})))

    def _now_s(self) -> float:
        return round(self._host.now() - self._zero_s, 4)

    def _do(self, call: str, arguments: list[float]) -> dict[str, Any]:
        instrument, head = self._instrument, self._head
        match call:
            case "connect":
                identity, limits = asdict(instrument.connect()), asdict(head.limits)
                return {"identity": identity, "limits": limits, "keep_alive_s": instrument.keep_alive_s}
            case "dose":
                if (dose := head.plan(*arguments)) is None:
                    raise NotSentError("that is less than the pump can give; choose a higher --rate")
                self._dose, (outcome, detail) = dose, head.start(dose)
                return {"dose": asdict(dose), "outcome": outcome, "text": detail}
            case "poll":
                news = instrument.poll()
                return {"has_news": bool(news), "text": "; ".join(news)}
            case "ask":
                turned_ml = head.turned_ml(self._dose) if self._dose else None
                return {"turned_ml": turned_ml, "is_turning": head.is_turning()}
            case "stop":
                head.stop()
                return {}
        raise NotSentError(f'there is no call "{call}"')


class MismatchError(Exception):
    """The driver does not do what it did when the capture was made."""


def replay(capture: Mapping[str, Any]) -> None:
    """Raises MismatchError if the driver sends other bytes, or makes something else of the replies."""
    if capture["version"] > VERSION:
        raise MismatchError(f"the capture has version {capture['version']}, and this hil reads {VERSION}")
    port = _Recording()
    instrument = create_instrument(capture["driver"], Bus(**capture["bus"], host=port), capture["settings"])
    trial = Trial(instrument, capture["channel"])
    for number, kept in enumerate(capture["calls"], 1):
        port.play(kept)
        try:
            made = trial.perform(kept["call"], kept["arguments"])
            if port.lines:
                raise MismatchError(f"it ended before {port.lines[0][1]}")
            if bool(made["error"]) != bool(kept["error"]) or not _alike(made["result"], kept["result"]):
                now, then = (each["error"] or each["result"] for each in (made, kept))
                raise MismatchError(f"it gave {now}, not {then}")
        except MismatchError as error:
            raise MismatchError(f"call {number}, {kept['call']}: {error}") from None


def _alike(made: object, kept: object) -> bool:
    """Words for the user may change, and later releases may say more."""
    if isinstance(made, dict) and isinstance(kept, dict):
        return all(_alike(made.get(key), value) for key, value in kept.items() if key != "text")
    if isinstance(made, float) and isinstance(kept, float):
        return math.isclose(made, kept, rel_tol=1e-9, abs_tol=1e-12)
    return made == kept


class _Recording(ThisPc):
    """A port that says what the device said, in order, and a PC whose clock follows the capture's."""

    def __init__(self) -> None:
        self.lines: deque[tuple[float, str]] = deque()
        self._now_s = 0.0
        self._is_clearing = False

    def play(self, call: Call) -> None:
        self.lines = deque((at_s, line) for at_s, line in call["wire"] if line != "closed")
        self._now_s = max(self._now_s, call["began_s"])

    def now(self) -> float:
        return self._now_s

    def sleep(self, seconds: float) -> None:
        self._now_s = math.nextafter(self._now_s + seconds, math.inf)

    def open(self, port: Port, line: Line) -> "_Recording":
        if self._take("not opened") is not None:
            raise NotSentError("not opened")
        if self._take("opened") is None:
            raise MismatchError(f"it opened the port in place of {self._next()}")
        return self

    def write(self, data: bytes) -> None:
        expected, self._is_clearing = self._next(), False
        if (sent := self._take("> ")) is None or _bytes(sent) != data:
            raise MismatchError(f"it sent {data!r} in place of {expected}")

    def read(self, *, wait: bool) -> bytes:
        # What came unasked was found on clearing the line, which begins with a read that does not wait.
        self._is_clearing |= not wait
        for mark in ("<< ", "lost before") if self._is_clearing else ("< ", "lost after"):
            if (rest := self._take(mark)) is not None:
                if mark.startswith("lost"):
                    raise OSError(rest)
                return _bytes(rest)
        self.sleep(SLICE_S * wait)
        return b""

    def close(self) -> None:
        pass

    def _next(self) -> str:
        return self.lines[0][1] if self.lines else "nothing"

    def _take(self, mark: str) -> str | None:
        if not self._next().startswith(mark):
            return None
        at_s, line = self.lines.popleft()
        self._now_s = max(self._now_s, at_s)
        return line.removeprefix(mark)


def _bytes(shown: str) -> bytes:
    return str(ast.literal_eval(shown)).encode("latin-1") if shown[0] in "'\"" else bytes.fromhex(shown)
