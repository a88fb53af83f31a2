"""Simulating a learning set, and choosing each target's window and curve on trajectories held out of the fit.

Neighbouring rows overlap, so whole trajectories are held out, never single rows.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from observers.arrays import Array
from observers.errors import NumericalError, ObserverError
from observers.interface import Noise
from observers.learned.curve import MAX_BETA, Curve, fit_curve
from observers.learned.maps import LearnedMap, declared_values, digest
from observers.model.definition import Model
from observers.numerics.simulation import Simulator, draw_plant, noisy
from observers.settings import check_symbols

MAX_ROWS = 500_000
_FOLDS = 4
_WORTHWHILE = 0.98  # a more complex candidate has to bring the error down to this share


@dataclass(frozen=True)
class Design:
    """What to simulate, and which windows N, sizes n_m and betas to try.

    A run has `samples` samples after its start, `period` apart. There are `runs` plants drawn from the
    model's intervals, or with `grid`, that many even values of each uncertain initial state. `inputs` have a
    value for each period, and each run scales them by up to `input_spread` either way, afresh now and then.
    """

    period: float
    samples: int
    targets: Sequence[str] = ()  # by default, the states and outputs that no sound sensor measures
    runs: int = 60
    grid: int | None = None
    inputs: Mapping[str, Array] = field(default_factory=dict)
    input_spread: float = 0.2
    windows: Sequence[int] = (3, 5, 10, 20)
    sizes: Sequence[int] = (1, 3, 5)
    betas: Sequence[float] = (0.25, 0.5, 1.0)
    seed: int = 0


@dataclass(frozen=True)
class LearningSet:
    """By symbol, a row for each run and a column for each sample. An input is its value just before."""

    signals: Mapping[str, Array]
    inputs: Mapping[str, Array]
    truth: Mapping[str, Array]

    def rows(self, window: int) -> Array:
        """Z, of shape (runs, samples - window + 1, window x width)."""
        samples = np.stack([part[n] for part in (self.signals, self.inputs) for n in sorted(part)], axis=-1)
        newest_first = sliding_window_view(samples, window, axis=1)[..., ::-1].swapaxes(-1, -2)
        return newest_first.reshape(*newest_first.shape[:2], -1)


def train(
    model: Model,
    noise: Mapping[str, Noise],
    design: Design,
    advance: Callable[[float], None] = lambda _: None,
) -> LearnedMap:
    """A map for these sensors. `advance` is told each further share of the work that is done.

    Raises ObserverError if there is nothing to learn, or if the model cannot be simulated.
    """
    symbols = [*model.states, *model.outputs]
    check_symbols("target", design.targets, symbols, "a state or output")
    check_symbols("sensor", noise, symbols, "a state or output")
    if not noise:
        raise ObserverError("there is no sensor to learn from; add one for a state or output")
    if not all(0 < beta <= MAX_BETA for beta in design.betas):
        raise ObserverError(f"beta: it must be above 0 and at most {MAX_BETA:g}")
    if min(design.windows) >= design.samples:
        raise ObserverError(f"a run of {design.samples} samples is too short for the window; make it longer")
    data = simulate(model, noise, design, lambda share: advance(0.2 * share))
    culture = [name for name in symbols if name not in model.auxiliary]
    wanted = (
        design.targets or [name for name in culture if name not in noise or name in model.sensors] or culture
    )
    targets = [name for name in dict.fromkeys(wanted) if _varies(data.truth[name][:, min(design.windows) :])]
    if not targets or (design.targets and len(targets) < len(set(wanted))):
        constant = ", ".join(name for name in wanted if name not in targets)
        raise ObserverError(f"there is nothing to learn about {constant}, which is the same in every sample")
    return LearnedMap(
        model=model.name,
        equations=digest(model),
        time_unit=model.time_unit,
        period=design.period,
        values=declared_values(model),
        signals={name: (values.min(), values.max()) for name, values in data.signals.items()},
        inputs={name: (values.min(), values.max()) for name, values in data.inputs.items()},
        targets={
            n: _choose(data, n, design, lambda share: advance(0.8 * share / len(targets))) for n in targets
        },
    )


def simulate(
    model: Model,
    noise: Mapping[str, Noise],
    design: Design,
    advance: Callable[[float], None] = lambda _: None,
) -> LearningSet:
    """The runs of a design, with the sensors' noise. Without that, a map amplifies noise wildly."""
    rng, starts = np.random.default_rng(design.seed), _starts(model, design)
    simulator = Simulator(model, list(model.parameters), tolerance=1e-9)
    times, runs, held = design.period * np.arange(design.samples + 1), [], []
    for start in starts:
        plant = draw_plant(model, rng)
        nominal = {name: _nominal(name, model, design, rng) for name in model.inputs}
        errors = {n: rng.uniform(-1, 1) for n in model.inputs}
        try:
            run = simulator.run(
                times,
                initial={name: state.value.mid for name, state in plant.states.items()} | start,
                parameters={name: entry.value.mid for name, entry in plant.parameters.items()},
                inputs={n: [u + errors[n] * model.inputs[n].spread(u) for u in nominal[n]] for n in nominal},
            )
        except ArithmeticError as error:
            raise ObserverError(f"{error} for some values within its intervals; narrow them") from None
        runs.append(run.values)
        held.append(nominal)
        advance(1 / len(starts))
    truth = {name: np.array([run[name][1:] for run in runs]) for name in runs[0]}
    inputs = {name: np.array([run[name][:-1] for run in held]) for name in model.inputs}
    return LearningSet(
        {name: noisy(truth[model.read_as(name)], noise[name], rng) for name in noise}, inputs, truth
    )


