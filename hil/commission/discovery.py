"""Finds out what is on a port by asking identity questions, and nothing else.

One protocol's question can be another's command: "I4" sets the flow of an Alicat whose ID is I. So the
protocols that are easiest to upset are asked first, and the search ends with the first that answers.
"""

import string
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from drivers import Bus, DeviceError, Identity, SettingsError
from drivers.devices.alicat import Alicat
from drivers.devices.atlas import Ezo
from drivers.devices.masterflex import Masterflex
from drivers.devices.masterflex_usb import SerialModeOffError
from drivers.devices.waveshare import WaveshareInput
from drivers.errors import NotSentError, RefusalError
from drivers.instrument import Instrument
from drivers.ports import Line, parse_port
from drivers.registry import SHIPPED, create_instrument
from hil.bench.survey import MODBUS_ANY, MODBUS_DRIVERS

_ROTOR = {"ml_per_rev": 1.0}
_MODBUS_LINES = (Line(19200, "8N2"), Line(9600, "8N1"), Line(19200, "8N1"), Line(38400, "8N2"))


@dataclass(frozen=True)
class Guess:
    """A driver to try. `assumed` are settings that it needs, but that asking cannot confirm."""

    driver: str
    settings: dict[str, Any] = field(default_factory=dict)
    assumed: dict[str, Any] = field(default_factory=dict)
    line: Line | None = None
    tries: int = 2  # the first may be spoilt by what the device made of the question before


@dataclass(frozen=True)
class Found:
    guess: Guess
    identity: Identity
    line: Line
    echoes: bool


def guesses(addresses: Sequence[int]) -> list[Guess]:
    few = [address for address in addresses if address <= 4]
    longer = [(model, address) for address in few for model in ("WT600-2J", "T100-S500", "BT100-1F")]
    return [
        *(Guess("alicat", {"address": c}, {"unit": "SCCM"}, tries=1) for c in string.ascii_uppercase),
        Guess("atlas-ezo-pmp"),
        Guess("ismatec-reglo-icc"),
        Guess("masterflex-usb", assumed=_ROTOR),
        Guess("masterflex", assumed=_ROTOR),
        Guess("watson-marlow", {"model": "323Du"}, _ROTOR),
        Guess("new-era-ne1000", tries=1),
        Guess("mettler-sics"),
        Guess("sartorius-sbi"),
        *map(Guess, ("huber", "lauda", "julabo", "ika", "heidolph-hotplate", "heidolph-overhead")),
        *(
            Guess("longer", {"model": model, "address": address}, _ROTOR, tries=1)
            for model, address in longer
        ),
        *(Guess("modbus", {"address": a}, MODBUS_ANY, line, 1) for a in addresses for line in _MODBUS_LINES),
    ]


@dataclass(frozen=True)
class Search:
    """`baud` and `format` replace the factory settings of every driver that is tried."""

    port: str
    timeout_s: float
    baud: int | None = None
    format: str | None = None
    trace: Callable[[str], None] | None = None

    def run(self, candidates: Sequence[Guess], progress: Callable[[Guess], None]) -> Iterator[Found]:
        """Raises NotSentError if the port cannot be opened."""
        first: tuple[Guess, Line] | None = None
        tried: list[tuple[Guess, Line]] = []
        if parse_port(self.port).kind == "tcp":  # most likely a Modbus server, which text might upset
            candidates = sorted(candidates, key=lambda guess: guess.driver != "modbus")
        for guess in candidates:
            progress(guess)
            line = self._line(guess)
            attempt = replace(guess, line=None), line
            if attempt in tried or (first and (guess.driver, line) != (first[0].driver, first[1])):
                continue
            tried.append(attempt)
            if found := self._ask(replace(guess, tries=2) if first else guess, line):
                first = first or (guess, line)
                yield self._narrow(found) if guess.driver == "modbus" else found

    def _line(self, guess: Guess) -> Line:
        if parse_port(self.port).networked:
            return Line()
        factory = (
            guess.line
            or create_instrument(guess.driver, Bus(self.port), guess.settings | guess.assumed).factory_line
        )
        return Line(self.baud or factory.baud, self.format or factory.format)

    def _ask(self, guess: Guess, line: Line) -> Found | None:
        wait_s = self.timeout_s
        with Bus(
            self.port,
            baud=line.baud,
            format=line.format,
            timeout_s=wait_s,
            max_delay_s=wait_s,
            trace=self.trace,
        ) as bus:
            device = create_instrument(guess.driver, bus, guess.settings | guess.assumed)
            for _ in range(guess.tries):
                device.link.silent = True  # so that silence is not asked again
                try:
                    guess, identity = _identify(guess, device)
                    return Found(guess, identity, line, bus.echoes)
                except NotSentError:
                    raise
                except SerialModeOffError:
                    return Found(guess, Identity("Masterflex drive, serial mode off"), line, bus.echoes)
                except DeviceError:
                    continue
        return None

    def _narrow(self, found: Found) -> Found:
        """Something speaks Modbus at this address. See whether a driver knows it."""
        for driver, assumed in MODBUS_DRIVERS.items():
            with suppress(SettingsError):  # an address that this kind of device cannot have
                if known := self._ask(Guess(driver, found.guess.settings, assumed), found.line):
                    return known
        return found


def _identify(guess: Guess, device: Instrument[Any]) -> tuple[Guess, Identity]:
    """The guess, corrected by what the device says of itself."""
    if isinstance(device, Ezo):
        identity = device.describe()
        if (driver := f"atlas-{identity.model.lower()}") not in SHIPPED:
            raise RefusalError(f"no driver knows an {identity.model}")
        return replace(guess, driver=driver), identity
    if isinstance(device, Masterflex) and device.awaits_a_number():
        return guess, Identity("Masterflex L/S")
    if isinstance(device, WaveshareInput) and not device.ranges():
        raise RefusalError("many devices have eight input registers")
    identity = device.identify()
    if isinstance(device, Alicat) and (unit := device.flow_unit()) in ("SCCM", "SLPM"):
        guess = replace(guess, settings=guess.settings | {"unit": unit}, assumed={})
    elif guess.driver == "watson-marlow" and identity.model != "323Du":
        guess = replace(guess, settings={"model": identity.model}, assumed=_ROTOR | {"pulses_per_rev": 1})
    return guess, identity
