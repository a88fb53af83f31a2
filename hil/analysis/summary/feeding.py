"""The flows and the steps of a run that is known only by its tables."""

from collections.abc import Mapping

import numpy as np

from hil import units
from hil.analysis.recorded.planned import planned_input
from hil.analysis.recorded.signals import Signal
from hil.analysis.summary.flows import Flows
from hil.analysis.summary.run_data import feedback_steps
from hil.analysis.summary.steps import Span, numbered_spans, spans_by_feed
from hil.errors import InputError
from hil.experiment.profile import schedule
from hil.experiment.profile.labels import visit_in_words
from hil.experiment.schema import Experiment
from hil.tables.numbers import Floats


def feeding(
    experiment: Experiment, signals: Mapping[str, Signal], rows: Floats
) -> tuple[Flows, list[Span], list[str]]:
    """By the tables if they have the feed, or else by the experiment file."""
    inputs = experiment.model.inputs if experiment.model else {}
    by_role = {entry.role: (symbol, entry.unit) for symbol, entry in inputs.items() if entry.role}
    by_role.setdefault("dilution", ("D", f"1/{experiment.time_unit}"))
    if "feed" not in (*inputs, *experiment.file.sensors):
        by_role.setdefault("feed_flow", ("feed", f"mL/{experiment.time_unit}"))
    by_role.setdefault("volume", ("volume", "mL"))
    inside = {
        "dilution": f"1/{experiment.time_unit}",
        "feed_flow": f"mL/{experiment.time_unit}",
        "volume": "mL",
    }
    planned, notes = bool(experiment.file.profile and experiment.feed_pumps), []
    given: dict[str, Signal] = {}
    for role, (symbol, unit) in by_role.items():
        signal = signals.get(symbol)
        if signal is None and symbol in inputs and role != "volume" and not planned:
            signal, origin = planned_input(experiment, symbol, rows)
            notes.append(f"{symbol} is in no table, so it {origin}")
        if signal:
            given[role] = Signal(signal.times, signal.values * units.factor(unit, inside[role]))
    if not given.keys() - {"volume"}:
        if planned:
            return _by_profile(experiment, rows)
        notes.append("No table has the dilution rate D, so the culture is taken to be a batch.")
    if given.keys() == {"feed_flow"} and not experiment.harvest_pumps:
        notes.append("No table has the volume, so all that was fed is taken to have stayed in the vessel.")
    flows = _by_signals(experiment, given, rows)
    if "step" in signals:
        numbers = signals["step"].held_at(rows, signals["step"].values[0])
        return (
            flows,
            numbered_spans(rows, np.append(numbers[0], numbers[:-1]), {}, feedback_steps(experiment)),
            notes,
        )
    return flows, spans_by_feed(flows), notes


def _by_signals(experiment: Experiment, given: Mapping[str, Signal], rows: Floats) -> Flows:
    feed = given.get("dilution") or given.get("feed_flow") or Signal(rows[:1], np.zeros(1))
    edges = np.unique([rows[0], rows[-1], *feed.times, *(given["volume"].times if "volume" in given else ())])
    edges = edges[(edges >= rows[0]) & (edges <= rows[-1])]
    rates = np.maximum(feed.held_at(edges[:-1], 0.0), 0.0)
    volume_ml = np.interp(edges, given["volume"].times, given["volume"].values) if "volume" in given else None
    if volume_ml is not None and volume_ml.min() <= 0:
        raise InputError(
            f"the volume is {volume_ml.min():g} at time {edges[volume_ml.argmin()]:g}; mend the table"
        )
    if "dilution" in given or not rates.any():
        return Flows.of_feed(edges, rates, volume_ml)
    if volume_ml is None:
        if experiment.file.vessel is None:
            cure = 'give a column "volume [mL]", or vessel = { volume = "1 L" } in an experiment file'
            raise InputError(
                f"{experiment.path}: a feed flow dilutes by the volume, which is unknown; {cure}"
            )
        kept_ml = np.cumsum(rates * np.diff(edges)) * (not experiment.harvest_pumps)
        volume_ml = experiment.file.vessel.volume_ml + np.append(0.0, kept_ml)
    before, after = volume_ml[:-1], volume_ml[1:]
    change = np.where(after == before, 1e-9, after / before - 1)
    return Flows.of_feed(edges, rates / before * np.log1p(change) / change, volume_ml)


def _by_profile(experiment: Experiment, rows: Floats) -> tuple[Flows, list[Span], list[str]]:
    unit_s, legs = experiment.seconds_per_unit, schedule.lay_out(experiment)
    corners = np.array([*schedule.changes_s(experiment), *(leg.start_s for leg in legs)]) / unit_s
    edges = np.unique(
        [*np.linspace(rows[0], rows[-1], 2000), *corners[(corners > rows[0]) & (corners < rows[-1])]]
    )
    means = schedule.planned(experiment, (edges * unit_s).tolist())
    notes, unknown = ["The feed is in no table, so it follows the profile."], len(edges) - 1 - len(means)
    if unknown:
        since = f"{edges[len(means)]:g} {experiment.time_unit}"
        notes = [
            f"Warning: no table has the feed, which measurements decide from {since}; it is taken as zero."
        ]
    rates = np.pad([mean.dilution_per_s * unit_s for mean in means], (0, unknown))
    starts = np.array([leg.start_s / unit_s for leg in legs if leg.certain] + [edges[len(means)]])
    numbers = np.maximum(np.searchsorted(starts, edges - 1e-9), 1)
    kept = np.array([not legs[min(number, len(legs)) - 1].feed.harvest for number in numbers[1:]])
    vessel_ml = experiment.file.vessel.volume_ml if experiment.file.vessel else 1.0
    volume_ml = vessel_ml * np.exp(np.append(0.0, np.cumsum(rates * np.diff(edges) * kept)))
    labels = {n: visit_in_words(experiment, leg.visit) for n, leg in enumerate(legs, start=1) if leg.certain}
    return Flows.of_feed(edges, rates, volume_ml), numbered_spans(edges, numbers, labels, set()), notes
