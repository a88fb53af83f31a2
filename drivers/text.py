"""Replies in lines of text, which carry no checksum. No I/O."""

import re
import statistics
from collections.abc import Callable
from typing import TypeVar

from drivers.errors import ProtocolError, RefusalError
from drivers.interface import Reading

T = TypeVar("T")

NUMBER = r"[-+]?(?:[0-9]{1,12}(?:\.[0-9]{0,12})?|\.[0-9]{1,12})"
_LONGEST_LINE = 256


def lines(heard: bytes) -> tuple[list[str], str]:
    """The finished lines that are not empty, and the unfinished rest."""
    *finished, rest = re.split("[\r\n]", heard.translate(None, b"\x11\x13").decode("latin-1"))
    return [line for line in finished if 0 < len(line) <= _LONGEST_LINE], rest


def find_line(answer: str, refusal: str | None, heard: bytes) -> re.Match[str] | None:
    """The first whole line that matches the pattern `answer`. Other lines are noise, or came unasked."""
    for line in lines(heard)[0]:
        if refusal and re.fullmatch(refusal, line):
            raise RefusalError(f"the device rejected the command with {line!r}; check the driver and model")
        if match := re.fullmatch(answer, line):
            return match
    return None


class LineWatch:
    """Passes on each line of a stream once it is whole, however the stream is cut."""

    def __init__(self, notice: Callable[[str], None]) -> None:
        self._notice = notice
        self._rest = b""

    def __call__(self, data: bytes) -> None:
        finished, rest = lines(self._rest + data)
        self._rest = rest[-_LONGEST_LINE:].encode("latin-1")
        for line in finished:
            self._notice(line)


def agreed(ask: Callable[[], T]) -> T:
    """An answer that was given twice, since noise can turn one digit into another."""
    answers: list[T] = []
    for _ in range(5):
        if (answer := ask()) in answers:
            return answer
        answers.append(answer)
    raise ProtocolError("the device answers the same question differently each time; check the cable")


def counter(ask: Callable[[], float]) -> float:
    """A count that may be moving: one that was given twice, or else the middle one of three."""
    first, second = ask(), ask()
    return first if first == second else statistics.median((first, second, ask()))


def last_digit(number: str) -> float:
    """What the last digit of a number is worth, as it is written."""
    return float(10.0 ** -len(number.partition(".")[2]))


def corroborated(measure: Callable[[], dict[str, Reading]], most: int) -> dict[str, Reading]:
    """Readings that were given twice, or else each channel's middle one out of `most`.

    A value that noise has changed thus counts only if it lies between two true ones.
    """
    rounds: list[dict[str, Reading]] = []
    while len(rounds) < most:
        latest = measure()
        if any(_gist(latest) == _gist(earlier) for earlier in rounds):
            return latest
        rounds.append(latest)
    return {name: _middle([taken[name] for taken in rounds]) for name in rounds[0]}


def _gist(readings: dict[str, Reading]) -> list[object]:
    return [(taken.value, taken.unit, taken.quality) for taken in readings.values()]


def _middle(readings: list[Reading]) -> Reading:
    unit = statistics.mode(taken.unit for taken in readings)
    usable = sorted(
        (r for r in readings if r.value is not None and r.unit == unit), key=lambda r: r.value or 0
    )
    bad = [taken for taken in readings if taken.value is None]
    return bad[-1] if len(bad) >= len(usable) else usable[len(usable) // 2]
