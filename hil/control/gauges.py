"""Holds the books against the balances and level sensors, where there are any."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from hil.control.alarms import Condition, Log
from hil.control.dosing import Dosing
from hil.control.inventory import Inventory
from hil.control.sensors import Sensors
from hil.experiment.schema import Experiment

# The books follow the vessel's sensor slowly, so that neither its noise nor a hand on the balance
# makes the harvest pump drain the culture. The limits heed its every reading.
_FOLLOW_SHARE = 0.2
_FOLLOW_MOST_OF_VOLUME = 0.005
# A pump cannot give a weighed flow outside these multiples of its command: someone handled the bottle.
_POSSIBLE_RATIOS = (-0.25, 3.0)
_CORRECTIONS = (0.5, 2.0)


@dataclass
class _Scale:
    """The balance under one bottle."""

    zero_ml: float | None = None  # what is left, less the reading
    mark_ml: float | None = None  # what was left when the present comparison began
    commanded_ml: float = 0.0  # since then
    ratio: float = 1.0  # weighed to commanded, at the last comparison


class Gauges:
    def __init__(self, experiment: Experiment, sensors: Sensors, stock: Inventory, dosing: Dosing, log: Log):
        self._sensors, self._stock, self._dosing, self._log = sensors, stock, dosing, log
        self._safety = experiment.file.safety
        self._vessel_zero_ml: float | None = None
        self._scales = {name: _Scale() for name, bottle in stock.bottles.items() if bottle.sensor}

    def weigh(self, moved_ml: Mapping[str, float]) -> None:
        """Call once the liquid moved since the last cycle is booked and this cycle's readings are in."""
        for name, scale in self._scales.items():
            scale.commanded_ml += moved_ml[name]
            if (reading_ml := self._read(self._stock.bottles[name].sensor)) is not None:
                self._weigh_bottle(
                    name, scale, -reading_ml if name in self._stock.harvest_pumps else reading_ml
                )
        self._weigh_vessel(moved_ml)

    def tare(self, name: str) -> None:
        """The books have just been set right for this bottle or the vessel."""
        if name in self._scales:
            self._scales[name] = _Scale()
        elif name not in self._stock.bottles:
            self._vessel_zero_ml = self._stock.gauged_ml = None
            self._forget_doubts()

    def _read(self, sensor: str | None) -> float | None:
        if sensor is None or (value := self._sensors.fresh.get(sensor)) is None:
            return None
        return value * self._safety.ml_per(self._sensors.units[sensor])

    def _weigh_vessel(self, moved_ml: Mapping[str, float]) -> None:
        stock = self._stock
        if (reading_ml := self._read(stock.vessel.sensor)) is None:
            if stock.gauged_ml is None or stock.vessel.sensor in self._sensors.at_fault:
                stock.gauged_ml = None
            else:  # for a missed reading or two, assume the worst: that nothing was harvested
                stock.gauged_ml += sum(moved_ml[pump] for pump in stock.feed_pumps)
            return
        if self._vessel_zero_ml is None:
            self._vessel_zero_ml = stock.volume_ml - reading_ml
        stock.gauged_ml = reading_ml + (self._vessel_zero_ml if stock.vessel.tare else 0.0)
        most_ml = _FOLLOW_MOST_OF_VOLUME * stock.volume_ml + sum(moved_ml.values())
        stock.volume_ml += min(max(_FOLLOW_SHARE * (stock.gauged_ml - stock.volume_ml), -most_ml), most_ml)
        self._forget_doubts()

    def _forget_doubts(self) -> None:
        for account in self._dosing.accounts.values():
            account.doubt_ml = 0.0

    def _weigh_bottle(self, name: str, scale: _Scale, reading_ml: float) -> None:
        stock, bottle = self._stock, self._stock.bottles[name]
        if scale.zero_ml is None:
            scale.zero_ml = stock.left_ml[name] - reading_ml
        left_ml = stock.left_ml[name] = scale.zero_ml + reading_ml
        if scale.mark_ml is not None:
            if scale.commanded_ml < bottle.weigh_over_ml:
                return
            ratio = (scale.mark_ml - left_ml) / scale.commanded_ml
            if _POSSIBLE_RATIOS[0] <= ratio <= _POSSIBLE_RATIOS[1]:
                scale.ratio = ratio
                self._learn(name, ratio, scale.commanded_ml)
        scale.mark_ml, scale.commanded_ml = left_ml, 0.0

    def _learn(self, name: str, ratio: float, commanded_ml: float) -> None:
        stock, corrections = self._stock, self._dosing.corrections
        if stock.gauged_ml is None:
            stock.volume_ml += (ratio - 1) * commanded_ml * (1 if name in stock.feed_pumps else -1)
        # A dip tube's flow is set by the feed, so its bottle says nothing of its pump.
        correctable = name in stock.feed_pumps or stock.vessel.harvest == "matched"
        corrected = corrections[name] * ratio
        if (
            stock.bottles[name].correct_flow
            and correctable
            and _CORRECTIONS[0] <= corrected <= _CORRECTIONS[1]
        ):
            corrections[name] = corrected
            if abs(ratio - 1) > 0.02:
                self._log(
                    "device", "info", name, f"{name} now counts as giving {corrected:.0%} of its calibration"
                )

    def conditions(self, active: set[str]) -> Iterator[Condition]:
        for name, scale in self._scales.items():
            bottle, key = self._stock.bottles[name], f"flow:{name}"
            if abs(scale.ratio - 1) > bottle.flow_tolerance * (0.5 if key in active else 1):
                cure = "look for worn tubing, a blocked line or a dry bottle"
                message = f"{name} gives {max(0, scale.ratio):.0%} of its commanded flow by weight; {cure}"
                yield Condition(key, message, bottle.on_flow_error)

    def retry(self) -> None:
        """A paused pump can never prove itself, so an operator's resume gives it a fresh start."""
        for scale in self._scales.values():
            scale.ratio, scale.mark_ml = 1.0, None

    def snapshot(self) -> dict[str, Any]:
        scales = {name: asdict(scale) for name, scale in self._scales.items()}
        return {"vessel_zero_ml": self._vessel_zero_ml, "scales": scales}

    def restore(self, state: dict[str, Any]) -> None:
        self._vessel_zero_ml = state["vessel_zero_ml"]
        self._scales |= {
            name: _Scale(**saved) for name, saved in state["scales"].items() if name in self._scales
        }
