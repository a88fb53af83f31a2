"""The model's inputs from one cycle to the next, from what the pumps really delivered."""

from collections.abc import Mapping
from dataclasses import dataclass

from hil.experiment.schema import Experiment
from hil.units import factor


@dataclass(frozen=True)
class Throughput:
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


def model_inputs(
    experiment: Experiment, throughput: Throughput, measured: Mapping[str, float]
) -> dict[str, float]:
    """`measured` is what the sensors read and the outputs gave at its start. Constant inputs are left out.

    The model's flow is all that came in. An additive brings only what its own `medium` says.
    """
    if (model := experiment.model) is None:
        return {}
    file, inputs = experiment.file, experiment.scheduled_inputs(throughput.start_s, throughput.end_s)
    in_ml = {name: throughput.moved_ml.get(name, 0.0) for name in experiment.inflows}
    total_ml, has_additives = sum(in_ml.values()), len(in_ml) > len(experiment.feed_pumps)
    by_role = {
        "dilution": (throughput.per_s(total_ml) / throughput.mean_volume_ml if total_ml else 0.0, "1/s"),
        "feed_flow": (throughput.per_s(total_ml), "mL/s"),
        "volume": (throughput.mean_volume_ml, "mL"),
    }
    for symbol, declared in model.inputs.items():
        if symbol in file.outputs or (symbol in file.sensors and file.sensors[symbol].live):
            inputs |= {symbol: measured[symbol]} if symbol in measured else {}
        elif declared.role and (in_ml or (declared.role == "volume" and file.vessel)):
            value, unit = by_role[declared.role]
            inputs[symbol] = value * factor(unit, declared.unit)
        elif total_ml and (
            any(symbol in file.pumps[name].medium for name in in_ml)
            or (has_additives and symbol in experiment.dissolved)
        ):
            usual = inputs.get(symbol, declared.value.mid)
            inputs[symbol] = (
                sum(ml * experiment.in_bottle(name, symbol, usual) for name, ml in in_ml.items()) / total_ml
            )
    return inputs
