"""How much liquid is in the vessel and in each bottle, by bookkeeping."""

import math
from collections.abc import Mapping
from typing import Any

from hil.control.limiter import Ceiling
from hil.errors import InputError, suggest
from hil.experiment.safety import VesselSection
from hil.experiment.schema import Experiment

_LEAST_MEMORY_S = 3600.0
_YEAR_S = 365 * 86400
_NO_VESSEL = VesselSection.model_validate({"volume": "1 L"})


class Inventory:
    def __init__(self, experiment: Experiment) -> None:
        self.vessel, self.bottles = experiment.file.vessel or _NO_VESSEL, experiment.file.bottles
        self.feed_pumps, self.harvest_pumps = tuple(experiment.feed_pumps), tuple(experiment.harvest_pumps)
        self.volume_ml = self.vessel.volume_ml
        self.level_ml: float | None = self.volume_ml  # what harvest holds; none while the volume may grow
        self.gauged_ml: float | None = None  # what a sensor makes the volume in this cycle
        self.withdrawn_ml = 0.0
        self.left_ml = {name: bottle.volume_ml for name, bottle in self.bottles.items()}
        # Of each bottle, the volume used and the time that took, with the older part fading away.
        self._usage = dict.fromkeys(self.bottles, (0.0, 0.0))
        self._memory_s = max(_LEAST_MEMORY_S, 10 * experiment.file.timing.cycle_s)

    @property
    def overdraw(self) -> float:
        """The volume that harvest pumps for each mL of liquid. A dip tube draws air for the rest."""
        return self.vessel.excess if self.vessel.harvest == "dip-tube" else 1.0

    def book(self, pumped_ml: Mapping[str, float], span_s: float) -> dict[str, float]:
        """Enter what the pumps have turned over, and give the liquid that each has moved."""
        self.volume_ml += sum(pumped_ml[pump] for pump in self.feed_pumps)
        drawn_ml = sum(pumped_ml[pump] for pump in self.harvest_pumps)
        above_intake_ml = self.volume_ml - (self.vessel.volume_ml if self.vessel.harvest == "dip-tube" else 0)
        liquid_ml = min(drawn_ml, max(0.0, above_intake_ml))
        self.volume_ml -= liquid_ml
        moved_ml = dict(pumped_ml)
        if drawn_ml:
            moved_ml |= {pump: pumped_ml[pump] * liquid_ml / drawn_ml for pump in self.harvest_pumps}
        kept = math.exp(-span_s / self._memory_s)
        for name, (used_ml, over_s) in self._usage.items():
            self.left_ml[name] -= moved_ml[name]
            self._usage[name] = kept * used_ml + moved_ml[name], kept * over_s + span_s
        return moved_ml

    def withdraw(self, total_ml: float) -> None:
        """Book the lab samples, which have taken this much in all."""
        self.volume_ml -= total_ml - self.withdrawn_ml
        self.withdrawn_ml = total_ml

    def refill(self, name: str, volume_ml: float | None) -> float:
        """The operator's word on a bottle, or on the vessel."""
        if name == "vessel" and name not in self.bottles:
            if volume_ml is None:
                raise InputError('say what the vessel holds, as in --volume "1.8 L"')
            self.volume_ml = volume_ml
            return self.volume_ml
        if name not in self.bottles:
            raise InputError(f'there is no bottle "{name}"; {suggest(name, [*self.bottles, "vessel"])}')
        self.left_ml[name] = self.bottles[name].volume_ml if volume_ml is None else volume_ml
        return self.left_ml[name]

    def hold_level(self, hold: bool) -> None:
        self.level_ml = (self.level_ml or self.volume_ml) if hold else None

    def harvest_for(self, feed_ml: float, doubtful_ml: float) -> float:
        """What to pump out so that the vessel is at its level once this feed is in.

        Feed that may never have come is not drawn out again, since that could be the culture itself.
        """
        if self.level_ml is None:
            return 0.0
        if self.vessel.harvest == "dip-tube":
            return self.overdraw * (feed_ml + max(0.0, self.volume_ml - self.vessel.volume_ml))
        return max(0.0, self.volume_ml - doubtful_ml + feed_ml - self.level_ml)

    def usable_ml(self, pump: str) -> float:
        return self.left_ml[pump] - self.bottles[pump].reserve_ml

    def time_left_s(self, pump: str) -> float | None:
        """Until a bottle is used up at its recent flow. None if that is more than a year."""
        used_ml, over_s = self._usage[pump]
        left_s = max(0.0, self.usable_ml(pump)) * over_s / used_ml if used_ml > 1e-9 else math.inf
        return left_s if left_s < _YEAR_S else None

    def room_ml(self, harvest_doubt_ml: float) -> float:
        """What may be fed even if this cycle's harvest fails, and so did every doubtful one."""
        if self.gauged_ml is not None:
            return self.vessel.highest_ml - max(self.gauged_ml, self.volume_ml)
        return self.vessel.highest_ml - self.volume_ml - harvest_doubt_ml

    def depth_ml(self, feed_doubt_ml: float) -> float:
        """What may be harvested even if this cycle's feed fails, and so did every doubtful one."""
        if self.gauged_ml is not None:
            return min(self.gauged_ml, self.volume_ml) - self.vessel.lowest_ml
        return self.volume_ml - feed_doubt_ml - self.vessel.lowest_ml

    def bottle_ceilings(self) -> list[Ceiling]:
        return [
            Ceiling((pump,), self.usable_ml(pump) * self.overdraw, f"the bottle of {pump} is full")
            if pump in self.harvest_pumps
            else Ceiling((pump,), self.usable_ml(pump), f"the bottle of {pump} is empty")
            for pump in self.bottles
        ]

    def snapshot(self) -> dict[str, Any]:
        books = {name: getattr(self, name) for name in ("volume_ml", "level_ml", "withdrawn_ml", "left_ml")}
        return books | {"usage": self._usage}

    def restore(self, state: dict[str, Any]) -> None:
        self.volume_ml, self.level_ml = state["volume_ml"], state["level_ml"]
        self.withdrawn_ml = state["withdrawn_ml"]
        self._usage = {name: state["usage"].get(name, unused) for name, unused in self._usage.items()}
        self.left_ml = {name: state["left_ml"].get(name, fresh_ml) for name, fresh_ml in self.left_ml.items()}
