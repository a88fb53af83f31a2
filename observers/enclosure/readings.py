"""What the guaranteed observers make of readings with bounded noise, and the estimate that follows."""

import math
from collections.abc import Mapping

from observers.enclosure.arithmetic import Pair, hull, meet
from observers.enclosure.boxes import Box
from observers.errors import ObserverError
from observers.interface import Estimate, Noise, Status
from observers.model.definition import Model
from observers.shell import Reading, Step


def require_bound(noise: Mapping[str, Noise]) -> None:
    """Refuse sensors of which none has a bound on its noise."""
    if not any(entry.bounded for entry in noise.values()):
        raise ObserverError(
            f"nothing can be guaranteed, as the noise of {' and '.join(noise) or 'a sensor'} has no bound; "
            "declare the largest possible error, as in noise = { bound = 0.01 } or a relative_bound"
        )


def bounded_readings(model: Model, step: Step) -> Box:
    """The range that each reading allows, unless its noise has no bound or no state could give it."""
    allowed = {}
    for name, reading in step.readings.items():
        if reading.noise.bounded:
            (lower, upper), state = _allowed(reading), model.states.get(name)
            if state is None or (lower <= state.bounds.upper and upper >= state.bounds.lower):
                allowed[name] = (lower, upper)
    return allowed


def _allowed(reading: Reading) -> Pair:
    y, bound, share = reading.value, reading.noise.bound or 0.0, reading.noise.relative_bound or 0.0
    ends = (y - bound, y + bound, y / (1 + share), y / (1 - share))
    return min(ends), max(ends)


def wide_box(model: Model, predicted: Box, allowed: Box) -> Box:
    """The initial box, and well beyond the prediction and the readings, as either may be the wrong one."""
    box = {}
    for name, state in model.states.items():
        lower, upper = hull(predicted[name], allowed.get(name, predicted[name]))
        margin = max(abs(lower), abs(upper))
        wide = hull((lower - margin, upper + margin), (state.value.lower, state.value.upper))
        box[name] = meet(wide, (state.bounds.lower, state.bounds.upper))
    return box


def enclosed(step: Step, allowed: Box, expected: Box, ranges: Box) -> Estimate:
    """The estimate of a step that went well."""
    status, message = Status.OK, ""
    if lost := [name for name, (lower, upper) in ranges.items() if upper - lower == math.inf]:
        status, message = Status.UNCONVERGED, f"no finite bounds on {', '.join(lost)}; narrow the intervals"
    elif impossible := [n for n, r in step.readings.items() if n not in allowed and r.noise.bounded]:
        status, message = Status.OUTLIER, f"set aside {', '.join(impossible)}, which cannot have that value"
    elif step.readings and not allowed:
        status, message = Status.PREDICTED, f"{', '.join(step.readings)} not used, as its noise has no bound"
    return _estimate(step, expected, ranges, status, message)


def contradicted(step: Step, allowed: Box, expected: Box, ranges: Box) -> Estimate:
    """The alarm, with the readings that caused it."""
    clashes = [
        f"{name} = {(lower + upper) / 2:.4g}, against {expected[name][0]:.4g} to {expected[name][1]:.4g}"
        for name, (lower, upper) in allowed.items()
        if name in expected and (lower > expected[name][1] or upper < expected[name][0])
    ]
    detail = f" ({'; '.join(clashes)})" if clashes else ""
    message = f"the data contradict the declared bounds{detail}; restarting from a wide box"
    return _estimate(step, expected, ranges, Status.CONTRADICTED, message)


def _estimate(step: Step, expected: Box, ranges: Box, status: Status, message: str) -> Estimate:
    return Estimate(
        step.time,
        {name: _middle(pair) for name, pair in ranges.items()},
        status,
        message,
        lower={name: lower for name, (lower, _) in ranges.items() if math.isfinite(lower)},
        upper={name: upper for name, (_, upper) in ranges.items() if math.isfinite(upper)},
        residuals={n: r.value - _middle(expected[n]) for n, r in step.readings.items() if n in expected},
    )


def _middle(pair: Pair) -> float:
    ends = [end for end in pair if math.isfinite(end)]
    return sum(ends) / len(ends) if ends else 0.0
