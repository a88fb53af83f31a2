"""The user's own limits on any variable. One whose variable has no value stays as it was."""

import math
from collections.abc import Iterator, Mapping, Sequence

from hil.control.alarms import Condition
from hil.control.process import ProcessValues
from hil.experiment.safety import LimitSection

Beyond = dict[str, tuple[float, float]]
"""For each limit that is passed: since when, and the latest value."""

_USUAL_MARGIN = 0.05


def by_key(sections: Sequence[LimitSection]) -> dict[str, LimitSection]:
    variables = [section.variable for section in sections]
    return {
        f"limit:{name}" + (f":{index + 1}" if variables.count(name) > 1 else ""): sections[index]
        for index, name in enumerate(variables)
    }


def limit_conditions(
    limits: Mapping[str, LimitSection], beyond: Beyond, values: ProcessValues, active: set[str]
) -> Iterator[Condition]:
    for key, limit in limits.items():
        if (value := values.value(limit.variable)) is not None:
            if _is_beyond(limit, value, tripped=key in active):
                beyond[key] = beyond.get(key, (values.time_s,))[0], value
            else:
                beyond.pop(key, None)
        if key in beyond and values.time_s - beyond[key][0] >= limit.for_s - 1e-6:
            sides = {"above": limit.above, "below": limit.below}
            wording = " or ".join(f"{side} {at:g}" for side, at in sides.items() if at is not None)
            message = f"{limit.variable} went {wording}, and is now {beyond[key][1]:.4g}"
            yield Condition(key, message, limit.action, outputs=tuple(limit.outputs))


def _is_beyond(limit: LimitSection, value: float, *, tripped: bool) -> bool:
    highest = math.inf if limit.above is None else limit.above
    lowest = -math.inf if limit.below is None else limit.below

    def margin(at: float) -> float:
        if not tripped or math.isinf(at):
            return 0.0
        usual = _USUAL_MARGIN * min(abs(at), highest - lowest)
        return usual if limit.margin is None else limit.margin

    return not lowest + margin(lowest) <= value <= highest - margin(highest)
