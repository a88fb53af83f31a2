"""Limits so far from the vessel's size that they would never act, as after a slip in the unit."""

from collections.abc import Iterator

from hil import units
from hil.experiment.schema import Experiment
from hil.section import Problem
from hil.text import volume

_MOST_VESSELS = 200


def check_scale(experiment: Experiment) -> Iterator[Problem]:
    vessel, safety = experiment.file.vessel, experiment.file.safety
    if vessel is None or units.ON_RECORD.get():
        return
    limits = {("vessel", "max_volume"): vessel.max_volume_ml, ("safety", "max_dose"): safety.max_dose_ml}
    for place, limit_ml in limits.items():
        if limit_ml and limit_ml > _MOST_VESSELS * vessel.volume_ml:
            sizes = f"{volume(limit_ml)} would never act on a culture of {volume(vessel.volume_ml)}"
            yield Problem(place, f"{sizes}; did you mean mL?")
