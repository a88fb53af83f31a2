"""Plays a device's side of a fixed conversation, and fails on anything unexpected or unused."""

from collections import deque
from contextlib import contextmanager

import drivers
from drivers.host import ThisPc
from drivers.registry import create_instrument
from drivers.transports import SLICE_S


def hexes(*pairs):
    return [(bytes.fromhex(request), bytes.fromhex(reply)) for request, reply in pairs]


def twice(*pairs):
    """Answers without a checksum are believed only when they are repeated."""
    return [pair for pair in pairs for _ in range(2)]


class Script(ThisPc):
    """The port, and a PC whose clock moves only while it waits."""

    def __init__(self, exchanges):
        self.exchanges = deque(exchanges)
        self.waiting, self.now_s = b"", 0.0

    def now(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds + 1e-9

    def open(self, port, line):
        return self

    def write(self, data):
        assert self.exchanges, f"{data!r} was sent after the end of the transcript"
        request, reply = self.exchanges.popleft()
        assert data == request
        self.waiting += reply

    def read(self, *, wait):
        # One byte at a time, the hardest way for a parser to be given a reply.
        data, self.waiting = self.waiting[:1], self.waiting[1:]
        if wait and not data:
            self.sleep(SLICE_S)
        return data

    def close(self):
        pass


@contextmanager
def transcript(driver, exchanges, *, port="COM1", **settings):
    script = Script(exchanges)
    yield create_instrument(driver, drivers.Bus(port, host=script), settings)
    assert not script.exchanges, "the transcript was not used up"
