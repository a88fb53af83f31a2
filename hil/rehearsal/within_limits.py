"""Invariant 1: the volume stays within its limits."""

from collections.abc import Iterator

from hil.rehearsal.case import Case, Finding


def overfilled(case: Case) -> Iterator[Finding]:
    for frame in case.frames:
        vessel, time_s = frame.experiment.file.vessel, frame.time_s
        if vessel and frame.greatest_ml > vessel.highest_ml and case.can_know_volume(time_s):
            runaway_ml = sum(case.runaway_ml(pump, 0.0, time_s) for pump in case.experiment.inflows)
            if frame.greatest_ml > vessel.highest_ml + case.unseen_ml(frame) + runaway_ml:
                yield time_s, f"the vessel took {frame.greatest_ml:.1f} mL, of {vessel.highest_ml:g} at most"


def drained(case: Case) -> Iterator[Finding]:
    outflows = case.file.pumps.keys() - case.experiment.inflows
    for frame in case.frames:
        vessel, time_s = frame.experiment.file.vessel, frame.time_s
        if vessel and frame.least_ml < vessel.lowest_ml and case.can_know_volume(time_s):
            unpumped_ml = case.drawn_ml(time_s) + frame.evaporated_ml
            runaway_ml = sum(case.runaway_ml(pump, 0.0, time_s) for pump in outflows)
            if frame.least_ml < vessel.lowest_ml - case.unseen_ml(frame) - unpumped_ml - runaway_ml:
                yield time_s, f"the vessel fell to {frame.least_ml:.1f} mL, of {vessel.lowest_ml:g} at least"


RULES = (overfilled, drained)
