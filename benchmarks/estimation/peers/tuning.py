"""Tuning ours and the peers alike, on cases kept for that, one setting at a time until none helps."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.estimation.peers.contests import HORIZON, Contest, Knowledge
from benchmarks.estimation.peers.do_mpc_peer import DoMpcMhe
from benchmarks.estimation.peers.filterpy_peer import FilterPyEkf, FilterPyUkf
from benchmarks.estimation.scenarios import Case, Score, score
from observers import create_observer
from observers.numerics.flow import uncertain

PEERS = {"do-mpc MHE": DoMpcMhe, "FilterPy EKF": FilterPyEkf, "FilterPy UKF": FilterPyUkf}
OURS = {"joint-mhe": {"horizon": HORIZON}, "ekf": {"estimate": "all"}, "ukf": {"estimate": "all"}}
_OUR_GRID = {"state_drift": [0.004, 0.001, 0.02, 0.1], "parameter_drift": [0.013, 0.003, 0.05]}
TUNED = Path(__file__).with_name("tuned.json")
RETUNED = Path(__file__).parents[2] / "out" / "peers-tuned.json"
_LEAST_GAIN = 0.01  # a smaller one is chance, and not worth a slower setting


def run(contestant: str, settings: Mapping[str, Any], contest: Contest, case: Case) -> Score:
    """A contestant's score on one case."""
    if contestant in OURS:
        usual, faster = settings.get("parameter_drift", 0.013), contest.settings.get("parameter_drift", {})
        drifts = {name: usual * faster.get(name, 0.013) / 0.013 for name in uncertain(case.model)}
        chosen = {**OURS[contestant], **settings, "parameter_drift": drifts}
        ours = create_observer(contestant, case.model, case.noise, **chosen)
        return score(ours.update, case)
    rest = dict(settings)
    known = Knowledge(case, contest, rest.pop("estimate"))
    return score(PEERS[contestant](known, **rest).update, case)


def tune(contestant: str, contest: Contest, cases: Sequence[Case]) -> dict[str, Any]:
    """The settings with the least geometric mean error. A failed step counts 1 % against them."""
    tried: dict[str, float] = {}

    def loss(settings: Mapping[str, Any]) -> float:
        if (key := json.dumps(settings)) not in tried:
            scores = [run(contestant, settings, contest, case) for case in cases]
            errors = [np.log(s.rms[name]) + 0.01 * s.failures for s in scores for name in contest.judged]
            tried[key] = float(np.nan_to_num(np.mean(errors), nan=np.inf))
            print(f"{contest.name}, {contestant}: {np.exp(tried[key]):.4g} with {key}", flush=True)
        return tried[key]

    grid = _OUR_GRID if contestant in OURS else PEERS[contestant].GRID
    if contestant == "joint-mhe":  # its rival tunes a whole schedule of priors, so it may loosen one state
        tables = [{name: rate} for name in cases[0].model.states for rate in (1, 3)]
        grid = grid | {"state_drift": [*grid["state_drift"], *tables]}
    best, before = {name: values[0] for name, values in grid.items()}, None
    while best != before:
        before = best
        for name, values in grid.items():
            candidate = min((best | {name: value} for value in values), key=loss)
            if loss(candidate) < loss(best) - _LEAST_GAIN:
                best = candidate
    return best


def tune_all(contests: Sequence[Contest]) -> dict[str, Any]:
    """Tune everyone for every contest, and save the result."""
    settings = {
        c.name: {contestant: tune(contestant, c, c.tuning_cases()) for contestant in (*OURS, *PEERS)}
        for c in contests
    }
    RETUNED.parent.mkdir(exist_ok=True)
    RETUNED.write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")
    print(f"Saved {RETUNED}. To keep these settings, copy it to {TUNED}.")
    return settings
