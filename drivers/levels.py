"""Outputs that hold a value: a speed, a gas flow, a temperature, a relay, another controller's set point."""

from typing import Protocol

from drivers.errors import NotSentError


class Level(Protocol):
    """Unlike a dose, a level can be sent any number of times. Its calls raise DeviceError.

    One in "%" that `is_timed` is taken for a relay, unless it has an attribute `is_relay` that says.
    """

    @property
    def unit(self) -> str:
        """As pint spells it. A relay's is "%": the share of the time that it is closed."""

    @property
    def range(self) -> tuple[float, float]:
        """What any device of this kind can be told. Needs no connection."""

    @property
    def is_timed(self) -> bool:
        """Whether it goes off by itself when the PC dies, by the device's timer or watchdog."""

    def set(self, value: float, period_s: float | None) -> None:
        """Switch it on at this value, and confirm that by reading back.

        `period_s` is how soon it will be told again, or None if it is to last. A relay is closed for
        its share of that period, timed by its board.
        """

    def switch_off(self) -> None:
        """Confirmed, and before anything else on the bus. Needs no `connect` first."""

    def holds(self) -> bool:
        """Read back whether it is still as it was last told."""


def require_within(level: Level, value: float) -> None:
    lowest, highest = level.range
    if not lowest <= value <= highest:
        raise NotSentError(f"{value:g} {level.unit} is outside its range, {lowest:g} to {highest:g}")
