"""Finding a batch in a model:    x' = mu(s) x,    s' = -mu(s) x / Y,    gas flow q = c mu(s) x.

The growth law may be any function of s and of measured inputs, such as a temperature.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from observers.arrays import Array
from observers.errors import ObserverError
from observers.model.definition import Model
from observers.model.structure.probe import Probe, listed, ratio, size
from observers.tracking.driven import Floats

_GRID = np.geomspace(1e-9, 1e9, 8001)  # of substrate, in units of its usual size


@dataclass(frozen=True)
class Batch:
    """The symbols of biomass, substrate and gas flow, the yield Y and the gas coefficient c."""

    probe: Probe
    x: str
    s: str
    gas: str
    Y: float
    c: float

    def mu(self, s: Array | float, inputs: Array | Floats | None = None) -> Array:
        """The growth rate. `inputs` has a value or a row of values for each input."""
        declared = self.probe.model.inputs
        given = {} if inputs is None else dict(zip(declared, inputs, strict=True))
        return self.probe({**given, **_no_feed(self.probe.model), self.x: 1.0, self.s: s})[self.x]

    def rising_branch(self) -> tuple[Array, Array]:
        """mu and its slope, for s from zero up to the greatest rate."""
        s = _GRID * size(self.probe.model, self.s)
        mu = np.nan_to_num(self.mu(s), posinf=0.0)
        end = max(int(mu.argmax()), 1) + 1
        return np.maximum.accumulate(mu[:end]), np.maximum(np.gradient(mu, s)[:end], 0.0)

    def is_fed(self, inputs: Floats) -> bool:
        """Whether medium is flowing in."""
        entries = zip(self.probe.model.inputs.values(), inputs, strict=True)
        return any(value > 0 for entry, value in entries if entry.role in ("dilution", "feed_flow"))


def find_batch(model: Model, sensors: Collection[str]) -> Batch:
    """Raises ObserverError with what the model or the sensors lack."""
    probe, unfed = Probe(model), _no_feed(model)
    rates = probe({**probe.points, **unfed})
    pairs = [
        (x, s, -Y)
        for x in model.states
        for s in model.states
        if (Y := ratio(rates[x], rates[s])) and Y < 0 and (rates[x] >= 0).all()
    ]
    if not pairs:
        raise ObserverError(
            f"{model.name} has no biomass that grows on a substrate at a constant yield, without decay or "
            "maintenance: x' = mu(s) x and s' = -mu(s) x / Y; use joint-mhe, which takes any model"
        )
    for x, s, Y in pairs:
        mu = probe({**unfed, x: 1.0, s: probe.points[s]})[x]
        if not ratio(rates[x], mu * probe.points[x]):
            continue
        if probe({**unfed, x: 1.0, s: 1e-12 * size(model, s)})[x] > 0.01 * mu.max():
            raise ObserverError(f"the growth of {x} must stop when {s} runs out; let its rate depend on {s}")
        for gas in sensors:
            if gas in model.outputs and (c := ratio(rates[gas], rates[x])) and c > 0:
                return Batch(probe, x, s, gas, Y, c)
        raise ObserverError(
            f"this method needs a sensor for an output that is proportional to the growth of {x}, as in "
            f'gas = "c * mu * {x}", and {listed(list(sensors))} is not; measure one, or use joint-mhe'
        )
    x, s, _ = pairs[0]
    raise ObserverError(f"the growth rate of {x} must depend on no state but {s}; use joint-mhe instead")


def _no_feed(model: Model) -> dict[str, float]:
    return {name: 0.0 for name, entry in model.inputs.items() if entry.role in ("dilution", "feed_flow")}
