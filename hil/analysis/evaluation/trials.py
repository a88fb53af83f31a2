"""Every observer on every run. A trial holds all it needs, so any machine can take it."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hil.analysis.evaluation.baselines import Lines
from hil.analysis.evaluation.candidates import Candidate
from hil.analysis.evaluation.cases import Case, RandomPlant
from hil.analysis.evaluation.scores import Score, score, score_baselines
from hil.experiment.load import parse_experiment
from hil.experiment.schema import Experiment


@dataclass(frozen=True)
class _Packed:
    """An experiment with the files that it names, for a worker that shares no disk with us."""

    name: str
    text: str
    files: tuple[tuple[str, bytes], ...]


class _Trial(NamedTuple):
    packed: _Packed
    case: Case
    entrant: Candidate | Lines  # the latter for all the baselines
    settle_s: float


def run_all(
    experiment: Experiment,
    cases: Sequence[Case],
    candidates: Sequence[Candidate],
    lines: Sequence[Lines],
    settle_s: float,
    pool: Executor | None,
    advance: Callable[[float], None] = lambda share: None,
) -> dict[str, list[Score]]:
    """The scores of each candidate and baseline, in the order of the cases, each of which has its `lines`."""
    files = tuple((name, path.read_bytes()) for name, path in experiment.files.used.items())
    packed = _Packed(experiment.path.name, experiment.text, files)
    trials = [
        _Trial(packed, case, entrant, settle_s)
        for case, learnt in zip(cases, lines, strict=True)
        for entrant in list[Candidate | Lines]([*candidates, learnt])
    ]
    scores: dict[str, list[Score]] = defaultdict(list)
    for results in pool.map(_try, trials) if pool else map(_try, trials):
        for label, result in results.items():
            scores[label].append(result)
        advance(1 / len(trials))
    return scores


def _try(trial: _Trial) -> dict[str, Score]:
    packed, case, entrant, settle_s = trial
    with tempfile.TemporaryDirectory() as folder:
        copies = {name: Path(folder, f"{n}-{Path(name).name}") for n, (name, _) in enumerate(packed.files)}
        for name, content in packed.files:
            copies[name].write_bytes(content)
        experiment = parse_experiment(packed.text, Path(folder, packed.name), copies)
        recording = case.simulate(experiment) if isinstance(case, RandomPlant) else case
        if isinstance(entrant, Candidate):
            return {entrant.label: score(entrant.within(experiment), entrant.label, recording, settle_s)}
        return dict(score_baselines(experiment, recording, entrant, settle_s))
