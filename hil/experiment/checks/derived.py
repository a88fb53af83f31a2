"""Whether each derived sensor has the measurements that it is worked out from."""

from collections.abc import Iterator, Mapping

import drivers
from hil.errors import suggest
from hil.experiment.derived import RATE_UNIT, fraction_per, ml_s_per
from hil.experiment.schema import Experiment, ExperimentFile
from hil.experiment.wiring import sensor_units
from hil.section import Problem
from hil.units import FLOW, factor


def check_derived(file: ExperimentFile, units: Mapping[str, str]) -> Iterator[Problem]:
    """`units` is empty if mistakes elsewhere keep them from being known."""
    measured = [name for name, sensor in file.sensors.items() if sensor.source]
    for name, sensor in file.sensors.items():
        if (rule := sensor.derive) is None:
            continue
        place = ("sensors", name, "derive")
        if sensor.source:
            yield Problem(place, 'a sensor has either "source" or "derive"; remove one')
        if file.vessel is None:
            yield Problem(
                place, 'a rate per litre needs a vessel; add vessel = { volume = "1 L" }', ("vessel",)
            )
        for key, given in (("flow", rule.flow), ("co2", rule.co2), ("o2", rule.o2)):
            try:
                if given is not None:
                    _check_input(key, given, measured, units)
            except ValueError as error:
                yield Problem((*place, key), str(error), ("sensors", given or ""))
        try:
            factor(RATE_UNIT, units.get(name, RATE_UNIT) if rule.unit else RATE_UNIT)
        except ValueError as error:
            yield Problem(("sensors", name, "unit"), f"{error}; give it a unit such as mol/L/d")


def _check_input(key: str, given: str, measured: list[str], units: Mapping[str, str]) -> None:
    if key == "flow" and given not in measured and given[:1].isdigit():
        FLOW.parse(given)
    elif given not in measured:
        raise ValueError(f'no sensor "{given}" has a source; {suggest(given, measured)}')
    elif given in units:
        (ml_s_per if key == "flow" else fraction_per)(units[given])


def check_derived_sensors(experiment: Experiment) -> Iterator[Problem]:
    try:
        units = sensor_units(experiment)
    except (drivers.SettingsError, KeyError):
        units = {}  # check_equipment reports why
    return check_derived(experiment.file, units)