def _starts(model: Model, design: Design) -> list[dict[str, float]]:
    uncertain = {name: state.value for name, state in model.states.items() if state.value.half_width}
    count = design.grid ** len(uncertain) if design.grid else design.runs
    if count < _FOLDS or count * design.samples > MAX_ROWS:
        raise ObserverError(
            f"{count:,} runs of {design.samples:,} samples cannot be used; "
            f"training takes {_FOLDS} runs or more, and {MAX_ROWS:,} samples at most"
        )
    if not design.grid:
        return [{}] * count
    axes = [np.linspace(value.lower, value.upper, design.grid).tolist() for value in uncertain.values()]
    return [dict(zip(uncertain, point, strict=True)) for point in itertools.product(*axes)]


def _nominal(name: str, model: Model, design: Design, rng: np.random.Generator) -> Array:
    if name not in design.inputs:
        return np.full(design.samples + 1, model.inputs[name].value.mid)
    stretch = np.cumsum(rng.random(design.samples) < 5 / design.samples)
    factors = 1 + design.input_spread * rng.uniform(-1, 1, stretch[-1] + 1)
    values = design.inputs[name] * factors[stretch]
    return np.append(values, values[-1])


def _varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def _choose(data: LearningSet, target: str, design: Design, advance: Callable[[float], None]) -> Curve:
    """The simplest candidate that is nearly the best, fitted to every run."""
    windows = sorted({n for n in design.windows if n <= design.samples / 2} or {min(design.windows)})
    shapes = [
        (size, beta) for size in sorted(design.sizes) for beta in design.betas[: 1 if size == 1 else None]
    ]
    candidates = list(itertools.product(windows, shapes))
    best = None
    for window, (size, beta) in candidates:
        Z, r = data.rows(window), data.truth[target][:, window - 1 :]
        try:
            # Every window is judged on the samples that the longest one reaches too.
            errors = _held_out_errors(Z, r, size, beta)
            score = float(np.sqrt(np.mean(errors[:, windows[-1] - window :] ** 2)))
            if best is None or score < _WORTHWHILE * best[0]:
                curve = fit_curve(Z.reshape(r.size, -1), r.ravel(), size, beta)
                best = score, curve.model_copy(update={"error": float(np.sqrt(np.mean(errors**2)))})
        except NumericalError:
            continue
        finally:
            advance(1 / len(candidates))
    if best is None:
        raise ObserverError(f"no curve could be fitted for {target}; try a smaller size, or more runs")
    return best[1]


def _held_out_errors(Z: Array, r: Array, size: int, beta: float) -> Array:
    errors, folds = np.empty_like(r), np.random.default_rng(0).permutation(len(r)) % _FOLDS
    for fold in range(_FOLDS):
        seen = folds != fold
        if not _varies(r[seen]):
            raise NumericalError("the target is constant")
        curve = fit_curve(Z[seen].reshape(r[seen].size, -1), r[seen].ravel(), size, beta)
        errors[~seen] = curve(Z[~seen])[0] - r[~seen]
    return errors
