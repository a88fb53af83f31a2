"""Our observers beside do-mpc's MHE and FilterPy's filters, on the same seeded data.

Errors are the median over plants of the RMS error. Their ratio is taken plant by plant, as a geometric mean,
which chance moves far less than it does a median. Time is CPU time per sample, without setting up.
Contestants take turns on each plant, so that a busy machine slows them alike.
"""

import argparse
import json
import os
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # idle threads would count as CPU time
    os.environ.setdefault(_variable, "1")

import numpy as np  # noqa: E402

from benchmarks.estimation.peers.contests import Contest, contests  # noqa: E402
from benchmarks.estimation.peers.tuning import TUNED, run, tune_all  # noqa: E402
from benchmarks.estimation.scenarios import Case, Score, droop_case  # noqa: E402
from observers import create_observer  # noqa: E402

# Ours, and the peers that it meets, each with the speed-up that is our target.
Matches = Sequence[tuple[str, Mapping[str, int | None]]]
MATCHES: Matches = [
    ("joint-mhe", {"do-mpc MHE": 15}),
    ("ekf", {"FilterPy EKF": 3, "FilterPy EKF, odeint": 3}),
    ("ukf", {"FilterPy UKF": None, "FilterPy UKF, odeint": None}),
]
_REPEATS = 3  # of a single case, as one timing is too noisy


def play(contest: Contest, tuned: Mapping[str, Any], matches: Matches) -> dict[str, list[Score]]:
    """Every contestant's score on every case."""
    scores: dict[str, list[Score]] = {}
    cases = contest.cases()
    for case in [*cases] * (_REPEATS if len(cases) == 1 else 1):
        for method, peers in matches:
            scores.setdefault(method, []).append(run(method, tuned[method], contest, case))
            for label in peers:
                peer, _, integrator = label.partition(", ")
                chosen = tuned[peer] | ({"integrator": integrator} if integrator else {})
                scores.setdefault(label, []).append(run(peer, chosen, contest, case))
    return scores


def report(contest: Contest, scores: Mapping[str, Sequence[Score]], matches: Matches) -> bool:
    """Print a contest's table, and tell whether we met our speed targets."""
    errors = {
        k: np.median([[s.rms[n] for n in contest.judged] for s in v], axis=0) for k, v in scores.items()
    }
    logs = {
        k: np.log([[s.rms[n] for n in contest.judged] for s in v]).mean(axis=0) for k, v in scores.items()
    }
    ms = {label: 1e3 * np.mean([s.seconds_per_step for s in found]) for label, found in scores.items()}
    names = "".join(f"{name:>9}" for name in contest.judged)
    title = f"{contest.name}, {len(scores[matches[0][0]])} run(s)"
    print(f"\n{title:24}{names}  failed  ms/step   over ours: errors, time")
    met = True
    for method, peers in matches:
        for label in (method, *peers):
            row = (label if label == method else f"  {label}").ljust(24)
            row += "".join(f"{error:9.3g}" for error in errors[label])
            row += f"{sum(s.failures for s in scores[label]):8}{ms[label]:9.3f}"
            if label != method:
                ratio = ms[label] / ms[method]
                row += "".join(f"{r:8.3f}" for r in np.exp(logs[label] - logs[method])) + f"{ratio:8.1f}"
                if target := peers[label]:
                    row += f"  target {target}: {'met' if ratio >= target else 'MISSED'}"
                    met &= bool(ratio >= target)
            print(row, flush=True)
    return met


def _step_times_ms(method: str, case: Case, **settings: Any) -> list[float]:
    observer, clock = create_observer(method, case.model, case.noise, **settings), [time.process_time()]
    for sample in case.samples:
        observer.update(sample)
        clock.append(time.process_time())
    return list(1e3 * np.diff(clock))


def report_growth() -> None:
    """Print how the time per step depends on the length of the run and on the horizon."""
    year = droop_case(0, days=365)
    print("\nms/step on Droop in days    40-100  100-200  200-300  300-365")
    for method in ("joint-mhe", "robust-mhe", "ekf"):
        parts = np.split(_step_times_ms(method, year), np.searchsorted(year.times, [40, 100, 200, 300]))
        print(f"{method:25}{''.join(f'{part.mean():9.3f}' for part in parts[1:])}")
    horizons, case = (8, 16, 32, 64, 128), droop_case(0, days=120)
    print(f"\n{'ms/step at a horizon of':25}{''.join(f'{n:9}' for n in horizons)}")
    for method in ("joint-mhe", "robust-mhe"):
        settled = (np.mean(_step_times_ms(method, case, horizon=n)[-200:]) for n in horizons)
        print(f"{method:25}{''.join(f'{ms:9.3f}' for ms in settled)}")


def main() -> int:
    """Print the tables, and fail if a speed target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=12, help="for Droop; the digester gets half as many")
    parser.add_argument(
        "--tune", action="store_true", help="tune everyone first, which takes about ten minutes"
    )
    parser.add_argument("--method", choices=dict(MATCHES), help="only this one of ours, and its peers")
    options = parser.parse_args()
    chosen = list(contests(options.plants))
    tuned = tune_all(chosen) if options.tune else json.loads(TUNED.read_text(encoding="utf-8"))
    matches = [match for match in MATCHES if options.method in (None, match[0])]
    met = [report(contest, play(contest, tuned[contest.name], matches), matches) for contest in chosen]
    if not options.method:
        report_growth()
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
