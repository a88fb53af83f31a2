"""Ismatec Reglo ICC: up to four independent channels, each driven by a volume at a rate.

From Ismatec's manual 14-036-E rev. C. The pump has no watchdog, but a dose ends by itself.
"""

import math
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Annotated, Literal, TypeVar

from pydantic import Field

from drivers import text
from drivers.bus import Bus, Request
from drivers.dosing import COARSEST, Head, digits
from drivers.errors import NoReplyError, ProtocolError, RefusalError
from drivers.instrument import Instrument
from drivers.interface import Dose, Identity, Protection, PumpLimits
from drivers.settings import Settings

T = TypeVar("T")
Channel = Literal["1", "2", "3", "4"]
Bore = Annotated[float, Field(ge=0.13, le=3.17)]

_SCIENTIFIC = r"[0-9]{4}E[-+][0-9]"
_TOP_FLOW = rf"({text.NUMBER})(?: *(?i:ml/min)[ -~]*| [ -~]*)?"
_MILLILITRES = {"ul": 1e-3, "ml": 1.0, "l": 1e3}
_SWITCH_S = 0.5  # that the maker's own sample waits after turning channel addressing on
_STOP_CAUSES = {"1": "its stop key", "2": "overheating", "3": "over-current; check for a jammed tube"}


class RegloSettings(Settings):
    address: int = Field(1, ge=1, le=8)
    """The pump's address."""
    tube_mm: Bore | None = None
    """The bore of the tubing on every channel. By default, whatever is set on the pump."""
    channel_tube_mm: dict[Channel, Bore] = Field(default_factory=dict)
    """The bore on channels that differ, like { 2 = 2.06 }."""
    reverse: list[Annotated[int, Field(ge=1, le=4)]] = Field(default_factory=list)
    """The channels that turn counter-clockwise."""


def to_wire(value: float) -> str:
    """0.0013 is "1300-3": four digits with the point after the first, then the exponent."""
    mantissa, exponent = f"{value:.3e}".split("e")
    return f"{mantissa.replace('.', '')}{int(exponent):+d}"


def parse_status(expected: str, heard: bytes) -> str | None:
    """A status is one character with no terminator. Event lines may come before or after it."""
    rest = re.sub(rb"\^[^\r\n]*(\r\n?|\Z)", b"", heard).strip(b"\r\n").decode("latin-1")
    if rest == "#":
        raise RefusalError("the pump rejected the command; check that it is a Reglo ICC with no error shown")
    return rest if len(rest) == 1 and rest in expected else None


def parse_data(pattern: str, heard: bytes) -> re.Match[str] | None:
    """Data end in CR LF, but a query can also be refused with a bare status."""
    parse_status("", heard)
    return text.find_line(rf"\s*(?:{pattern})\s*", None, heard) if heard.endswith(b"\n") else None


