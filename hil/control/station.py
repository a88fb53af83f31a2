"""One device as the controller knows it: whether it answers, and whether it is the one it should be."""

import time
from collections.abc import Callable, Collection
from typing import TypeVar

import drivers
from hil.control.alarms import Log
from hil.record.status import DeviceStatus

_Result = TypeVar("_Result")


class Station:
    """Its methods run in the thread of the device's bus. After any failure it connects anew before use."""

    def __init__(self, name: str, device: drivers.Device, driver: str, bus: str, log: Log) -> None:
        self.name, self.device, self.bus, self._log = name, device, bus, log
        self.channels: Collection[str] = ()
        self.ready = False
        self.failures = 0  # in a row
        self.interruptions = 0  # times that its pumps may have stopped by themselves
        self.status = DeviceStatus(
            driver=driver, bus=bus, identity="", ok=False, detail="", requests=0, errors=0, latency_s=0.0
        )
        self._identified = False

    def visit(self) -> dict[str, drivers.Reading]:
        """Hear its news and read its channels. Gives nothing if it fails."""
        return self._attempt(self._poll_and_read) or {}

    def check(self) -> None:
        """Connect if need be, and hold off its watchdog."""
        self._attempt(self._poll)

    def fail(self, cause: str) -> None:
        self.ready = self.status["ok"] = False
        self.failures += 1
        self.status["errors"] += 1
        self.status["detail"] = cause

    def _poll_and_read(self) -> dict[str, drivers.Reading]:
        self._poll()
        return self.device.read(self.channels) if self.channels else {}

    def _poll(self) -> None:
        if not self.ready:
            self._connect()
        if news := self.device.poll():
            self.interruptions += 1
            self._log("device", "warning", self.name, f"{self.name}: {'; '.join(news)}")
            self._connect()

    def _connect(self) -> None:
        # A driver remembers its device for one process. Adapters swap names across a reboot too.
        expected = "" if self._identified else self.status["identity"]
        if expected and (found := _describe(self.device.identify())) != expected:
            cure = "swap the cables back, or accept it with `hil resume --apply`"
            raise drivers.DeviceError(f"{found} answers in place of {expected}; {cure}")
        self.status["identity"] = _describe(self.device.connect())
        self.ready = self._identified = True

    def _attempt(self, action: Callable[[], _Result]) -> _Result | None:
        self.status["requests"] += 1
        began = time.monotonic()
        try:
            result = action()
        except Exception as error:  # a third party's driver must not take the run down with it
            self.fail(explain(error))
            return None
        self.failures, self.status["ok"], self.status["latency_s"] = 0, True, time.monotonic() - began
        return result


def explain(error: BaseException) -> str:
    return str(error) if isinstance(error, drivers.DeviceError) else f"the driver failed: {error!r}"


def _describe(identity: drivers.Identity) -> str:
    return f"{identity.model} {identity.serial_number}".strip()
