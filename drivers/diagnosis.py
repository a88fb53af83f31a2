"""Which of a bus's settings would cure a device's missed replies, found by trying each."""

import math
from collections.abc import Callable
from contextlib import suppress

from drivers.interface import DeviceError
from drivers.link import Link

_GAPS_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
_PATIENCE_S = 3.0
_ROUNDS = 3


def advise_on_the_line(link: Link, ask: Callable[[], object]) -> list[str]:
    """`ask` is any harmless question. Nothing is sent to a device that has never missed a reply."""

    def is_clean(gap_s: float = 0.0, work_s: float = 0.0) -> bool:
        misses = link.misses
        with link.slowed(gap_s, work_s), suppress(DeviceError):
            for _ in range(_ROUNDS):
                if link.misses == misses:
                    ask()
        return link.misses == misses

    bus = link.bus
    if not link.misses:
        return []
    if is_clean() or is_clean():
        if link.deaf_s:
            wait_s = math.ceil(link.deaf_s)
            return [f'it was deaf just after its port was opened; give its bus settle = "{wait_s} s"']
        return []
    if is_clean(gap_s=_GAPS_S[-2]):
        enough = next((at for at, gap_s in enumerate(_GAPS_S[:-2]) if is_clean(gap_s)), len(_GAPS_S) - 2)
        gap_ms = 1000 * _GAPS_S[enough + 1]  # with a margin
        return [f'it misses a request that follows a reply too closely; give its bus gap = "{gap_ms:g} ms"']
    if is_clean(work_s=_PATIENCE_S):
        timeout_s = math.ceil(bus.timeout_s + _PATIENCE_S)
        return [f'its replies come after the time-out; give its bus timeout = "{timeout_s} s"']
    return ["it misses requests however slowly it is asked; check the cable, its shield and its termination"]