class RegloIcc(Instrument[RegloSettings]):
    """Ismatec Reglo ICC peristaltic pump."""

    settings_model = RegloSettings

    def __init__(self, bus: Bus, settings: RegloSettings) -> None:
        super().__init__(bus, settings)
        self.heads = {str(number): RegloChannel(self, number) for number in range(1, 5)}
        self.pumps = self.heads
        self._digit = settings.address  # that reaches the pump as a whole
        self.link.overhear(text.LineWatch(self._notice))

    @property
    def addresses(self) -> list[Hashable]:
        return []  # the address digit is taken over by the channels

    def status(self, command: str, expected: str = "*") -> str:
        return self.link.ask(Request(f"{command}\r".encode(), partial(parse_status, expected)))

    def data(self, command: str, pattern: str) -> re.Match[str]:
        return self.link.ask(Request(f"{command}\r".encode(), partial(parse_data, pattern)))

    def fact(self, command: str, pattern: str) -> str:
        """The first group of a reply that matters too much to believe at first hearing."""
        return text.agreed(lambda: self.data(command, pattern)[1])

    def _as_a_whole(self, ask: Callable[[str, str], T], command: str, answer: str) -> T:
        """With channel addressing on, its address is no longer heard, but channel 1 is."""
        try:
            return ask(f"{self._digit}{command}", answer)
        except NoReplyError:
            if self.settings.address == 1:
                raise
            self._digit = self.settings.address if self._digit == 1 else 1
            return ask(f"{self._digit}{command}", answer)

    def addresses_channels(self) -> bool:
        ask = partial(self._as_a_whole, self.data, "~", "([01])")
        return ask()[1] == "1" or text.agreed(lambda: ask()[1]) == "1"

    def ask_identity(self) -> Identity:
        model, serial_number = self._as_a_whole(self.data, "#", r"(?i:(REGLO ICC)) *([ -~]*)"), ""
        with suppress(RefusalError):
            serial_number = self._as_a_whole(self.data, "xS", r"(\w[ -~]*?)")[1]
        return Identity(model[1], serial_number, model[2].strip())

    def learn(self) -> None:
        if self._in_service and self.heads["1"].known_limits:
            self.check()  # before the sign of a restart is wiped out
        self.link.persist(self._address_channels)
        for head in list(self.heads.values())[: self._count_channels()]:
            head.learn()

    def _address_channels(self) -> None:
        """A pump may answer this with one star, two, or nothing, so it is asked what came of it."""
        with suppress(NoReplyError, ProtocolError):
            self.link.once(Request(f"{self._digit}~1\r".encode(), partial(parse_status, "*"), linger_s=0.02))
        if not self.link.soon(self.addresses_channels, _SWITCH_S):
            raise ProtocolError("the pump does not turn channel addressing on; check its firmware")
        self._digit = 1

    def _count_channels(self) -> int:
        with suppress(RefusalError):
            return int(self.fact("1xA", "0*([1-4])"))
        count = 1
        with suppress(RefusalError, NoReplyError):
            while count < 4 and self.data(f"{count + 1}?", _TOP_FLOW):
                count += 1
        return count

    def set_up(self) -> None:
        # Only its events tell that one channel has stopped while another runs.
        self.status("1xE1")
        running = self.status("1E", "+-") == "+"
        for head in self.heads.values():
            head.may_run &= running

    def check(self) -> None:
        if not self.addresses_channels():
            self.tell("the pump has restarted, as after a loss of power")
            for head in self.heads.values():
                head.forget_count()
                head.may_run = False

    def _notice(self, line: str) -> None:
        if event := re.search(r"\^X([1-4])\|([A123])$", line):
            head = self.heads[event[1]]
            head.whole_at_s = -math.inf if head.may_run and event[2] == "A" else math.inf
            head.may_run = False
            if event[2] in _STOP_CAUSES:
                self.tell(f"channel {event[1]} was stopped by {_STOP_CAUSES[event[2]]}")


