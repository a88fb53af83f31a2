"""Plays a device's side of a fixed conversation, and fails on anything unexpected or unused."""

import time
from collections import deque
from contextlib import contextmanager

import drivers
from drivers.registry import create_instrument


def hexes(*pairs):
    return [(bytes.fromhex(request), bytes.fromhex(reply)) for request, reply in pairs]


def twice(*pairs):
    """Answers without a checksum are believed only when they are repeated."""
    return [pair for pair in pairs for _ in range(2)]


class Script:
    def __init__(self, exchanges):
        self.exchanges = deque(exchanges)
        self.waiting = b""

    def write(self, data):
        assert self.exchanges, f"{data!r} was sent after the end of the transcript"
        request, reply = self.exchanges.popleft()
        assert data == request
        self.waiting += reply

    def read(self, *, wait):
        # One byte at a time, the hardest way for a parser to be given a reply.
        data, self.waiting = self.waiting[:1], self.waiting[1:]
        if wait and not data:
            time.sleep(0.001)
        return data

    def close(self):
        pass


@contextmanager
def transcript(driver, exchanges, *, silences=False, **settings):
    """Time-outs are short only if the transcript has `silences`."""
    bus = drivers.Bus(
        "COM1", baud=4_000_000, timeout_s=0.1 if silences else 20, max_delay_s=0.1 if silences else 20
    )
    script = Script(exchanges)
    bus._open_serial = lambda: script
    yield create_instrument(driver, bus, settings)
    assert not script.exchanges, "the transcript was not used up"
