"""What went into the vessel and out of it, counted in vessel volumes."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hil.analysis.recorded.signals import Signal
from hil.experiment.schema import Experiment
from hil.tables.numbers import Floats

_NOTHING = 1e-9  # vessel volumes


@dataclass(frozen=True)
class Flows:
    """Totals at rising times, with straight lines between. Their slopes are dilution rates."""

    times: Floats
    volume_ml: Floats  # 1 throughout if nobody says
    fed: Floats  # medium
    left: Floats  # harvest and samples
    added: Floats  # base and other additives

    @classmethod
    def of_feed(cls, times: Floats, rates: Floats, volume_ml: Floats | None = None) -> "Flows":
        """From the rate of dilution between each two times. What did not stay in the vessel has left it."""
        fed = _totals(rates * np.diff(times))
        volume_ml = np.ones(len(times)) if volume_ml is None else volume_ml
        return cls(times, volume_ml, fed, fed - np.log(volume_ml / volume_ml[0]), np.zeros(len(times)))

    def between(self, start: float, end: float) -> "Flows":
        first, last = np.searchsorted(self.times, start, "right"), np.searchsorted(self.times, end)
        times, near = (
            np.concatenate([[start], self.times[first:last], [end]]),
            slice(max(first - 1, 0), last + 1),
        )
        volume_ml, *totals = (
            np.interp(times, self.times[near], each[near])
            for each in (self.volume_ml, self.fed, self.left, self.added)
        )
        return Flows(times, volume_ml, *(total - total[0] for total in totals))

    @property
    def start(self) -> float:
        return float(self.times[0])

    @property
    def end(self) -> float:
        return float(self.times[-1])

    def log_dilution(self, times: Floats) -> Floats:
        """What to add to the logarithm of a concentration to undo all dilution."""
        result: Floats = np.interp(times, self.times, self.left + np.log(self.volume_ml / self.volume_ml[0]))
        return result

    def time_of(self, volumes: float) -> float:
        """When this much had been fed."""
        return float(np.interp(volumes, self.fed, self.times))

    def pulses(self) -> tuple[Floats, Floats]:
        """The start and the end of each spell of feeding."""
        edges = np.diff(np.concatenate([[0], np.diff(self.fed) > _NOTHING, [0]]))
        return self.times[edges > 0], self.times[edges < 0]

    @property
    def pulse_size(self) -> float:
        """In vessel volumes, if the feed comes in pulses with longer rests between. Otherwise zero."""
        starts, ends = self.pulses()
        if len(starts) < 2 or np.median(ends - starts) > np.median(starts[1:] - ends[:-1]):
            return 0.0
        return float(
            np.median(np.interp(ends, self.times, self.fed) - np.interp(starts, self.times, self.fed))
        )

    def rates(self, totals: Floats) -> Signal:
        """The slope of one of the totals, from row to row or from pulse to pulse."""
        edges = self.pulses()[0] if self.pulse_size else np.unique(self.times)
        return Signal(edges[1:], np.diff(np.interp(edges, self.times, totals)) / np.diff(edges))


def _totals(amounts: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(amounts)])


def logged_flows(
    experiment: Experiment,
    times: Floats,
    series: Mapping[str, Floats],
    weights: Mapping[str, Signal],
    unit_s: float,
) -> tuple[Flows, list[str]]:
    """From the controller's own rows. `weights` has the mL in each bottle that stands on a balance.

    A balance corrects only its own pump, since the controller has matched the others to it already.
    """
    if "volume" not in series:
        return Flows.of_feed(times, np.zeros(len(times) - 1)), []
    volume_ml = np.maximum(_filled(series["volume"]), 1e-9)
    minutes, notes = np.diff(times) * unit_s / 60, []
    by_role = {role: np.zeros(len(minutes)) for role in ("feed", "harvest", "sampler", "additive")}
    for pump in (name.removeprefix("pump.") for name in series if name.startswith("pump.")):
        booked_ml = moved_ml = np.nan_to_num(series[f"pump.{pump}"][1:]) * minutes
        role = _role(experiment, pump)
        if pump in weights:
            least_ml = experiment.file.bottles[pump].weigh_over_ml
            shares = _weighed_shares(times, booked_ml, series["step"], weights[pump], least_ml)
            moved_ml = booked_ml * shares
            if abs(moved_ml.sum() - booked_ml.sum()) > 0.01 * booked_ml.sum():
                share = f"{100 * moved_ml.sum() / booked_ml.sum():.0f} %"
                notes.append(f"By its balance, {pump} moved {share} of what was booked; the weight is used.")
        by_role[role] += moved_ml
    mean_ml = (volume_ml[1:] + volume_ml[:-1]) / 2
    withdrawn_ml = np.diff(_filled(series.get("withdrawn", 0 * times), 0.0))
    left = (by_role["harvest"] + by_role["sampler"] + withdrawn_ml) / mean_ml
    fed, added = by_role["feed"] / mean_ml, by_role["additive"] / mean_ml
    if not experiment.file.pumps and "dilution.delivered" in series:  # an export, which has no roles
        medium = np.nan_to_num(series["dilution.delivered"][1:]) * np.diff(times)
        fed, added = np.minimum(medium, fed), np.maximum(fed - medium, 0.0)
    return Flows(times, volume_ml, _totals(fed), _totals(left), _totals(added)), notes


def _role(experiment: Experiment, pump: str) -> str:
    if pump in experiment.harvest_pumps:
        return "harvest"
    if pump in experiment.file.pumps:
        return experiment.file.pumps[pump].role or "feed"
    return "harvest" if pump.casefold().startswith("harvest") else "feed"  # an edit has removed it


def _filled(column: Floats, before: float | None = None) -> Floats:
    """Each gap takes the value before it."""
    rows = np.arange(len(column), dtype=float)
    signal = Signal.of_column(rows, column)
    return signal.held_at(rows, signal.values[0] if before is None else before)


def _weighed_shares(
    times: Floats, booked_ml: Floats, steps: Floats, weight: Signal, least_ml: float
) -> Floats:
    """For each stretch, what the balance saw move in its step for each mL booked."""
    shares = np.ones(len(booked_ml))
    booked, weighed = np.diff(np.interp(weight.times, times, _totals(booked_ml))), np.diff(weight.values)
    plausible = np.abs(weighed) <= 3 * booked + least_ml  # anything more is a change of bottle
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(steps[1:])) + 1), len(booked_ml)]):
        rows = slice(*np.searchsorted(weight.times[1:], times[[first, last]], "right"))
        if (total_ml := booked[rows] @ plausible[rows]) >= least_ml:
            shares[first:last] = abs(weighed[rows] @ plausible[rows]) / total_ml
    return shares


def bottle_weights(
    experiment: Experiment, measured: Mapping[str, Signal], unit_of: Mapping[str, str]
) -> dict[str, Signal]:
    return {
        pump: Signal(signal.times, signal.values * experiment.file.safety.ml_per(unit_of[bottle.sensor]))
        for pump, bottle in experiment.file.bottles.items()
        if bottle.sensor and (signal := measured.get(bottle.sensor)) and unit_of.get(bottle.sensor)
    }
