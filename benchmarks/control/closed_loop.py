"""A profile and its observers around a scipy plant, with ideal pumps and no wire, for many runs in a row."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from scipy.integrate import odeint

from hil.control.process import ProcessValues
from hil.control.profile import Profile
from hil.control.throughput import Throughput, model_inputs
from hil.experiment.schema import Experiment
from hil.record.status import EstimateStatus
from observers import Model, Noise, Sample
from observers.arrays import Array

_LOOKS = 5  # at the truth in each cycle, so that a peak between samples is seen


@dataclass
class Loop:
    """`hidden` gives the plant's true parameters and inputs from the time and their nominal values."""

    experiment: Experiment
    plant: Model
    rng: np.random.Generator
    hidden: Callable[[float, dict[str, float]], Mapping[str, float]] = lambda time, nominal: {}
    events: list[str] = field(default_factory=list)
    troubles: list[str] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    history: list[dict[str, EstimateStatus]] = field(default_factory=list)

    def __post_init__(self) -> None:
        experiment, vessel = self.experiment, self.experiment.file.vessel
        self.profile = Profile(experiment, lambda *event: self.events.append(event[-1]))
        self._observers = {name: experiment.create_observer(name) for name in experiment.file.observers}
        self._derivatives = self.plant.compile().derivatives
        self._cycle_s, self._volume_ml = experiment.file.timing.cycle_s, vessel.volume_ml if vessel else 0.0
        self._path = [np.array([[state.value.mid for state in self.plant.states.values()]])]
        self._estimates: dict[str, EstimateStatus] = {}
        self._last = Throughput(0.0, 0.0, dict.fromkeys(experiment.feed_pumps, 0.0), 0.0, self._volume_ml)
        self._fed_ml = 0.0

    def run(
        self, cycles: int = 10**9, change: Callable[[ProcessValues], ProcessValues] = lambda s: s
    ) -> "Loop":
        """To the end of the profile, or for so many cycles. `change` may tamper with what it is shown."""
        for _ in range(cycles):
            process = change(self._sense())
            if (demand := self.profile.demand(process, self._cycle_s)) is None:
                break
            moved_ml = dict.fromkeys(self.experiment.feed_pumps, 0.0) | dict(demand.feed_ml)
            start_s, self._fed_ml = process.time_s, self._fed_ml + demand.total_ml
            self._last = Throughput(
                start_s, start_s + self._cycle_s, moved_ml, demand.total_ml, self._volume_ml
            )
            self.rates.append(self._last.dilution_per_s * self.experiment.seconds_per_unit)
            self.troubles.append(demand.trouble)
            self._grow()
        return self

    def restart(self) -> None:
        """As after a crash: a new profile, with only what the old one saved."""
        saved = json.dumps(self.profile.snapshot(), allow_nan=False)
        self.profile = Profile(self.experiment, lambda *event: self.events.append(event[-1]))
        self.profile.restore(json.loads(saved))

    def truth(self, state: str, since: float = 0.0) -> Array:
        """The true state, several times in each cycle, from a time in the model's unit on."""
        first = round(since * self.experiment.seconds_per_unit / self._cycle_s * _LOOKS)
        return np.concatenate(self._path)[first:, list(self.plant.states).index(state)]

    def _sense(self) -> ProcessValues:
        experiment, last, unit_s = self.experiment, self._last, self.experiment.seconds_per_unit
        true = dict(zip(self.plant.states, self._path[-1][-1].tolist(), strict=True))
        readings = {name: true[name] + self._error(true[name], n) for name, n in experiment.noise.items()}
        inputs = model_inputs(experiment, last, readings)
        every = round((experiment.file.timing.estimate_every_s or self._cycle_s) / self._cycle_s)
        for name, observer in self._observers.items():
            observer.hold(last.start_s / unit_s, inputs)
            if len(self.rates) % every == 0:
                fields: dict[str, Any] = vars(observer.update(Sample(last.end_s / unit_s, readings)))
                self._estimates[name] = cast(EstimateStatus, fields | {"time_s": last.end_s})
        self.history.append(dict(self._estimates))
        usable = {n: e for n, e in self._estimates.items() if e["status"] not in ("failed", "contradicted")}
        return ProcessValues(
            last.end_s, self._volume_ml, self._fed_ml, last.dilution_per_s, inputs, readings, usable
        )

    def _error(self, value: float, noise: Noise) -> float:
        if noise.bound:
            return self.rng.uniform(-noise.bound, noise.bound)
        return self.rng.normal(0, max(noise.relative * value, noise.floor))

    def _grow(self) -> None:
        plant, last, unit_s = self.plant, self._last, self.experiment.seconds_per_unit
        values = {name: entry.value.mid for name, entry in (*plant.parameters.items(), *plant.inputs.items())}  # type: ignore[attr-defined]
        values |= model_inputs(self.experiment, last, {})
        values |= self.hidden(last.start_s / unit_s, values)
        u, p = [values[name] for name in plant.inputs], [values[name] for name in plant.parameters]
        times = np.linspace(last.start_s, last.end_s, _LOOKS + 1) / unit_s
        path = odeint(
            lambda x, _: self._derivatives(x.tolist(), u, p),
            self._path[-1][-1],
            times,
            rtol=1e-8,
            atol=1e-10,
            mxstep=10**5,
        )
        self._path.append(path[1:])
