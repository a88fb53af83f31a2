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
from observers.model import Model
from observers.settings import Settings
from observers.shell import Shell, Step

_HOLE = 1.5  # periods between two samples
_JITTER = 0.1  # periods
_MARGIN = 0.5  # of the trained range, beyond which a signal is not believed


class LearnedSettings(Settings):
    """Settings of `learned-mho`."""

    map: Path | LearnedMap
    """The file that `hil train` wrote."""
    blend: float = Field(0.0, ge=0, lt=1)
    """The weight of the model's prediction in each period. It smooths, and bridges gaps."""


@dataclass(frozen=True, slots=True)
class Recent:
    """Rows of (time, signals, integrals of the inputs); those integrals now; and the blended state."""

    rows: tuple[tuple[float, ...], ...]
    integrals: tuple[float, ...]
    state: tuple[float, ...]
    filled: bool = False  # whether there has been a whole window yet


class LearnedMho(Shell[LearnedSettings, Recent]):
    """The targets of a trained map, with their error on held-out simulations as the sd."""

    Settings = LearnedSettings
    Memory = Recent

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: LearnedSettings) -> None:
        super().__init__(model, noise, settings)
        self._map = learned = read_map(settings.map) if isinstance(settings.map, Path) else settings.map
        _check_fit(learned, model, noise, blended=bool(settings.blend))
        self.variables = tuple(learned.targets)
        self._longest = max(map(learned.window, learned.targets))
        self._differences = learned.differences(model)
        self._flow = None
        if settings.blend:
            from observers.flow import Flow  # loads CasADi, which the map alone does not need

            self._flow = Flow(model, tolerance=1e-6, sensitivities=False)

    def start(self) -> Recent:
        """No samples, and the middle of the initial intervals."""
        return Recent(
            (), (0.0,) * len(self._map.inputs), tuple(s.value.mid for s in self.model.states.values())
        )

    def advance(self, memory: Recent, step: Step) -> tuple[Recent, Estimate]:
        """Add the sample to the window, and apply each curve whose window is whole."""
        learned, integrals = self._map, memory.integrals
        for segment in step.segments:
            integrals = tuple(
                v + u * segment.duration for v, u in zip(integrals, segment.inputs, strict=True)
            )
        y = {name: step.readings[name].value for name in learned.signals if name in step.readings}
        spikes = [
            f"{name} = {value:.4g}" for name, value in y.items() if _outside(value, learned.signals[name])
        ]
        rows, mapped, warning = memory.rows, dict[str, float](), ""
        if len(y) == len(learned.signals) and not spikes:
            rows = self._with_row(rows, (step.time, *y.values(), *integrals))
            mapped, warning = self._apply(np.array(rows))
        values, state = self._blend(memory.state, mapped, y if mapped else {}, step)
        whole = len(mapped) == len(learned.targets)
        status, message = self._judge(
            spikes, warning, whole, memory.filled, complete=len(y) == len(learned.signals)
        )
        sd = {name: learned.targets[name].error for name in mapped}
        return Recent(rows, integrals, state, memory.filled or whole), Estimate(
            step.time, values, status, message, sd
        )

    def _with_row(
        self, rows: tuple[tuple[float, ...], ...], new: tuple[float, ...]
    ) -> tuple[tuple[float, ...], ...]:
        """Keep what the longest window needs, and no more than about ten rows a period."""
        period = self._map.period
        if rows and new[0] - rows[-1][0] > max(_HOLE * period, self.settings.max_gap or 0.0):
            return (new,)
        if rows and (
            new[0] == rows[-1][0] or (len(rows) > 1 and rows[-1][0] - rows[-2][0] < _JITTER * period)
        ):
            rows = rows[:-1]
        while len(rows) > 1 and rows[1][0] < new[0] - self._longest * period:
            rows = rows[1:]
        return (*rows, new)

    def _apply(self, rows: Array) -> tuple[dict[str, float], str]:
        """The targets whose windows are whole, and a warning if any is beyond its training."""
        learned, times, count = self._map, rows[:, 0], len(self._map.signals)
        edges = times[-1] - learned.period * np.arange(self._longest + 1)
        columns = np.array([np.interp(edges, times, column) for column in rows.T[1:]])
        inputs = (columns[count:, :-1] - columns[count:, 1:]) / learned.period
        Z = np.vstack([columns[:count, :-1], inputs]).T.ravel()
        # The inputs of a sample are those before it, which takes one more row.
        reached = int(np.sum(edges >= times[0] - _JITTER * learned.period)) - bool(learned.inputs)
        results = {
            name: curve(Z) for name, curve in learned.targets.items() if learned.window(name) <= reached
        }
        beyond = [name for name, (_, clipped) in results.items() if clipped > 0]
        if results:
            beyond += [
                n for (n, span), u in zip(learned.inputs.items(), inputs, strict=True) if _outside(u[0], span)
            ]
        warning = f"{', '.join(beyond)} is outside the range that the map was trained on" if beyond else ""
        return {name: float(value) for name, (value, _) in results.items()}, warning

    def _blend(
        self, state: tuple[float, ...], mapped: dict[str, float], y: Mapping[str, float], step: Step
    ) -> tuple[dict[str, float], tuple[float, ...]]:
        if self._flow is None:
            return mapped, state
        predicted = self._flow.run(np.array(state), [step])[0][0].tolist()
        blended = {name: predicted[row] for name, row in self._flow.rows.items()}
        weight = self.settings.blend ** (step.duration / self._map.period)
        for name, value in {**y, **mapped}.items():
            blended[name] = weight * blended[name] + (1 - weight) * value
        state = tuple(self._flow.clip(np.array([blended[name] for name in self.model.states])).tolist())
        return {name: blended[name] for name in self.variables}, state

    def _judge(
        self, spikes: list[str], warning: str, whole: bool, filled: bool, complete: bool
    ) -> tuple[Status, str]:
        if spikes:
            return Status.OUTLIER, f"set aside {', '.join(spikes)}, far outside the training"
        if not complete:
            return Status.GAP if filled else Status.STARTING, f"it needs {' and '.join(self._map.signals)}"
        if not whole:
            need = f"{self._longest} samples in a row, {self._map.period:g} {self.model.time_unit} apart"
            return (
                (Status.GAP, f"after a gap it needs {need}")
                if filled
                else (Status.STARTING, f"it needs {need}")
            )
        if warning:
            return Status.CLIPPED, warning
        if self._differences:
            return (
                Status.UNCONVERGED,
                f"the map was trained for other {', '.join(self._differences)}; {RETRAIN}",
            )
        return Status.OK, ""


def _outside(value: float, span: Span) -> bool:
    margin = _MARGIN * (span[1] - span[0]) + 0.01 * max(map(abs, span)) + 1e-12
    return not span[0] - margin <= value <= span[1] + margin


def _check_fit(learned: LearnedMap, model: Model, noise: Mapping[str, Noise], *, blended: bool) -> None:
    if (
        learned.time_unit != model.time_unit
        or list(learned.inputs) != list(model.inputs)
        or not learned.targets.keys() <= {*model.states, *model.outputs}
    ):
        raise ObserverError(
            f"map: it was trained on {learned.model}, which is not like {model.name}; {RETRAIN}"
        )
    if missing := [name for name in learned.signals if name not in noise]:
        raise ObserverError(f"map: it needs a sensor for {', '.join(missing)}; add that, or {RETRAIN}")
    unknown = [name for name in model.states if name not in learned.targets and name not in learned.signals]
    if blended and unknown:
        raise ObserverError(
            f"blend: a prediction needs every state; train the map for {', '.join(unknown)} too"
        )
