"""Plain ways to guess, which an observer must beat to be worth its trouble."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.analysis.evaluation.cases import Case, RandomPlant, references
from hil.analysis.recorded.recordings import Recording
from hil.analysis.recorded.signals import Signal
from hil.analysis.replay import for_recording
from hil.experiment.schema import Experiment
from hil.tables.numbers import Floats
from observers import Simulator

MODEL, LAST, MEAN, REGRESSION = LABELS = ("(model alone)", "(last lab value)", "(mean)", "(regression)")
_TRAINING_PLANTS = 10

Guess = Callable[[str, Floats], Floats | None]  # of a symbol at some times
_Examples = dict[str, tuple[Floats, Floats]]  # by symbol, a row of signals for each known value


@dataclass(frozen=True)
class Line:
    """A symbol's mean, and its least-squares slopes on the signals about theirs."""

    mean: float
    centre: Floats
    slopes: Floats


Lines = Mapping[str, Line]


def learn(experiment: Experiment, cases: Sequence[Case], settle_s: float) -> tuple[list[Lines], str]:
    """For each case, the lines from values on which it is not scored, if there are any. Also says which."""
    if isinstance(first := cases[0], RandomPlant):
        others = [replace(first, number=len(cases) + n + 1) for n in range(_TRAINING_PLANTS)]
        lines = _lines([_examples(experiment, other.simulate(experiment)) for other in others])
        return [lines] * len(cases), f"{_TRAINING_PLANTS} other plants"
    runs = [case for case in cases if isinstance(case, Recording)]
    whole = [_examples(experiment, run) for run in runs]
    early = [_examples(experiment, run, settle_s / experiment.seconds_per_unit) for run in runs]
    if len(runs) > 1:
        learnt = [_lines([*whole[:n], *whole[n + 1 :], early[n]]) for n in range(len(runs))]
        return learnt, "the other runs" + ", and the values before --settle" * any(early)
    if early[0].keys() == whole[0].keys() and all(len(y) > x.shape[1] + 1 for x, y in early[0].values()):
        return [_lines(early)], "the values before --settle"
    return [
        _lines(whole)
    ], "the very values that they are scored on, which flatters them; add a run or --settle"


def guesses(experiment: Experiment, run: Recording, lines: Lines) -> Iterator[tuple[str, Guess]]:
    model = for_recording(experiment, run).require_model()
    try:
        path = Simulator(model).run(run.times, inputs=run.inputs).values
    except ArithmeticError:
        path = {}

    def last(symbol: str, times: Floats) -> Floats | None:
        if symbol not in run.lab:
            return None
        values = np.append(run.lab[symbol].values, lines[symbol].mean if symbol in lines else np.nan)
        return values[np.searchsorted(run.lab[symbol].times, times) - 1]

    def regression(symbol: str, times: Floats) -> Floats | None:
        if (line := lines.get(symbol)) is None:
            return None
        return line.mean + np.nan_to_num(_signals(experiment, run, times) - line.centre) @ line.slopes

    yield MODEL, lambda symbol, times: np.interp(times, run.times, path[symbol]) if symbol in path else None
    yield LAST, last
    yield MEAN, lambda symbol, times: np.full(len(times), lines[symbol].mean) if symbol in lines else None
    yield REGRESSION, regression


def _signals(experiment: Experiment, run: Recording, times: Floats) -> Floats:
    """The latest reading of each sensor and the value of each input. NaN for a sensor that the run lacks."""
    columns = []
    for name in experiment.noise:
        signal = Signal.of_column(run.times, run.measurements.get(name, np.full(len(run.times), np.nan)))
        columns.append(signal.held_at(times, signal.values[0] if len(signal.values) else np.nan))
    columns += [Signal(run.times, values).held_at(times, values[0]) for values in run.inputs.values()]
    return np.column_stack(columns)


def _examples(experiment: Experiment, run: Recording, before: float = np.inf) -> _Examples:
    found = {}
    for symbol, (known, _) in references(experiment, run).items():
        if (kept := known.times < run.times[0] + before).any():
            found[symbol] = _signals(experiment, run, known.times[kept]), known.values[kept]
    return found


def _lines(examples: Sequence[_Examples]) -> Lines:
    lines = {}
    for symbol in dict.fromkeys(symbol for each in examples for symbol in each):
        x, y = map(np.concatenate, zip(*(each[symbol] for each in examples if symbol in each), strict=True))
        centre = np.nansum(x, axis=0) / np.maximum(np.isfinite(x).sum(axis=0), 1)
        x = np.nan_to_num(x - centre)
        # Scaled by its own size, a signal that is constant but for rounding gets no slope.
        sizes = np.abs(centre) + np.abs(x).max(axis=0) + 1e-300
        x = np.where(np.abs(x) > 1e-9 * sizes, x / sizes, 0.0)
        lines[symbol] = Line(float(y.mean()), centre, np.linalg.lstsq(x, y - y.mean(), rcond=1e-6)[0] / sizes)
    return lines
