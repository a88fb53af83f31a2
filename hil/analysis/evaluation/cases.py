"""The runs to try observers on: recorded ones, or plants drawn from the intervals and simulated."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from hil.analysis.recorded.planned import certain_length_s, planned_input, planned_length_s
from hil.analysis.recorded.recordings import Recording, lab_sd
from hil.analysis.recorded.signals import Signal
from hil.analysis.replay import for_recording
from hil.errors import HilError, InputError
from hil.experiment.schema import Experiment
from hil.tables.numbers import Floats
from hil.text import duration
from observers import Model, draw_plant
from observers.numerics.simulation import noisy

MOST_SAMPLES = 1_000_000
_LSODA = threading.Lock()  # an older SciPy has one for all threads, and a cluster's workers have several


@dataclass(frozen=True)
class RandomPlant:
    """A run that whoever has the experiment can work out, and always with the same result."""

    seed: int
    number: int
    every_s: float
    samples: int

    def draw(self, experiment: Experiment) -> tuple[Model, np.random.Generator]:
        rng = np.random.default_rng([self.seed, self.number])
        return draw_plant(experiment.require_model(), rng), rng

    def simulate(self, experiment: Experiment) -> Recording:
        model, (plant, rng) = experiment.require_model(), self.draw(experiment)
        due = np.arange(self.samples) * self.every_s / experiment.seconds_per_unit
        signals = {symbol: planned_input(experiment, symbol, due)[0] for symbol in model.inputs}
        times = np.unique(np.concatenate([due, *(s.times[s.times < due[-1]] for s in signals.values())]))
        inputs = {symbol: signal.held_at(times) for symbol, signal in signals.items()}
        true_inputs = np.empty((len(times), len(inputs)))
        for column, (symbol, entry) in enumerate(model.inputs.items()):
            offset = plant.inputs[symbol].value.mid - entry.value.mid
            true_inputs[:, column] = inputs[symbol] * (1 + entry.tolerance * rng.uniform(-1, 1)) + offset
        truth, sampled = _integrate(plant, times, true_inputs), np.isin(times, due)
        measured = {
            symbol: np.where(sampled, noisy(truth[model.read_as(symbol)], noise, rng), np.nan)
            for symbol, noise in experiment.noise.items()
        }
        return Recording(f"plant {self.number}", times, inputs, measured, sampled, sampled, truth=truth)


Case = RandomPlant | Recording


def sample_count(case: Case) -> int:
    return case.samples if isinstance(case, RandomPlant) else int(case.sampled.sum())


def random(
    experiment: Experiment, count: int, seed: int, every_s: float | None, until_s: float | None
) -> list[Case]:
    timing = experiment.file.timing
    every_s = every_s or timing.estimate_every_s or timing.cycle_s
    length_s = planned_length_s(experiment) if until_s is None else until_s
    if experiment.feed_pumps and length_s > (certain_s := certain_length_s(experiment)):
        raise InputError(
            f"{experiment.path}: from {duration(certain_s)} on, its feed depends on measurements, which "
            "random plants do not follow; give a plain profile, or evaluate the directories of emulated runs"
        )
    if math.isinf(length_s):
        raise InputError(f'{experiment.path}: its profile has no fixed end; add --until "2 d" or so')
    samples = int(length_s / every_s + 1e-6) + 1
    if not 2 <= samples <= MOST_SAMPLES:
        raise InputError(
            f"a run needs 2 to {MOST_SAMPLES:,} samples, not {samples:,}; change --every or --until"
        )
    return [RandomPlant(seed, number, every_s, samples) for number in range(1, count + 1)]


def recorded(experiment: Experiment, recordings: Sequence[Recording], every_s: float | None) -> list[Case]:
    for recording in recordings:
        for_recording(experiment, recording)
        if not (recording.lab or recording.truth):
            cure = "give the table of its off-line samples too, and name its columns in [data]"
            raise InputError(f"{recording.name}: has no lab results to compare estimates with; {cure}")
    return [run.thinned(every_s / experiment.seconds_per_unit) if every_s else run for run in recordings]


def references(
    experiment: Experiment, recording: Recording, settle_s: float = 0.0
) -> dict[str, tuple[Signal, Floats | float]]:
    """What is known of the culture, with its own sd: the truth where the run has it, or else lab results."""
    model, found = experiment.require_model(), dict[str, tuple[Signal, Floats | float]]()
    settled = recording.times[0] + settle_s / experiment.seconds_per_unit
    for symbol, results in recording.lab.items():
        found[symbol] = (later := results.since(settled)), lab_sd(experiment, symbol, later.values)
    for symbol, values in recording.truth.items():
        true = Signal.of_column(recording.times[recording.sampled], values[recording.sampled])
        found[symbol] = true.since(settled), 0.0
    culture = {*model.states, *model.outputs, *model.parameters} - model.auxiliary
    return {symbol: known for symbol, known in found.items() if symbol in culture and len(known[0].times)}


def _integrate(plant: Model, times: Floats, inputs: Floats) -> dict[str, Floats]:
    """With another integrator than the observers', so that they are not tried on their own errors."""
    equations = plant.compile()
    parameters = [entry.value.mid for entry in plant.parameters.values()]
    states = np.tile([state.value.mid for state in plant.states.values()], (len(times), 1))
    changes = np.flatnonzero(np.diff(inputs, axis=0).any(axis=1)) + 1
    for first, last in pairwise(np.unique([0, *changes, len(times) - 1])):
        with _LSODA:
            solution = solve_ivp(
                lambda _, x, held: equations.derivatives(x, held, parameters),
                (times[first], times[last]),
                states[first],
                "LSODA",
                times[first : last + 1],
                args=(inputs[first].tolist(),),
                rtol=1e-8,
                atol=1e-10,
            )
        if not solution.success or not np.isfinite(solution.y).all():
            raise HilError(
                f"a plant within the intervals cannot be simulated past {times[first]:g}; narrow them"
            )
        states[first : last + 1] = solution.y.T
    bounds = np.array([(state.bounds.lower, state.bounds.upper) for state in plant.states.values()])
    states = np.clip(states, *bounds.T)
    outputs = np.array([equations.outputs(x, u, parameters) for x, u in zip(states, inputs, strict=True)])
    return dict(zip([*plant.states, *plant.outputs], [*states.T, *outputs.T], strict=True))
