"""What befalls the PC in an emulated run, and what its operator does."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from hil.experiment.steps import parse_pace
from hil.section import Section
from hil.units import VOLUME, Duration

Deed = Literal[
    "kill",
    "kill-service",
    "hang",
    "pc-off",
    "power-cut",
    "pause",
    "stop",
    "resume",
    "set",
    "sample",
    "refill",
    "edit",
]
_EXAMPLES = {
    "set": {"value": '"0.2 /h"'},
    "sample": {"value": '"10 mL"'},
    "refill": {"target": '"feed"'},
    "edit": {"target": '"profile.1.hold"', "value": '"0.2 /h"'},
}


class ScriptSection(Section):
    do: Deed
    """What happens."""
    at_s: Duration = Field(alias="at")
    """When. If the controller is down then, as soon as it is back."""
    for_s: Duration | None = Field(None, alias="for", gt=0)
    """How long until it is undone. For a `sample` or a `refill`, until it is typed in."""
    target: str = ""
    """The bottle to `refill`, the key to `edit`, or the loop, output or additive to `set`."""
    value: Any = None
    """What to `set` or `edit` it to, or the volume of a `sample`."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = _EXAMPLES.get(self.do, {})
        for key in ("target", "value"):
            if key in needed and key not in self.model_fields_set:
                raise ValueError(f'"{self.do}" needs a {key}; add one such as {key} = {needed[key]}')
            if key in self.model_fields_set and key not in needed and self.do != "set":
                raise ValueError(f'"{self.do}" takes no {key}; remove it')
        if self.for_s and self.do in ("kill-service", "resume"):
            raise ValueError(f'"{self.do}" takes no time; remove "for"')
        if self.do == "sample" and VOLUME.parse(self.value) <= 0:
            raise ValueError("a sample has a volume above zero")
        if self.do == "set" and not self.target:
            parse_pace(self.value)
        return self
