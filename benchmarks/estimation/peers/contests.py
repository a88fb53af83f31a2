"""The cases on which ours and the peers meet, and what all of them are told."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.estimation.scenarios import Case, digester_case, droop_case, simulate
from benchmarks.real.ecoli_offgas import ecoli_case, read_batch
from benchmarks.real.real_data import FOLDER
from hil.experiment.load import load_experiment
from observers import Sample
from observers.arrays import Array
from observers.numerics.flow import Flow, uncertain
from observers.numerics.symbolic import equations

HORIZON = 16
_TUNING_SEED = 5000


@dataclass(frozen=True)
class Contest:
    """`settings` are ours. The peers too learn from them which parameters wander faster."""

    name: str
    judged: tuple[str, ...]
    cases: Callable[[], Sequence[Case]]
    tuning_cases: Callable[[], Sequence[Case]]
    settings: Mapping[str, Any] = field(default_factory=dict)


def contests(plants: int) -> Iterator[Contest]:
    """Droop and the digester on random plants, and the real batch where its data are at hand."""
    yield Contest(
        "Droop",
        ("X", "Q"),
        lambda: [droop_case(seed) for seed in range(plants)],
        lambda: [droop_case(_TUNING_SEED + index) for index in range(4)],
    )
    yield Contest(
        "digester",
        ("x", "s"),
        lambda: [digester_case(seed) for seed in range((plants + 1) // 2)],
        lambda: [digester_case(_TUNING_SEED + index, days=16) for index in range(8)],
    )
    if not FOLDER.is_dir():
        print("E. coli is skipped: the published fermentations are absent. Set HIL_DATA to their folder.")
        return
    # do-mpc needs even spacing. There is one batch, so every contestant was tuned on a copy of it.
    batch, spacing_h = read_batch(FOLDER), 0.075
    drift = load_experiment("ecoli-offgas").file.observers["joint-mhe"].model_extra["parameter_drift"]
    yield Contest(
        "E. coli",
        ("X", "S"),
        lambda: [ecoli_case(batch.polled(spacing_h))],
        lambda: [ecoli_case(batch.delayed(1).polled(spacing_h))],
        {"parameter_drift": drift},
    )


class Knowledge:
    """A case's model, bounds and noise, in the terms a peer needs. z is the states and then the estimated."""

    def __init__(self, case: Case, contest: Contest, estimate: bool) -> None:
        self.model = model = case.model
        self.free = uncertain(model) if estimate else ()
        self.n = len(model.states)
        self.spacing = case.samples[1].time - case.samples[0].time
        ((self.sensor, self.noise),) = case.noise.items()
        flow = Flow(model, self.free, sensitivities=False)
        self.middle, self.half_widths, self.lower, self.upper = (
            flow.middle,
            flow.half_widths,
            flow.lower,
            flow.upper,
        )
        faster = contest.settings.get("parameter_drift", {})
        self.wander = np.array([faster.get(name, 0.013) / 0.013 for name in self.free])
        planned = np.array([self.inputs(sample) for sample in case.samples])
        nominal = simulate(model, case.times, dict(zip(model.inputs, planned.T, strict=True)))
        self.typical = np.array([np.abs(nominal[name]).mean() for name in model.states])

    def inputs(self, sample: Sample) -> Array:
        """The inputs from a sample on."""
        return np.array(
            [sample.inputs.get(name, entry.value.mid) for name, entry in self.model.inputs.items()]
        )

    def sd(self, level: float) -> float:
        """The sensor's noise."""
        return max(self.noise.relative * abs(level), self.noise.floor)

    def equations(self, z: Any, u: Any) -> tuple[Any, Any]:
        """The derivatives of the states, and the measured signal. An estimated input is its deviation."""
        model = self.model
        values = {name: ca.SX(entry.value.mid) for name, entry in model.parameters.items()}
        values |= {name: u[i] for i, name in enumerate(model.inputs)}
        for i, name in enumerate((*model.states, *self.free)):
            entry = model.inputs.get(name)
            values[name] = values[name] * (1 + entry.tolerance * z[i]) if entry else z[i]
        f, h = equations(model, values)
        return f, (values | dict(zip(model.outputs, ca.vertsplit(h), strict=False)))[self.sensor]
