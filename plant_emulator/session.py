"""One client's connection to a wire: what is on its way back, and the habits of gateways. No I/O."""

import math

from plant_emulator.wire import Wire

_LONGEST_TIMED = 300  # bytes of one reply that take their time


class Session:
    """Times are on the client's clock. A byte takes `byte_s`; twins think only if it is `timed`."""

    def __init__(self, wire: Wire, now_s: float, *, byte_s: float, timed: bool) -> None:
        self.wire, self._byte_s, self._timed = wire, byte_s, timed
        self.coming: list[tuple[float, bytes]] = []
        self._unfinished: dict[str, bytes] = {}
        self._opened_s = self._heard_s = now_s
        self._replied_s = -math.inf
        self._earlier_death = wire.fault("dead-session")
        self._hangs_up = False

    @property
    def is_over(self) -> bool:
        """Whether the other end has closed it."""
        return self._hangs_up and not self.coming

    def hear(self, data: bytes, now_s: float) -> None:
        """Bytes from the client, the last of which has just arrived."""
        began_s = now_s - len(data) * self._byte_s
        silence_s, self._heard_s = began_s - self._heard_s, now_s
        if self._is_deaf(began_s):
            return
        from_s = now_s
        if self.coming and self.wire.fault("renumber") and data[2:4] == b"\0\0":
            # Its serial line takes one request at a time, and it remembers only the latest header.
            self.coming = [(due_s, _renumbered(piece, data)) for due_s, piece in self.coming]
            from_s = self.coming[-1][0]
        for delay_s, piece in self.wire.carry(data, self._unfinished, silence_s, timed=self._timed):
            if piece:
                self.coming.append((from_s + delay_s + min(len(piece), _LONGEST_TIMED) * self._byte_s, piece))
        self.coming.sort(key=lambda each: each[0])

    def take(self, now_s: float) -> bytes:
        """What has reached the client by now."""
        data = b""
        while self.coming and self.coming[0][0] <= now_s:
            self._replied_s, piece = self.coming.pop(0)
            data += piece
        self._hangs_up |= bool(data and not self._byte_s and self.wire.fault("hang-up"))
        return data

    def _is_deaf(self, now_s: float) -> bool:
        wire = self.wire
        if wire.is_sound:
            return self._hangs_up
        death = wire.fault("dead-session")
        if self._hangs_up or (death and death is not self._earlier_death):
            return True
        pauses = (("needs-gap", self._replied_s), ("needs-settling", self._opened_s))
        return any(
            (fault := wire.fault(kind)) and now_s - since_s < fault.details["delay_s"]
            for kind, since_s in pauses
        )


def _renumbered(reply: bytes, request: bytes) -> bytes:
    return request[:2] + reply[2:6] + request[6:7] + reply[7:] if len(reply) > 7 else reply
