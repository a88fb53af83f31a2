"""Outputs that hold a level, such as a stirrer's speed, and the values at which each is safe."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator

from hil import units
from hil.section import Section

_WORDS = ("off", "hold", "on")


def _amount(value: Any) -> float | str:
    if type(value) not in (int, float, str):
        raise ValueError(f'{value!r} should be a number, or a quantity such as "400 rpm"')
    units.split(str(value))
    return value if isinstance(value, str) else float(value)


def _setting(value: Any) -> float | str:
    return value.casefold() if isinstance(value, str) and value.casefold() in _WORDS else _amount(value)


Amount = Annotated[float | str, PlainValidator(_amount)]
Setting = Annotated[float | str, PlainValidator(_setting)]


class OutputSection(Section):
    """A value is a number in the device's unit, a quantity such as `"400 rpm"`, `"on"` or `"off"`."""

    source: str
    """`device.level`, such as `ika.speed` or `relays.2`."""
    range: tuple[Amount, Amount] | None = None
    """The least and the most that it is ever set to, unless it is off. By default the device's own."""
    value: Setting | None = None
    """Its value until a step or an action sets another, if no loop drives it. By default it is left alone."""
    on_pause: Setting | None = None
    """Its value under `hil pause`, or `"hold"` for the last. By default it goes on as before."""
    on_stop: Setting = Field(default="off")
    """Its value once the run has ended, or `"hold"` for the last."""
    on_loss: Setting | None = None
    """Its value when the controller dies or hangs. By default as `on_stop`."""
