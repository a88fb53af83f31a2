"""The model's inputs over a stretch of time, from what the pumps really delivered."""

from collections.abc import Mapping
from dataclasses import dataclass

from hil.experiment.schema import Experiment
from hil.units import factor


@dataclass(frozen=True)
class Stretch:
    """From one cycle to the next."""

    start_s: float
    end_s: float
    moved_ml: Mapping[str, float]  # by pump
    fed_ml: float
    mean_volume_ml: float

    def per_s(self, amount: float) -> float:
        return amount / (self.end_s - self.start_s) if self.end_s > self.start_s else 0.0

    @property
    def dilution_per_s(self) -> float:
        return self.per_s(self.fed_ml) / self.mean_volume_ml if self.fed_ml else 0.0


def model_inputs(experiment: Experiment, stretch: Stretch, measured: Mapping[str, float]) -> dict[str, float]:
    """`measured` is what the sensors read at the start of the stretch. Constant inputs are left out."""
    if (model := experiment.model) is None:
        return {}
    inputs = experiment.scheduled_inputs(stretch.start_s, stretch.end_s)
    by_role = {
        "dilution": (stretch.dilution_per_s, "1/s"),
        "feed_flow": (stretch.per_s(stretch.fed_ml), "mL/s"),
        "volume": (stretch.mean_volume_ml, "mL"),
    }
    media = {name: experiment.file.pumps[name].medium for name in experiment.feed_pumps}
    for symbol, declared in model.inputs.items():
        if symbol in experiment.file.sensors and experiment.file.sensors[symbol].live:
            inputs |= {symbol: measured[symbol]} if symbol in measured else {}
        elif declared.role and (media or (declared.role == "volume" and experiment.file.vessel)):
            value, unit = by_role[declared.role]
            inputs[symbol] = value * factor(unit, declared.unit)
        elif stretch.fed_ml and any(symbol in medium for medium in media.values()):
            usual = inputs.get(symbol, declared.value.mid)
            amount = sum(stretch.moved_ml[name] * medium.get(symbol, usual) for name, medium in media.items())
            inputs[symbol] = amount / stretch.fed_ml
    return inputs
