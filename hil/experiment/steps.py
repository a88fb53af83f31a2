"""The steps of a dilution profile."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

from pydantic import Field, model_validator

from hil.experiment.section import Problem, Section
from hil.experiment.units import Duration, Rate

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment


class Step(Section):
    hold_per_s: Rate | None = Field(None, alias="hold")
    """Keep this dilution rate."""
    ramp_per_s: tuple[Rate, Rate] | None = Field(None, alias="ramp")
    """Go evenly from one rate to another: `["0.2 /d", "0.8 /d"]`."""
    for_s: Duration | None = Field(None, alias="for", gt=0)
    """How long the step lasts. A last step without an end goes on until the run is stopped."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.hold_per_s is None) == (self.ramp_per_s is None):
            raise ValueError('a step needs one of "hold" and "ramp"')
        if self.ramp_per_s and self.for_s is None:
            raise ValueError('a ramp needs a duration; add for = "2 d"')
        return self


def check_profile(experiment: "Experiment") -> Iterator[Problem]:
    steps = experiment.file.profile
    for index, step in enumerate(steps):
        if step.for_s is None and index < len(steps) - 1:
            message = 'never ends, so the next step is never reached; add for = "2 d"'
            yield Problem(("profile", index), message, ("profile", index))
        if any(step.ramp_per_s or [step.hold_per_s]) and not experiment.feed_pumps:
            message = 'needs a feed pump; add feed = { source = "pump.1" } under [pumps]'
            yield Problem(("profile", index), message, ("pumps",))
