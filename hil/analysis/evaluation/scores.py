"""How far an observer or a baseline is from what is known of one run."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hil.analysis.evaluation.baselines import Lines, guesses
from hil.analysis.evaluation.cases import references
from hil.analysis.recorded.recordings import Recording
from hil.analysis.recorded.signals import Signal
from hil.analysis.replay import estimates, for_recording, gather
from hil.experiment.schema import Experiment
from hil.record.export import Columns
from hil.tables.numbers import Floats
from observers import Status


@dataclass(frozen=True)
class Error:
    """Of one symbol. `size` is the RMS of the reference itself; `covered` is None without a band."""

    rms: float
    size: float
    count: int
    covered: int | None


@dataclass(frozen=True)
class Score:
    run: str
    errors: dict[str, Error]
    failed: bool
    seconds_per_sample: float
    misfit: str = ""  # the first such message


def score(experiment: Experiment, name: str, recording: Recording, settle_s: float = 0.0) -> Score:
    """Against the truth where the run has it, and otherwise against its lab results."""
    observer = for_recording(experiment, recording).create_observer(name)
    began = time.thread_time()
    found = estimates(observer, recording, list(experiment.noise))
    replayed = gather(name, observer, len(recording.times), found, lambda share: None)
    statuses, seconds = replayed.statuses[name], time.thread_time() - began
    columns = {key.removeprefix(f"{name}."): values for key, values in replayed.columns.items()}
    known = references(experiment, recording, settle_s).items()
    errors = {s: error for s, each in known if (error := compare(recording.times, columns, s, *each))}
    failed, misfit = statuses[Status.FAILED] > 0, replayed.misfits.get(name, (0.0, ""))[1]
    return Score(recording.name, errors, failed, seconds / statuses.total(), misfit)


def score_baselines(
    experiment: Experiment, recording: Recording, lines: Lines, settle_s: float
) -> Iterator[tuple[str, Score]]:
    known = references(experiment, recording, settle_s)
    for label, guess in guesses(experiment, recording, lines):
        errors = {}
        for symbol, (reference, _) in known.items():
            if (values := guess(symbol, reference.times)) is not None and (
                error := _error(values, reference.values)
            ):
                errors[symbol] = error
        yield label, Score(recording.name, errors, False, 0.0)


def _error(values: Floats, true: Floats, covered: int | None = None) -> Error | None:
    if not (scored := ~np.isnan(values)).any():
        return None
    rms, size = (float(np.sqrt(np.mean(part[scored] ** 2))) for part in (values - true, true))
    return Error(rms, size, int(scored.sum()), covered)


def compare(
    times: Floats, columns: Columns, symbol: str, reference: Signal, doubt: Floats | float = 0.0
) -> Error | None:
    """Estimates are interpolated to the reference's times. `doubt` is the reference's own sd."""

    def estimated(column: str) -> Floats:
        known = ~np.isnan(columns[column]) if column in columns else np.zeros(len(times), dtype=bool)
        if not known.any():
            return np.full(len(reference.times), np.nan)
        at = times[known]
        slack = float(np.median(np.diff(at))) if len(at) > 1 else 0.0
        slack = max(slack, 0.01 * (at[-1] - at[0])) * 0.999
        near = (reference.times >= at[0] - slack) & (reference.times <= at[-1] + slack)
        return np.where(near, np.interp(reference.times, at, columns[column][known]), np.nan)

    values, sd, lower, upper = (estimated(symbol + part) for part in ("", ".sd", ".lower", ".upper"))
    true = reference.values
    reach = 2 * np.hypot(sd, doubt)
    lower = np.where(np.isnan(lower), values - reach, lower - 2 * doubt)
    upper = np.where(np.isnan(upper), values + reach, upper + 2 * doubt)
    rounding = 1e-6 * np.abs(true).max(initial=0.0)  # of the integrators, where a value is exactly known
    inside = (lower - rounding <= true) & (true <= upper + rounding)
    return _error(values, true, None if np.isnan(lower).all() else int(inside.sum()))
