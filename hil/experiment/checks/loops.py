"""Mistakes in outputs, loops and actions, and in the steps that set them."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import drivers
from hil import units
from hil.errors import suggest
from hil.experiment.checks.variables import check_variable
from hil.experiment.levels import Output, is_celsius
from hil.experiment.loops import LoopSection
from hil.experiment.profile.stages import leaves
from hil.experiment.schema import Experiment
from hil.experiment.wiring import outputs_of, sensor_units
from hil.section import Place, Problem
from hil.text import duration, volume

_Reader = Callable[[float | str], float]
_FOR_PULSES = {"wait"}
_FOR_PUMPS = {"max_dose", "at_most", "max_total"}
_FOR_PID = {"proportional_band", "integral_time", "derivative_time"}


def check_loops(experiment: Experiment) -> Iterator[Problem]:
    file = experiment.file
    try:
        outputs, known = outputs_of(file), sensor_units(experiment) if file.loops else {}
    except (drivers.SettingsError, KeyError):
        return  # that is reported at the device or the source
    if problems := [problem for output in outputs.values() for problem in _check_output(experiment, output)]:
        yield from problems
        return
    if file.model and not experiment.model:
        return
    set_points = {
        name: partial(set_point_of, experiment, name, known.get(loop.variable or name, ""))
        for name, loop in file.loops.items()
    }
    for name, loop in file.loops.items():
        yield from _check_loop(experiment, outputs, name, loop, set_points[name])
    for index, action in enumerate(file.actions):
        place: Place = ("actions", index)
        yield from _check_settings(
            experiment, outputs, set_points, (*place, "set"), {k: [v] for k, v in action.set.items()}
        )
        for variable in action.when.variables if action.when else ():
            yield from check_variable(experiment, (*place, "when"), variable)
        if action.every_s and action.every_s < file.timing.cycle_s:
            yield Problem(
                (*place, "every"),
                f"is shorter than the cycle; make it {duration(file.timing.cycle_s)} or more",
            )
        for pump, dose_ml in action.dose.items():
            if file.vessel and dose_ml > file.vessel.volume_ml / 2:
                message = f"{volume(dose_ml)} is more than half of the vessel; check the unit"
                yield Problem((*place, "dose", pump), message)
            yield from _check_pump(experiment, (*place, "dose", pump), pump, ("additive", "sampler"))
    for place, step in leaves(file.profile):
        yield from _check_settings(experiment, outputs, set_points, (*place, "set"), step.set)
    for index, limit in enumerate(file.limits):
        for name in (name for name in limit.outputs if name not in (*file.pumps, *outputs)):
            message = f'there is no pump or output "{name}"; {suggest(name, [*file.pumps, *outputs])}'
            yield Problem(("limits", index, "outputs"), message, ("outputs", name))
        if limit.outputs and limit.action in ("warn", "fallback"):
            yield Problem(("limits", index, "outputs"), 'only a pause holds outputs; add action = "pause"')


def _attempt(place: Place, attempt: Callable[[], object]) -> Iterator[Problem]:
    try:
        attempt()
    except ValueError as error:
        yield Problem(place, str(error))


def _check_output(experiment: Experiment, output: Output) -> Iterator[Problem]:
    place, section, file = ("outputs", output.name), output.section, experiment.file
    if output.name in (*file.pumps, *file.loops):
        yield Problem(place, "a pump or a loop has this name too; rename one")
    if wrong := list(_attempt((*place, "range"), lambda: output.range)):
        yield from wrong
        return
    if section.value is not None:
        yield from _attempt((*place, "value"), partial(output.value, section.value))
        if loop := driver_of(experiment, output.name):
            yield Problem((*place, "value"), f"the loop {loop} drives this output; remove the value")
    for key in ("on_pause", "on_stop", "on_loss"):
        if (setting := getattr(section, key)) is not None:
            yield from _attempt((*place, key), partial(output.safe_value, setting))
            if setting == "hold" and output.is_relay and driver_of(experiment, output.name):
                yield Problem((*place, key), 'a relay that a loop pulses could be held closed; use "off"')


def driver_of(experiment: Experiment, output: str) -> str | None:
    """The loop that drives a pump or an output."""
    return next((name for name, loop in experiment.file.loops.items() if output in loop.outputs), None)


def _check_pump(experiment: Experiment, place: Place, pump: str, roles: tuple[str, ...]) -> Iterator[Problem]:
    if pump not in experiment.roles:
        known = [*experiment.roles, *experiment.file.outputs]
        yield Problem(place, f'there is no pump or output "{pump}"; {suggest(pump, known)}', ("pumps", pump))
    elif (role := experiment.roles[pump]) not in roles:
        cure = " or ".join(f'"{each}"' for each in roles)
        yield Problem(place, f"{pump} is taken to be a {role} pump; give it role = {cure} under [pumps]")


def _check_loop(
    experiment: Experiment, outputs: Mapping[str, Output], name: str, loop: LoopSection, set_point: _Reader
) -> Iterator[Problem]:
    place, variable = ("loops", name), loop.variable or name
    if unknown := list(
        check_variable(experiment, (*place, "variable") if loop.variable else place, variable)
    ):
        yield from unknown
        return
    yield from _attempt((*place, "set_point"), partial(set_point, loop.set_point))
    for key, names in (("raise_with", loop.raise_with), ("lower_with", loop.lower_with)):
        for each in names:
            if each not in outputs:
                yield from _check_pump(experiment, (*place, key), each, ("additive",))
            elif outputs[each].section.range is None and not outputs[each].is_relay:
                cure = f"give {each} a range under [outputs], since the loop will use all of it"
                yield Problem((*place, key), f"{each} has no range of its own; {cure}")
            if (first := driver_of(experiment, each)) != name:
                yield Problem((*place, key), f"the loop {first} drives {each} too; each output has one loop")
    pumps = [each for each in loop.outputs if each not in outputs]
    law = law_of(experiment, loop)
    if law == "pulse" and (len(pumps) < len(loop.outputs) or loop.raise_with[1:] or loop.lower_with[1:]):
        yield Problem(place, 'pulses need one pump for each direction; or add law = "pid"')
    if law == "on-off" and loop.dead_band is None:
        yield Problem(place, "on-off needs a hysteresis; add dead_band")
    given = {LoopSection.model_fields[field].alias or field for field in loop.model_fields_set}
    unused = (_FOR_PULSES if law != "pulse" else set()) | (_FOR_PID if law != "pid" else set())
    for key in given & (unused | (set() if pumps else _FOR_PUMPS)):
        yield Problem((*place, key), f"has no effect on this loop, whose law is {law}; remove it")


def law_of(experiment: Experiment, loop: LoopSection) -> str:
    return loop.law or ("pid" if all(name in experiment.file.outputs for name in loop.outputs) else "pulse")


def set_point_of(experiment: Experiment, name: str, own: str, setting: float | str) -> float:
    """In `own`, the unit of its variable. Raises ValueError for one that the loop could never hold."""
    variable = experiment.file.loops[name].variable or name
    sensor = experiment.file.sensors.get(variable)
    if isinstance(setting, str):
        if setting in ("on", "off", "hold"):
            raise ValueError(f"{name} is a loop, so it takes a set point")
        number, unit = units.split(setting)
        is_same = unit in ("", own) or (is_celsius(unit) and is_celsius(own))
        if not is_same and is_celsius(own):
            raise ValueError(f'"{setting}" is not in degC')
        setting = number if is_same else number * units.factor(unit, own)
    lowest, highest = (sensor and sensor.range) or _usual_range(variable, own)
    if not lowest <= setting <= highest:
        raise ValueError(f"{setting:g} is outside the range of {variable}, {lowest:g} to {highest:g}")
    return setting


def _usual_range(variable: str, unit: str) -> tuple[float, float]:
    if is_celsius(unit):
        return -20, 130
    return (0, 14) if variable == "pH" else (-math.inf, math.inf)


def _check_settings(
    experiment: Experiment,
    outputs: Mapping[str, Output],
    set_points: Mapping[str, _Reader],
    place: Place,
    settings: Mapping[str, list[float | str]],
) -> Iterator[Problem]:
    for name, ends in settings.items():
        here = (*place, name)
        if name in set_points:
            for end in ends:
                yield from _attempt(here, partial(set_points[name], end))
        elif name not in outputs:
            cure = suggest(name, [*experiment.file.loops, *outputs])
            yield Problem(here, f"there is no loop or output of this name; {cure}", ("loops|outputs", name))
        elif loop := driver_of(experiment, name):
            yield Problem(here, f"the loop {loop} drives this output; move that loop's set point instead")
        else:
            for end in ends:
                yield from _attempt(here, partial(outputs[name].value, end))
            if len(ends) > 1 and "off" in ends:
                yield Problem(here, 'a ramp goes between two values, and "off" is none')