class RegloChannel(Head):
    tells_of_stops = True

    def __init__(self, pump: RegloIcc, number: int) -> None:
        super().__init__(pump)
        self.rate_step = self.volume_step = digits(4)
        self._pump, self._number = pump, number
        self.may_run = True  # until seen to stop: an earlier controller may have started it
        self._direction_set = False
        self.whole_at_s = math.inf  # when its latest dose is all in, unless known to have been stopped

    def learn(self) -> None:
        pump, number = self._pump, self._number
        bores = {int(channel): bore for channel, bore in pump.settings.channel_tube_mm.items()}
        bore_mm = bores.get(number, pump.settings.tube_mm)
        # Written only if it differs, to leave a calibration made on the keypad alone.
        if bore_mm is not None and not math.isclose(self._bore_mm(), bore_mm, abs_tol=0.005):
            pump.status(f"{number}+{round(bore_mm * 100):04d}")
            if not math.isclose(self._bore_mm(), bore_mm, abs_tol=0.005):
                raise RefusalError(f"the pump does not take a bore of {bore_mm} mm; see its tubing chart")
        try:
            fastest = float(pump.fact(f"{number}!", _TOP_FLOW))  # with the keypad's calibration
        except RefusalError:
            fastest = float(pump.fact(f"{number}?", _TOP_FLOW))
        if fastest <= 0:
            raise ProtocolError(f"channel {number} gives its highest flow as {fastest}; set its tubing")
        # The highest flow is at 100 rpm and the lowest at 0.1 rpm. Under a tenth of a turn, a dose
        # depends more on where the rollers stand than on what was asked.
        self.known_limits = PumpLimits(fastest / 1000, fastest, fastest / 1000, Protection.FINITE_DOSE)
        self._direction_set = False

    def prepare(self, dose: Dose) -> None:
        pump, number = self._pump, self._number
        if self.may_run:
            pump.status(f"{number}I")
            self.may_run = False
        if not self._direction_set:
            pump.status(f"{number}{'K' if number in pump.settings.reverse else 'J'}")
            self._direction_set = True
        # The mode is sent every time: one chosen on the keypad meanwhile would run without end.
        pump.status(f"{number}O")
        self._follow_the_flow(dose)
        self.link.persist(partial(self._set, "f", dose.rate_ml_min, tolerance=0.02))
        self.link.persist(partial(self._set, "v", dose.volume_ml, tolerance=0.001))
        try:
            self.count_from(dose, text.agreed(self._count_ml)[0])
        except RefusalError:  # the counter only settles doubts
            self.forget_count()
        self.whole_at_s = math.inf
        if not pump.addresses_channels():
            raise RefusalError("the pump has restarted, and a start would now run every channel")

    def go(self, dose: Dose) -> None:
        self.may_run = True
        if self.link.once(Request(f"{self._number}H\r".encode(), partial(parse_status, "*-"))) == "-":
            raise RefusalError(f"channel {self._number} cannot give this dose; check its tubing size")
        if self.may_run:
            self.whole_at_s = self.link.host.now() + dose.duration_s

    def started(self, dose: Dose) -> bool | None:
        # "Running?" speaks for the whole pump, not for this channel.
        running = self._pump.status(f"{self._number}E", "+-") == "+"
        if running and not any(head.may_run for head in self._pump.heads.values() if head is not self):
            return True
        if (before_ml := self.count_before) is None:
            return None
        count_ml, resolution_ml = self._sure_count_ml()
        if 0 < count_ml - before_ml <= dose.volume_ml + resolution_ml:
            return True
        if resolution_ml > dose.volume_ml / (20 if running else 2):
            return None
        # The counter may only be slow to move, so the one way to be sure is to stop and count again.
        self._pump.status(f"{self._number}I")
        return False if self._count_ml()[0] == before_ml else None

    def counted_ml(self, dose: Dose, zero: float) -> float | None:
        count_ml, resolution_ml = self._sure_count_ml()
        self._pump.check()
        if resolution_ml <= COARSEST * dose.volume_ml:
            return count_ml - zero
        # Past a litre it counts in whole mL, and no command clears it. Were a dose in doubt whenever its last
        # event went unheard, a year of missed polls would leave the volume unknown.
        is_over = self.link.host.now() >= self.whole_at_s
        return dose.volume_ml if is_over and abs(count_ml - zero - dose.volume_ml) <= resolution_ml else None

    def is_turning(self) -> bool | None:
        pump = self._pump
        if pump.status(f"{self._number}E", "+-") == "-":
            return False
        # "Running?" speaks for the whole pump, and another channel's end may have gone unheard.
        others_may_run = any(head.may_run for head in pump.heads.values() if head is not self)
        if self.may_run != others_may_run:
            return self.may_run
        try:
            before_ml, resolution_ml = self._sure_count_ml()
        except RefusalError:
            return None
        self.link.host.sleep(1.0)
        if self._sure_count_ml()[0] > before_ml:
            return True
        second_ml = self._tally.dose.rate_ml_min / 60 if self._tally else 0.0
        return False if second_ml > 2 * resolution_ml else None

    def halt(self) -> None:
        if self.link.host.now() < self.whole_at_s:
            self.whole_at_s = math.inf
        try:
            self._pump.status(f"{self._number}I")
        except NoReplyError:
            # After a restart, only the pump's own address is heard, and it stops every channel.
            if self._number == self._pump.settings.address or self._pump.addresses_channels():
                raise
            self._pump.status(f"{self._pump.settings.address}I")
        self.may_run = False

    def _set(self, letter: str, value: float, tolerance: float) -> None:
        reply = self._pump.data(f"{self._number}{letter}{to_wire(value)}", f"({_SCIENTIFIC})")[1]
        taken = float(f"{reply[0]}.{reply[1:]}")  # "1300E-3" is 1.300E-3
        if not math.isclose(taken, value, rel_tol=tolerance):
            raise ProtocolError(f"the pump took {taken:g} for {value:g}; check its tubing size")

    def _bore_mm(self) -> float:
        return float(self._pump.fact(f"{self._number}+", rf"({text.NUMBER}) *mm"))

    def _follow_the_flow(self, dose: Dose) -> None:
        """A dose goes at the rpm setting unless the pump is told otherwise. One that cannot be gets both."""
        request = Request(f"{self._number}xf1\r".encode(), partial(parse_status, "*1"), linger_s=0.01)
        try:
            self.link.ask(request)
        except RefusalError:
            hundredths = math.ceil(round(10_000 * dose.rate_ml_min / self.limits.max_rate_ml_min, 6))
            self._pump.status(f"{self._number}S{hundredths:06d}")

    def _sure_count_ml(self) -> tuple[float, float]:
        steps_ml = {}

        def ask() -> float:
            count_ml, step_ml = self._count_ml()
            steps_ml[count_ml] = step_ml
            return count_ml

        return (count_ml := text.counter(ask)), steps_ml[count_ml]

    def _count_ml(self) -> tuple[float, float]:
        """The channel's volume counter, and what its last digit is worth."""
        count = self._pump.data(f"{self._number}:", rf"({text.NUMBER}) *(?i:(ul|ml|l))")
        scale = _MILLILITRES[count[2].lower()]
        return float(count[1]) * scale, scale * text.last_digit(count[1])
