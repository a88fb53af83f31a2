"""How a sensor errs: by chance from one reading to the next, and in ways that last."""

from collections.abc import Mapping

from pydantic import Field

import observers
from hil.experiment.estimation import Bounds, to_interval
from hil.section import Problem, Section


class NoiseSection(Section):
    relative: float = Field(default=0.0, ge=0)
    """The standard deviation as a share of the value."""
    floor: float = Field(default=0.0, ge=0)
    """The least standard deviation, in the variable's unit."""
    bound: float | None = Field(default=None, ge=0)
    """An error that is never exceeded. Guaranteed bounds need it, or `relative_bound`."""
    relative_bound: float | None = Field(default=None, ge=0, lt=1)
    """The same as a share of the true value. With both, the larger holds."""

    def as_noise(self) -> observers.Noise:
        return observers.Noise(self.relative, self.floor, self.bound, self.relative_bound)


class SensorErrorKeys(Section):
    """The keys of a sensor that say how it errs. A lasting error is a number, or an interval to estimate."""

    noise: NoiseSection = NoiseSection()
    """The error of the calibrated value."""
    offset: Bounds | None = None
    """What it may read too high, such as `[-0.1, 0.1]` for a doubtful blank. Observers estimate it."""
    gain: Bounds | None = None
    """The factor by which it may read, such as `[0.9, 1.1]`."""
    drift: Bounds | None = None
    """How fast its offset may grow, per time unit of the model or as in `["0 g/L/d", "0.05 g/L/d"]`."""
    lag: Bounds | None = None
    """The time that it takes to cover 63 % of a step, such as `["2 min", "20 min"]`."""


def add_sensor_errors(
    model: observers.Model, sensors: Mapping[str, SensorErrorKeys]
) -> tuple[observers.Model, list[Problem]]:
    """The model with the lasting errors of the sensors in it, as far as they are right."""
    problems = []
    for name, sensor in sensors.items():
        entry = model.states.get(name) or model.outputs.get(name)
        unit, per = entry.unit if entry else "", model.time_unit
        errors = {}
        for key, wanted in {"offset": unit, "gain": "", "drift": f"{unit or 1}/{per}", "lag": per}.items():
            try:
                if given := getattr(sensor, key):
                    errors[key] = to_interval(given, wanted)
            except ValueError as error:
                problems.append(Problem(("sensors", name, key), str(error)))
        try:
            model = observers.with_sensor_errors(model, name, **errors) if errors else model
        except observers.ModelError as error:
            problems.append(Problem(("sensors", name), str(error)))
    return model, problems
