"""Mistakes in the vessel, its bottles and the limits."""

from collections.abc import Iterator

from hil.errors import suggest
from hil.experiment.schema import ExperimentFile
from hil.section import Place, Problem


def check_safety(file: ExperimentFile) -> Iterator[Problem]:
    if vessel := file.vessel:
        if vessel.highest_ml < vessel.volume_ml:
            yield Problem(("vessel", "max_volume"), "is less than the volume at the start; raise it")
        if vessel.lowest_ml > vessel.volume_ml:
            yield Problem(("vessel", "min_volume"), "is more than the volume at the start; lower it")
        yield from _check_gauge(file, ("vessel", "sensor"), vessel.sensor)
    elif file.pumps:
        yield Problem(("vessel",), 'pumps need a vessel; add vessel = { volume = "1 L" }', ("vessel",))
    for name, bottle in file.bottles.items():
        if name not in file.pumps:
            message = f"a bottle is named after its pump; {suggest(name, file.pumps)}"
            yield Problem(("bottles", name), message, ("pumps", name))
        if bottle.reserve_ml >= bottle.volume_ml:
            yield Problem(("bottles", name, "reserve"), "leaves nothing to use; make it less than the volume")
        yield from _check_gauge(file, ("bottles", name, "sensor"), bottle.sensor)
    for index, limit in enumerate(file.limits):
        if limit.above is None and limit.below is None:
            yield Problem(("limits", index), 'give "above", "below" or both', ("limits", index))
        elif limit.above is not None and limit.below is not None and limit.below >= limit.above:
            yield Problem(("limits", index), 'every value would trip it; "below" must be less than "above"')
    greatest = file.safety.max_rate_per_s
    if greatest is not None and file.safety.fallback_rate_per_s > greatest:
        yield Problem(("safety", "fallback_rate"), "is more than max_rate; lower it")


def _check_gauge(file: ExperimentFile, place: Place, name: str | None) -> Iterator[Problem]:
    if name is None:
        return
    if name not in file.sensors:
        yield Problem(place, f'there is no sensor "{name}"; {suggest(name, file.sensors)}', ("sensors", name))
    elif unit := file.sensors[name].unit:
        try:
            file.safety.ml_per(unit)
        except ValueError:
            yield Problem(place, f'"{name}" is in {unit}; it must give a weight or a volume, such as g or mL')
