"""`learned-mho`: the estimate is a fitted function of the last N samples, so nothing is optimised on line.

    r_hat = (1 - blend) Gamma^-1(L' Z) + blend r_bar

Z is read off the recent samples at the period of the map, by linear interpolation, so they need not be evenly
spaced. A hole in them spoils the window until it has passed. r_bar is the model's prediction from the last
estimate. Source: Alamir (2013), whose lambda is 1 - blend.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import Field

from observers.arrays import Array
from observers.errors import ObserverError
from observers.interface import Estimate, Noise, Status
from observers.learned.maps import RETRAIN, LearnedMap, Span, read_map
from observers.learned.window import Row, extended, resampled
from observers.model.definition import Model
from observers.settings import Settings
from observers.shell import Shell, Step

_MARGIN = 0.5  # of the trained range, beyond which a signal is not believed


class LearnedSettings(Settings):
    """Settings of `learned-mho`."""

    map: Path | LearnedMap
    """The file that `hil train` wrote."""
    blend: float = Field(0.0, ge=0, lt=1)
    """The weight of the model's prediction in each period. It smooths, and bridges gaps."""


@dataclass(frozen=True, slots=True)
class Recent:
    """The window, the integrals of the inputs up to now, and the blended state."""

    rows: tuple[Row, ...]
    integrals: Row
    state: Row
    filled: bool = False  # whether there has been a whole window yet


class LearnedMho(Shell[LearnedSettings, Recent]):
    """The targets of a trained map, with their error on held-out simulations as the sd."""

    Settings = LearnedSettings
    Memory = Recent
    knows_sensor_errors = True  # they are in its training

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: LearnedSettings) -> None:
        super().__init__(model, noise, settings)
        self._map = learned = read_map(settings.map) if isinstance(settings.map, Path) else settings.map
        _check_fit(learned, model, noise, blended=bool(settings.blend))
        self.variables = tuple(learned.targets)
        self._differences = learned.differences(model)
        self._order = [list(model.inputs).index(name) for name in learned.inputs]
        self._flow = None
        if settings.blend:
            from observers.numerics.flow import Flow  # loads CasADi, which the map alone does not need

            self._flow = Flow(model, tolerance=1e-6, sensitivities=False)

    def start(self) -> Recent:
        """No samples, and the nominal initial state."""
        start = tuple(state.value.nominal for state in self.model.states.values())
        return Recent((), (0.0,) * len(self._order), start)

    def advance(self, memory: Recent, step: Step) -> tuple[Recent, Estimate]:
        """Add the sample to the window, and apply each curve whose window is whole."""
        learned, rows = self._map, memory.rows
        integrals = tuple(
            total + sum(segment.inputs[index] * segment.duration for segment in step.segments)
            for total, index in zip(memory.integrals, self._order, strict=True)
        )
        y = {name: step.readings[name].value for name in learned.signals if name in step.readings}
        spikes = [f"{name} = {y[name]:.4g}" for name in y if _outside(y[name], learned.signals[name])]
        mapped, beyond = dict[str, float](), list[str]()
        if len(y) == len(learned.signals) and not spikes:
            rows = extended(rows, (step.time, *y.values(), *integrals), learned, self.settings.max_gap or 0.0)
            mapped, beyond = self._apply(*resampled(rows, learned))
        whole = len(mapped) == len(learned.targets)
        status, message = self._judge(beyond) if whole else self._excuse(spikes, memory.filled)
        values, state = mapped, memory.state
        if self._flow:
            values, state = self._blend(
                state, {self.model.read_as(n): v for n, v in y.items()} | mapped if mapped else {}, step
            )
        estimate = Estimate(step.time, values, status, message, {n: learned.targets[n].error for n in mapped})
        return Recent(rows, integrals, state, memory.filled or whole), estimate

    def _apply(self, samples: Array, reached: int) -> tuple[dict[str, float], list[str]]:
        """The targets whose windows are whole, and what is beyond its training."""
        learned, Z = self._map, samples.ravel()
        results = {n: curve(Z) for n, curve in learned.targets.items() if learned.window(n) <= reached}
        inputs = zip(learned.inputs.items(), samples[0, len(learned.signals) :], strict=True)
        beyond = [name for name, (_, clipped) in results.items() if clipped > 0]
        beyond += [name for (name, span), value in inputs if _outside(value, span)]
        return {name: float(value) for name, (value, _) in results.items()}, beyond

    def _blend(self, state: Row, seen: Mapping[str, float], step: Step) -> tuple[dict[str, float], Row]:
        """The targets and the state, between what was `seen` and the model's prediction."""
        assert self._flow is not None
        predicted = self._flow.run(np.array(state), [step])[0][0].tolist()
        blended = {name: predicted[row] for name, row in self._flow.rows.items()}
        weight = self.settings.blend ** (step.duration / self._map.period)
        blended |= {name: weight * blended[name] + (1 - weight) * value for name, value in seen.items()}
        state = tuple(self._flow.clip(np.array([blended[name] for name in self.model.states])).tolist())
        return {name: blended[name] for name in self.variables}, state

    def _judge(self, beyond: list[str]) -> tuple[Status, str]:
        if beyond:
            return Status.CLIPPED, f"{', '.join(beyond)} is outside the range that the map was trained on"
        if changed := ", ".join(self._differences):
            return Status.UNCONVERGED, f"the map was trained for other {changed}; {RETRAIN}"
        return Status.OK, ""

    def _excuse(self, spikes: list[str], filled: bool) -> tuple[Status, str]:
        if spikes:
            return Status.OUTLIER, f"set aside {', '.join(spikes)}, far outside the training"
        learned = self._map
        samples = f"{learned.longest_window} samples of {' and '.join(learned.signals)} in a row"
        message = f"it needs {samples}, {learned.period:g} {learned.time_unit} apart"
        return Status.GAP if filled else Status.STARTING, message


def _outside(value: float, span: Span) -> bool:
    margin = _MARGIN * (span[1] - span[0]) + 0.01 * max(map(abs, span)) + 1e-12
    return not span[0] - margin <= value <= span[1] + margin


def _check_fit(learned: LearnedMap, model: Model, noise: Mapping[str, Noise], *, blended: bool) -> None:
    if (
        learned.time_unit != model.time_unit
        or learned.inputs.keys() != model.inputs.keys()
        or not learned.targets.keys() <= {*model.states, *model.outputs}
    ):
        raise ObserverError(
            f"map: it was trained on {learned.model}, which is not like {model.name}; {RETRAIN}"
        )
    if missing := [name for name in learned.signals if name not in noise]:
        raise ObserverError(f"map: it needs a sensor for {', '.join(missing)}; add that, or {RETRAIN}")
    unknown = [
        name for name in model.states if name not in {*learned.targets, *learned.signals, *model.auxiliary}
    ]
    if blended and unknown:
        raise ObserverError(
            f"blend: a prediction needs every state; train the map for {', '.join(unknown)} too"
        )
