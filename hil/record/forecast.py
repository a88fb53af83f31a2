"""A short look ahead from each observer's latest estimate, which the worker leaves in `forecast.json`.

The dilution rate follows the profile, or else stays at what is requested. Other inputs stay as they are.
It is only ever drawn: nothing is decided by it, and it is no part of the record.
"""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, TypedDict

from hil.errors import HilError
from hil.record.directory import FORMAT, RunDirectory, write_atomically
from hil.record.history import reading
from hil.record.status import EstimateStatus, Manifest, Status

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment
    from observers import Simulator

_NAME = "forecast.json"
_STEPS = 24
_SHARE_OF_RUN = 0.15
_REST = 50  # times as long as the last one took, so that forecasts never slow a run


class Forecast(TypedDict):
    times_s: list[float]
    values: dict[str, list[float]]


def plan_ahead(manifest: Manifest, status: Status) -> list[tuple[float, float]]:
    """Run times and dilution rates from now on, joined by lines, for as long as they are known."""
    now_s, profile = status["time_s"], status["profile"]
    points = [(now_s, status["requested_dilution"])]
    if status["state"] == "running" and not profile["override"]:
        for profile_s, rate in manifest["plan"]:
            if profile_s > profile["elapsed_s"]:
                if rate is None:
                    break
                points.append((now_s + profile_s - profile["elapsed_s"], rate))
    return points


def _premise(status: Status) -> list[str]:
    return [status["state"], status["profile"]["override"]]


def read_forecasts(run: RunDirectory, status: Status) -> dict[str, Forecast]:
    """By observer. There are none once a pause, an override or the run's end has overtaken them."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads((run.path / _NAME).read_bytes())
        if content["format"] == FORMAT and content["premise"] == _premise(status):
            return dict(content["observers"])
    return {}


class Forecaster:
    def __init__(self, run: RunDirectory, experiment: "Experiment") -> None:
        self._run, self._experiment = run, experiment
        self._simulator: Simulator | None = None
        self._due = 0.0

    def update(self, estimates: Mapping[str, EstimateStatus]) -> None:
        """Call with each new set of estimates. It does nothing while it rests, and never raises."""
        if (began := time.monotonic()) < self._due or not estimates or self._experiment.model is None:
            return
        with suppress(HilError, OSError):
            manifest, status = self._run.manifest(), self._run.status()
            with reading(self._run.database) as history:
                inputs = history.latest_inputs()
            forecasts = {}
            for name, estimate in estimates.items():
                with suppress(ArithmeticError, KeyError):  # it cannot be integrated, or lacks a state
                    if estimate["status"] not in ("failed", "contradicted"):
                        forecasts[name] = self._forecast(estimate, inputs, plan_ahead(manifest, status))
            content = {"format": FORMAT, "premise": _premise(status), "observers": forecasts}
            write_atomically(self._run.path / _NAME, json.dumps(content).encode())
        self._due = time.monotonic() + min(_REST * (time.monotonic() - began), 10.0)

    def _forecast(
        self, estimate: EstimateStatus, held: Mapping[str, float], plan: list[tuple[float, float]]
    ) -> Forecast:
        import numpy as np

        from hil.units import factor
        from observers import Simulator

        experiment, values, start_s = self._experiment, estimate["values"], estimate["time_s"]
        model, timing = experiment.require_model(), experiment.file.timing
        initial = {symbol: values[symbol] for symbol in model.states}
        self._simulator = self._simulator or Simulator(model, vary=list(model.parameters))
        ahead_s = max(_SHARE_OF_RUN * start_s, 2 * (timing.estimate_every_s or timing.cycle_s))
        times_s = np.linspace(start_s, start_s + ahead_s, _STEPS + 1)
        rates = np.interp(times_s + ahead_s / _STEPS / 2, [t for t, _ in plan], [r for _, r in plan])
        inputs = {symbol: np.full_like(times_s, held[symbol]) for symbol in model.inputs if symbol in held}
        for symbol, declared in model.inputs.items():
            if declared.role == "dilution" and symbol in held:
                inputs[symbol] = rates * factor(f"1/{model.time_unit}", declared.unit)
        parameters = {symbol: values[symbol] for symbol in model.parameters if symbol in values}
        times = times_s / model.seconds_per_unit
        path = self._simulator.run(times, initial=initial, parameters=parameters, inputs=inputs).values
        finite = {symbol: column.tolist() for symbol, column in path.items() if np.isfinite(column).all()}
        return Forecast(times_s=times_s.tolist(), values=finite)
