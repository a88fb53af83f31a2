"""One observer on one run, and its score. A trial holds all it needs, so any machine can take it."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.analysis.evaluation.candidates import Candidate
from hil.analysis.evaluation.cases import Case, RandomPlant
from hil.analysis.lab import lab_sd
from hil.analysis.recordings import Recording
from hil.analysis.replay import estimates, for_recording, gather
from hil.analysis.signals import Signal
from hil.experiment.load import parse_experiment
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


@dataclass(frozen=True)
class _Packed:
    """An experiment with the files that it names, for a worker that shares no disk with us."""

    name: str
    text: str
    files: tuple[tuple[str, bytes], ...]


def run_all(
    experiment: Experiment,
    cases: Sequence[Case],
    candidates: Sequence[Candidate],
    settle_s: float,
    pool: Executor | None,
    advance: Callable[[float], None] = lambda share: None,
) -> dict[str, list[Score]]:
    """Each candidate's scores, in the order of the cases."""
    files = tuple((name, path.read_bytes()) for name, path in experiment.files.used.items())
    packed = _Packed(experiment.path.name, experiment.text, files)
    trials = [(packed, case, candidate, settle_s) for case in cases for candidate in candidates]
    results: Iterator[Score] = pool.map(_try, trials) if pool else map(_try, trials)
    scores: dict[str, list[Score]] = {candidate.label: [] for candidate in candidates}
    for (_, _, candidate, _), result in zip(trials, results, strict=True):
        scores[candidate.label].append(result)
        advance(1 / len(trials))
    return scores


def _try(trial: tuple[_Packed, Case, Candidate, float]) -> Score:
    packed, case, candidate, settle_s = trial
    with tempfile.TemporaryDirectory() as folder:
        copies = {name: Path(folder, f"{n}-{Path(name).name}") for n, (name, _) in enumerate(packed.files)}
        for name, content in packed.files:
            copies[name].write_bytes(content)
        experiment = parse_experiment(packed.text, Path(folder, packed.name), copies)
        recording = case.simulate(experiment) if isinstance(case, RandomPlant) else case
        return score(candidate.within(experiment), candidate.label, recording, settle_s)


def score(experiment: Experiment, name: str, recording: Recording, settle_s: float = 0.0) -> Score:
    """Against the truth where the run has it, and otherwise against its lab results."""
    observer = for_recording(experiment, recording).create_observer(name)
    began = time.thread_time()
    found = estimates(observer, recording, list(experiment.noise))
    replayed = gather(name, observer, len(recording.times), found, lambda share: None)
    statuses, seconds = replayed.statuses[name], time.thread_time() - began
    columns = {key.removeprefix(f"{name}."): values for key, values in replayed.columns.items()}
    settled = recording.times[0] + settle_s / experiment.seconds_per_unit
    errors = {}
    for symbol, results in recording.lab.items():
        results = results.since(settled)
        errors[symbol] = compare(
            recording.times, columns, symbol, results, lab_sd(experiment, symbol, results.values)
        )
    for symbol, values in recording.truth.items():
        true = Signal.of_column(recording.times[recording.sampled], values[recording.sampled])
        errors[symbol] = compare(recording.times, columns, symbol, true.since(settled))
    return Score(
        recording.name,
        {symbol: error for symbol, error in errors.items() if error},
        statuses[Status.FAILED] > 0,
        seconds / statuses.total(),
    )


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
    scored, true = ~np.isnan(values), reference.values
    if not scored.any():
        return None
    reach = 2 * np.hypot(sd, doubt)
    lower = np.where(np.isnan(lower), values - reach, lower - 2 * doubt)
    upper = np.where(np.isnan(upper), values + reach, upper + 2 * doubt)
    rounding = 1e-6 * np.abs(true).max()  # of the integrators, where a value is exactly known
    inside = (lower - rounding <= true) & (true <= upper + rounding)
    rms, size = (float(np.sqrt(np.mean(part[scored] ** 2))) for part in (values - true, true))
    return Error(rms, size, int(scored.sum()), None if np.isnan(lower).all() else int(inside.sum()))
