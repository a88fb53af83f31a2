"""What all drivers do alike: identify before anything else, and give each reading a time and a quality."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Hashable, Mapping
from contextvars import ContextVar
from typing import ClassVar, Generic, TypeVar

from drivers.bus import Bus
from drivers.diagnosis import advise_on_the_line
from drivers.errors import NotSentError, WrongDeviceError, nearest
from drivers.host import THIS_PC, Host
from drivers.interface import DeviceError, Identity, Pump, Quality, Reading
from drivers.levels import Level
from drivers.link import Link
from drivers.ports import Line
from drivers.settings import Settings

T = TypeVar("T")
S = TypeVar("S", bound=Settings)

_reader: ContextVar[Host] = ContextVar("reader", default=THIS_PC)  # whose clock dates a reading


class Instrument(ABC, Generic[S]):
    """A `Device`. A driver gives `ask_identity`, and `set_up`, `measure` or `check` as needed."""

    settings_model: ClassVar[type[Settings]] = Settings
    factory_line = Line()
    speaks_opc_ua: ClassVar[bool] = False
    channels: Mapping[str, str] = {}
    pumps: Mapping[str, Pump] = {}
    levels: Mapping[str, Level] = {}
    keep_alive_s: float | None = None

    def __init__(self, bus: Bus, settings: S) -> None:
        self.settings = settings
        self.link = Link(bus)
        self._in_service = False
        self._known: Identity | None = None
        self._news: deque[str] = deque(maxlen=20)
        self._reported: list[str] = []

    @property
    def addresses(self) -> list[Hashable]:
        """The addresses that it answers to. With none, it needs a port to itself."""
        address = getattr(self.settings, "address", None)
        return [] if address is None else [address]

    @abstractmethod
    def ask_identity(self) -> Identity:
        """Ask who it is, changing nothing. Raises DeviceError if it is another kind of device."""

    def learn(self) -> None:
        """Find out its units and its pumps' limits, moving nothing and arming nothing."""

    def set_up(self) -> None:
        """Apply the settings, never starting a pump."""

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        """Read these channels, all of which it has."""
        return {}

    def check(self) -> None:
        """Look for trouble and `tell` of it. A device that is only read needs no more than its readings."""

    def advise(self) -> list[str]:
        """For `hil check`: try all that a run relies on, moving nothing, and name settings that would help.

        Raises DeviceError for what would keep a run from working.
        """
        return advise_on_the_line(self.link, self.identify)

    def tell(self, news: str) -> None:
        """Keep news for the next `poll`."""
        if news not in list(self._news):
            self._news.append(news)

    @property
    def recognised(self) -> bool:
        """Whether it has ever answered."""
        return self._known is not None

    def identify(self) -> Identity:
        with self.link.identifying():
            return self.ask_identity()

    def recognise(self) -> Identity:
        """Identify it, and refuse to talk to it further if it is another device than before."""
        identity = self.identify()
        if identity != self._known:
            # A reply without a checksum can be wrong, and a wrong identity would lock the device out.
            again = self.identify()
            identity = again if again == identity else self.identify()
        known = self._known or identity
        same = (identity.model, identity.serial_number) == (known.model, known.serial_number)
        self.link.trust(same)
        if not same:
            raise WrongDeviceError(
                f"{self.link.bus.port} now leads to {identity.model} {identity.serial_number}, not to "
                f"{known.model} {known.serial_number}; swap the cables back, or name the ports as usb:SERIAL"
            )
        self._known = identity
        return identity

    def survey(self) -> Identity:
        """As much of `connect` as is needed to read it and to know its limits."""
        identity = self.recognise()
        self.learn()
        return identity

    def connect(self) -> Identity:
        first, self._in_service = not self.recognised, True
        identity = self.survey()
        try:
            self.set_up()
        except DeviceError:
            self.link.trust(False)  # half set up, it must not be given a dose
            raise
        if first:
            self._news.clear()  # having been switched on is no news
        for stale in set(self._reported) & set(self._news):
            self._news.remove(stale)  # setting it up has only come across the same trouble
        self._reported = []
        return identity

    def read(self, channels: Collection[str]) -> dict[str, Reading]:
        for name in channels:
            if name not in self.channels:
                raise ValueError(f'there is no channel "{name}"; {nearest(name, self.channels)}')
        if not channels:
            return {}
        before = _reader.set(self.link.host)
        try:
            readings = self._across_a_reopening(lambda: self.measure(channels))
        finally:
            _reader.reset(before)
        return {name: readings[name] for name in channels}

    def poll(self) -> list[str]:
        self._across_a_reopening(self.check)
        self._reported = [self._news.popleft() for _ in range(len(self._news))]
        return list(self._reported)

    def _across_a_reopening(self, action: Callable[[], T]) -> T:
        """Gateways hang up on idle clients, and that must not cost a reading in every cycle."""
        try:
            return action()
        except NotSentError:
            if not self.link.reopened:
                raise
        self.connect() if self._in_service else self.survey()
        return action()


def reading(value: float, unit: str, *, fault: str = "", warning: str = "") -> Reading:
    """A reading taken now. With a fault, or with no finite number, it is bad and has no value."""
    now = _reader.get().utc()
    if fault or not math.isfinite(value):
        return Reading(None, unit, now, Quality.BAD, fault or "the device gave no number")
    return Reading(value, unit, now, Quality.WARNING if warning else Quality.GOOD, warning)
