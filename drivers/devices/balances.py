"""Balances: Mettler Toledo's MT-SICS and Sartorius's SBI. They are only ever read, and give grams.

From public drivers and from Sartorius's manuals. A bottle that is being drawn from never settles,
so an unstable weight is a good one.
"""

import math
import re
from collections.abc import Collection, Mapping
from typing import Literal

from drivers import text
from drivers.bus import Bus
from drivers.dialogue import Dialogue
from drivers.instrument import Instrument, reading
from drivers.interface import Identity, Reading
from drivers.ports import Line
from drivers.settings import Settings

_GRAMS = {"g": 1.0, "kg": 1e3, "mg": 1e-3}
_SICS_STATES = {"+": "overload", "-": "underload", "I": "the balance is busy"}

# In 16 characters, or 22 with a label. A digit beyond the balance's approval may be in brackets.
_SBI_WEIGHT = (
    r"(?=.{14}$|.{20}$)(?:N1? {4,5}|G#? {4,5}|)([-+ ]) *([0-9]+\.?[0-9]*)(?:\[([0-9])\] ?| )([A-Za-z%]*|!) *"
)
_SBI_TROUBLE = r"(?:Stat)? *(High|Low|Cal\.(?:Ext|Int)\.|(?i:ERR) *[0-9]*|[A-Z]{3}\.ERR|OFF) *"
_SBI_STATES = {
    "High": "overload",
    "Low": "underload",
    "Cal.Ext.": "the balance is being adjusted",
    "Cal.Int.": "the balance is adjusting itself",
}


def _grams(value: float, unit: str, warning: str = "") -> Reading:
    return reading(
        value * _GRAMS.get(unit, math.nan),
        "g",
        fault="" if unit in _GRAMS else f'it weighs in "{unit}"; set it to grams',
        warning=warning,
    )


class MettlerSics(Instrument[Settings]):
    """Mettler Toledo balance speaking MT-SICS."""

    channels: Mapping[str, str] = {"weight": "g"}

    def __init__(self, bus: Bus, settings: Settings) -> None:
        super().__init__(bus, settings)
        self._dialogue = Dialogue(self.link, "\r\n", refusal="E[STL]")
        self._asking_its_number = False
        self.link.overhear(text.LineWatch(self._notice))

    def ask_identity(self) -> Identity:
        model = self._dialogue.ask("I2", 'I2 A "([ -~]*)"')[1]
        self._asking_its_number = True
        try:
            return Identity(" ".join(model.split()), self._dialogue.ask("I4", 'I4 A "([ -~]*)"')[1].strip())
        finally:
            self._asking_its_number = False

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        return text.corroborated(self._weigh, 5)

    def _weigh(self) -> dict[str, Reading]:
        line = self._dialogue.ask("SI", rf"S (?:[SD] +({text.NUMBER}) +(\S+)|([-+I])|.* (Error.*)) *")
        if line[1]:
            return {"weight": _grams(float(line[1]), line[2])}
        return {"weight": reading(math.nan, "g", fault=_SICS_STATES.get(line[3], f"it shows {line[4]!r}"))}

    def _notice(self, line: str) -> None:
        if line.startswith("I4 A") and not self._asking_its_number:
            self.tell("the balance has restarted, and may have taken its load for zero")


class SbiSettings(Settings):
    unit: Literal["g", "kg", "mg"] | None = None
    """The unit on its display, which an unstable reading lacks. By default, that of the last stable one."""


class SartoriusSbi(Instrument[SbiSettings]):
    """Sartorius balance speaking SBI."""

    settings_model = SbiSettings
    factory_line = Line(9600, "8O1")
    channels: Mapping[str, str] = {"weight": "g"}

    def __init__(self, bus: Bus, settings: SbiSettings) -> None:
        super().__init__(bus, settings)
        self._dialogue = Dialogue(self.link, "\r\n")
        self._unit: str | None = settings.unit

    def ask_identity(self) -> Identity:
        self._print()  # any device might answer the other questions with a line of text
        line = rf"(?!(?:{_SBI_WEIGHT}|{_SBI_TROUBLE})$) *(?P<text>[!-~][ -~]*?) *"
        return Identity(*(self._dialogue.ask(f"\x1bx{number}_", line)["text"] for number in (1, 2)))

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        units: list[str] = []
        readings = text.corroborated(lambda: {"weight": self._weigh(units)}, 5)
        self._unit = next((unit for unit in units if units.count(unit) > 1), self._unit)
        return readings

    def _print(self) -> re.Match[str]:
        return self._dialogue.ask("\x1bP", f"{_SBI_WEIGHT}|{_SBI_TROUBLE}")

    def _weigh(self, units_seen: list[str]) -> Reading:
        sign, number, last_digit, unit, trouble = self._print().groups("")
        if trouble:
            return reading(math.nan, "g", fault=_SBI_STATES.get(trouble, f"it shows {trouble!r}"))
        warning = 'the balance marks this weight with "!"' if unit == "!" else ""
        unit = unit.strip("!")
        units_seen += [unit] if unit else []
        if not (unit := unit or self._unit or ""):
            return reading(math.nan, "g", fault='it has not yet shown its unit; set unit = "g"')
        return _grams(float(f"{sign}{number}{last_digit}"), unit, warning)
