"""Mistakes in a profile that show only beside the rest of the experiment."""

import math
from collections.abc import Iterator

import observers
from hil.errors import InputError, suggest
from hil.experiment.checks.variables import check_variable
from hil.experiment.feedback import BoundsSection, FeedbackSection, MpcSection, TurbidostatSection
from hil.experiment.profile.schedule import lay_out, top_rate_per_s
from hil.experiment.profile.stages import MOST_STAGES, Stage, count_visits, leaves, prepare
from hil.experiment.schema import Experiment
from hil.experiment.steps import KINDS
from hil.section import Place, Problem
from hil.text import duration


def check_profile(experiment: Experiment) -> Iterator[Problem]:
    steps = experiment.file.profile
    if experiment.file.model and not experiment.model:
        return
    yield from _check_filter(experiment)
    problems: list[Problem] = []
    for place, step in leaves(steps):
        try:
            problems += _check_stage(experiment, prepare(experiment, place, step))
        except InputError as error:
            problems += [Problem((*place, "table"), problem) for problem in error.problems]
    if count_visits(steps) > MOST_STAGES:
        index = next(n for n in range(len(steps)) if count_visits(steps[: n + 1]) > MOST_STAGES)
        problems.append(
            Problem(("profile", index), f"takes the profile past {MOST_STAGES} steps; repeat less")
        )
    yield from problems or _check_course(experiment)


def _check_course(experiment: Experiment) -> Iterator[Problem]:
    legs = lay_out(experiment)
    place, step = legs[-1].stage.place, legs[-1].stage.step
    if math.isinf(legs[-1].length_s) and step.volumes:
        yield Problem((*place, "volumes"), 'this feed never adds up to that; end the step with for = "2 d"')
    elif len(legs) < count_visits(experiment.file.profile):
        yield Problem(place, 'never ends, so the next step is never reached; add for = "2 d"', place)
    elif math.isinf(legs[-1].length_s) and step.exponential and not step.exponential.up_to:
        yield Problem(place, 'would rise for ever; add for = "2 d", or an "up_to" at which it levels off')


def _check_stage(experiment: Experiment, stage: Stage) -> Iterator[Problem]:
    place, step, feed = stage.place, stage.step, stage.feed
    if not stage.length_s:
        yield Problem((*place, "table"), 'has only one time; add a last row where the step ends, or "for"')
    feeds = feed is None or any(value for _, value in feed.wave.corners(max(feed.wave.pattern_s, 1.0)))
    if feeds and not experiment.feed_pumps:
        yield Problem(place, 'needs a feed pump; add feed = { source = "pump.1" } under [pumps]', ("pumps",))
    elif step.pump and step.pump not in experiment.feed_pumps:
        message = f'there is no feed pump "{step.pump}"; {suggest(step.pump, experiment.feed_pumps)}'
        yield Problem((*place, "pump"), message, ("pumps",))
    yield from _check_inlet(experiment, stage)
    yield from _check_times(experiment, stage)
    if until := step.until:
        for variable in until.variables:
            yield from check_variable(experiment, (*place, "until"), variable)
    if section := step.feedback:
        key = next(kind for kind in KINDS if kind in step.keys)
        if step.morbidostat and experiment.feed_pumps:
            others = [
                pump for pump in experiment.feed_pumps if pump != (step.pump or experiment.feed_pumps[0])
            ]
            if step.morbidostat.drug not in others:
                message = f"the drug needs a feed pump of its own; {suggest(step.morbidostat.drug, others)}"
                yield Problem((*place, key, "drug"), message, ("pumps",))
        yield from _check_feedback(experiment, (*place, key), section, step.set_point or 0.0)


def _check_times(experiment: Experiment, stage: Stage) -> Iterator[Problem]:
    """What is too quick for the cycle to follow, or for the samples to show."""
    step, cycle_s = stage.step, experiment.file.timing.cycle_s
    times: list[tuple[Place, float, float]] = []
    if step.sine:
        times.append((("sine", "period"), step.sine.period_s, 2 * cycle_s))
    if step.random:
        times.append((("random", "every"), step.random.every_s, cycle_s))
    if step.until and step.until.steady:
        slowest_s = max(sample_s(experiment, variable) for variable in step.until.steady)
        times.append((("until", "for"), step.until.for_s, 3 * slowest_s))
    if (section := step.turbidostat) and section.response_s:
        times.append(
            (("turbidostat", "response"), section.response_s, 5 * sample_s(experiment, section.variable))
        )
    if step.morbidostat:
        times.append((("morbidostat", "every"), step.morbidostat.every_s, 2 * cycle_s))
    if step.mpc:
        times.append((("mpc", "horizon"), step.mpc.horizon_s, step.mpc.moves * cycle_s))
    for key, given_s, least_s in times:
        if given_s < least_s * (1 - 1e-9):
            message = (
                f"is too short for the cycle and sampling in [timing]; make it {duration(least_s)} or more"
            )
            yield Problem((*stage.place, *key), message, ("timing",))


def sample_s(experiment: Experiment, variable: str) -> float:
    """How often a sensor or an estimate has a new value."""
    timing = experiment.file.timing
    return max(timing.cycle_s, (timing.estimate_every_s or 0.0) if "." in variable else 0.0)


