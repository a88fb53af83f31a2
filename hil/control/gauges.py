"""Holds the books against the balances and level sensors, where there are any."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from hil.control.alarms import Condition, Log
from hil.control.dosing import Dosing
from hil.control.inventory import Inventory
from hil.control.sensors import Sensors
from hil.experiment.schema import Experiment
from hil.text import volume

# The books follow the vessel's sensor slowly, so that its noise does not drive the harvest pump.
_FOLLOW_SHARE = 0.2
_FOLLOW_MOST_OF_VOLUME = 0.005
# A step this much larger than all that was pumped is a hand on the balance, a new zero or a leak.
_JUMP_OF_VOLUME = 0.1
_JUMPS_UNTIL_PAUSE = 3
# A pump cannot give a weighed flow outside these multiples of its command: someone handled the bottle.
_POSSIBLE_RATIOS = (-0.25, 3.0)
_CORRECTIONS = (0.5, 2.0)


@dataclass
class _Level:
    """The sensor of the vessel."""

    zero_ml: float | None = None  # the volume, less the reading
    trusted_ml: float | None = None  # the last volume that made sense, plus the lab samples until then
    moved_ml: float = 0.0  # by all pumps since then
    jumps: int = 0  # readings in a row that made no sense
    jump_ml: float = 0.0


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
        self._level = _Level()
        self._scales = {name: _Scale() for name, bottle in stock.bottles.items() if bottle.sensor}

    def count(self, moved_ml: Mapping[str, float]) -> None:
        """Liquid has just been booked."""
        for name, scale in self._scales.items():
            scale.commanded_ml += moved_ml[name]
        self._level.moved_ml += sum(moved_ml.values())
        if self._stock.gauged_ml is not None:  # until the next reading, assume that nothing was harvested
            self._stock.gauged_ml += sum(moved_ml[pump] for pump in self._stock.feed_pumps)

    def weigh(self) -> None:
        """This cycle's readings are in."""
        for name, scale in self._scales.items():
            if (reading_ml := self._read(self._stock.bottles[name].sensor)) is not None:
                sign = -1 if name in self._stock.harvest_pumps else 1
                self._weigh_bottle(name, scale, sign * reading_ml)
        self._weigh_vessel()

    def tare(self, name: str) -> None:
        """The books have just been set right for this bottle or the vessel."""
        if name in self._scales:
            self._scales[name] = _Scale()
        elif name not in self._stock.bottles:
            self._level, self._stock.gauged_ml = _Level(), None
            self._forget_doubts()

    def _read(self, sensor: str | None) -> float | None:
        if sensor is None or (value := self._sensors.fresh.get(sensor)) is None:
            return None
        return value * self._safety.ml_per(self._sensors.units[sensor])

    def _weigh_vessel(self) -> None:
        stock, level = self._stock, self._level
        if (reading_ml := self._read(stock.vessel.sensor)) is None:
            if stock.vessel.sensor in self._sensors.at_fault:
                stock.gauged_ml = None
            return
        if level.zero_ml is None:
            level.zero_ml = stock.volume_ml - reading_ml if stock.vessel.tare else 0.0
        gauged_ml = reading_ml + level.zero_ml
        if level.trusted_ml is not None:
            level.jump_ml = gauged_ml + stock.withdrawn_ml - level.trusted_ml
            if abs(level.jump_ml) > level.moved_ml + _JUMP_OF_VOLUME * stock.volume_ml:
                level.jumps += 1
                return
        most_ml = _FOLLOW_MOST_OF_VOLUME * stock.volume_ml + level.moved_ml
        stock.volume_ml += min(max(_FOLLOW_SHARE * (gauged_ml - stock.volume_ml), -most_ml), most_ml)
        stock.gauged_ml = gauged_ml
        self._level = _Level(level.zero_ml, gauged_ml + stock.withdrawn_ml)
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
        if self._level.jumps >= _JUMPS_UNTIL_PAUSE:
            cure = "look at the vessel, then give its volume with `hil refill DIR vessel --volume`"
            message = f"the vessel's sensor jumped by {volume(self._level.jump_ml)} without pumping; {cure}"
            yield Condition("volume:jump", message, "pause")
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
        return {"level": asdict(self._level), "scales": scales}

    def restore(self, state: dict[str, Any]) -> None:
        self._level = _Level(**state["level"])
        self._scales |= {
            name: _Scale(**saved) for name, saved in state["scales"].items() if name in self._scales
        }