def _check_inlet(experiment: Experiment, stage: Stage) -> Iterator[Problem]:
    place = (*stage.place, "inlet" if stage.step.inlet else "table")
    inputs = experiment.model.inputs if experiment.model else None
    for symbol, wave in stage.inlet.items():
        if inputs is not None and symbol not in inputs:
            yield Problem(place, f'the model has no input "{symbol}"; {suggest(symbol, inputs)}')
        elif not stage.bottles:
            cure = f"give each of two feed pumps a medium = {{ {symbol} = ... }}"
            yield Problem(place, f"no bottle is known to hold {symbol}; {cure}", ("pumps",))
        else:
            values = [value for _, value in wave.corners(wave.pattern_s or 1.0)]
            weakest, strongest = stage.bottles[0][0], stage.bottles[-1][0]
            if outside := [value for value in values if not weakest <= round(value, 9) <= strongest]:
                message = (
                    f"{outside[0]:g} cannot be mixed from bottles that hold {weakest:g} to {strongest:g}"
                )
                yield Problem(place, message, ("pumps",))


def _check_feedback(
    experiment: Experiment, place: Place, section: FeedbackSection, set_point: float
) -> Iterator[Problem]:
    top_per_s, safety = top_rate_per_s(experiment, section), experiment.file.safety
    if math.isinf(top_per_s):
        yield Problem(place, 'feedback needs a greatest rate; add max_rate = "2 /d"', ("safety",))
    elif section.min_rate_per_s >= top_per_s:
        yield Problem((*place, "min_rate"), "leaves feedback no choice; make it less than max_rate")
    if isinstance(fallback := section.fallback_per_s, float) and fallback > (
        safety.max_rate_per_s or math.inf
    ):
        yield Problem((*place, "fallback"), "is more than safety.max_rate; lower it")
    if unknown := list(check_variable(experiment, (*place, "variable"), section.variable)):
        yield from unknown
    elif isinstance(section, MpcSection) and (unfit := list(_check_mpc(experiment, place, section))):
        yield from unfit
    elif mistake := set_point_mistake(experiment, section, set_point):
        yield Problem((*place, "set_point"), f"{set_point:g} {mistake}")


def set_point_mistake(experiment: Experiment, section: FeedbackSection, set_point: float) -> str | None:
    """Why feedback could never hold this value, if that is certain."""
    symbol, model = section.variable.split(".")[:2][-1], experiment.model
    sensor = experiment.file.sensors.get(section.variable)
    if isinstance(section, TurbidostatSection) and set_point <= 0:
        return "is no density; make it more than zero"
    if sensor and sensor.range and not sensor.range[0] <= set_point <= sensor.range[1]:
        return f"is outside the sensor's range of {sensor.range[0]:g} to {sensor.range[1]:g}"
    if (
        model
        and (state := model.states.get(symbol))
        and not state.bounds.lower <= set_point <= state.bounds.upper
    ):
        return f"is outside the bounds of {symbol}, {state.bounds}"
    for limits in (section, experiment.file.safety_filter):
        if isinstance(limits, BoundsSection):
            if set_point > limits.below.get(symbol, math.inf):
                return f"is past the limit that keeps {symbol} below {limits.below[symbol]:g}"
            if set_point < limits.above.get(symbol, -math.inf):
                return f"is past the limit that keeps {symbol} above {limits.above[symbol]:g}"
    return None


def _check_mpc(experiment: Experiment, place: Place, section: MpcSection) -> Iterator[Problem]:
    observer, _, symbol = section.variable.partition(".")
    model = experiment.model
    if model is None or symbol not in {*model.states, *model.outputs}:
        message = 'MPC needs the estimate of a state or an output, such as "joint-mhe.S"'
        yield Problem((*place, "variable"), message, ("model",))
        return
    if not any(entry.role == "dilution" for entry in model.inputs.values()):
        yield Problem(place, 'MPC needs a model with an input of role = "dilution"')
    if missing := [state for state in model.states if state not in _variables(experiment, observer)]:
        message = f"MPC needs every state, and {observer} does not estimate {missing[0]}; use joint-mhe"
        yield Problem((*place, "variable"), message, ("observers",))
    yield from _check_bounds(model, place, section)


def _check_filter(experiment: Experiment) -> Iterator[Problem]:
    section, sections = experiment.file.safety_filter, experiment.file.observers
    if section is None:
        return
    if experiment.model is None:
        yield Problem(("safety_filter",), 'needs a model; add [model] with use = "monod"', ("model",))
        return
    if (
        section.observer not in sections
        or (sections[section.observer].method or section.observer) != "interval"
    ):
        message = f'"{section.observer}" is no interval observer; add interval = {{}} under [observers]'
        yield Problem(("safety_filter", "observer"), message, ("observers",))
    yield from _check_bounds(experiment.model, ("safety_filter",), section)


def _check_bounds(model: observers.Model, place: Place, section: BoundsSection) -> Iterator[Problem]:
    known = [*model.states, *model.outputs]
    for side, limits in (("below", section.below), ("above", section.above)):
        for symbol in limits.keys() - known:
            message = f"the model has no such state or output; {suggest(symbol, known)}"
            yield Problem((*place, side, symbol), message)


def _variables(experiment: Experiment, observer: str) -> tuple[str, ...]:
    try:
        return experiment.estimated_by(observer)
    except (observers.ObserverError, ValueError, InputError):  # that is reported at the observer
        return tuple(experiment.require_model().states)
