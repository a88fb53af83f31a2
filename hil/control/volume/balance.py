"""The one balance that every liquid passes through.

It holds an interval, within which the true volume lies.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hil.control.alarms import Log
from hil.control.volume.bottle import Bottle, BottleScale
from hil.control.volume.dip_tube import DipTube
from hil.control.volume.plumbing import Plumbing
from hil.control.volume.totaliser import Totaliser
from hil.control.volume.vessel_sensor import VesselSensor

_CORRECTIONS = (0.5, 2.0)
_LOWERING_PER_S = 0.01 / 3600  # of the level


@dataclass(frozen=True)
class Volume:
    """`sure_ml` is the likeliest volume without inflow that may never have come."""

    least_ml: float
    likeliest_ml: float
    most_ml: float
    sure_ml: float

    @property
    def doubt_ml(self) -> float:
        return max(self.most_ml - self.likeliest_ml, self.likeliest_ml - self.least_ml)


@dataclass
class VolumeBalance:
    pumped_ml: float
    level_ml: float | None  # what harvest holds; none while the volume may grow
    lowered_ml: float = 0.0  # from that, to make room for doubt
    dip_tube: DipTube = field(default_factory=DipTube)
    withdrawn_ml: float = 0.0
    told_s: float | None = None  # when the operator last gave the volume
    below_ml: float = 0.0  # doubt that no balance can settle, as it dates from before the balance's zero
    above_ml: float = 0.0
    sensor: VesselSensor | None = None
    vouched_ml: float = 0.0  # by that, of what pumps that are out of reach have been counted to give
    bottles: dict[str, Bottle] = field(default_factory=dict)
    disagreements: int = 0  # cycles in a row in which the interval was wide

    @classmethod
    def start(cls, plumbing: Plumbing) -> "VolumeBalance":
        vessel = plumbing.vessel
        balance = cls(vessel.volume_ml, vessel.volume_ml, sensor=VesselSensor() if vessel.sensor else None)
        for name, section in plumbing.bottles.items():
            balance.bottles[name] = Bottle(section.volume_ml, scale=BottleScale() if section.sensor else None)
        return balance

    def volume(
        self, plumbing: Plumbing, pumps: Mapping[str, Totaliser], unverified_ml: Mapping[str, float]
    ) -> Volume:
        likeliest_ml = least_ml = most_ml = self.pumped_ml
        if sensor := self.sensor:
            opinions_ml = [self.pumped_ml, self.pumped_ml + sensor.gap_ml]
            opinions_ml += [] if sensor.reading_ml is None else [sensor.reading_ml + sensor.net_ml]
            margin_ml = min(sensor.resolution_ml(self.pumped_ml), self._headroom_ml(plumbing) / 4)
            margin_ml += sensor.zero_doubt_ml
            least_ml, most_ml = min(opinions_ml) - margin_ml - sensor.sample_ml, max(opinions_ml) + margin_ml
            likeliest_ml += sensor.followed_ml
        else:
            for name, scale in self._scales(plumbing).items():
                sign, section = plumbing.signs[name], plumbing.bottles[name]
                likeliest_ml += sign * scale.unsettled_ml
                margin_ml = min(
                    section.flow_tolerance * section.weigh_over_ml, self._headroom_ml(plumbing) / 8
                )
                open_ml = scale.unsettled_ml + scale.difference_ml - scale.missing_ml
                for difference_ml in (open_ml, scale.disputed_ml):
                    least_ml += min(0.0, sign * difference_ml) - margin_ml / 2
                    most_ml += max(0.0, sign * difference_ml) + margin_ml / 2
        sure_ml, least_ml, most_ml = likeliest_ml, least_ml - self.below_ml, most_ml + self.above_ml
        for name, pump in pumps.items():
            doubt_ml = pump.doubt_ml + (0.0 if sensor and sensor.vouches else unverified_ml[name])
            if plumbing.signs[name] > 0:
                least_ml, sure_ml = least_ml - doubt_ml, sure_ml - pump.doubt_ml
            else:
                most_ml += doubt_ml
        return Volume(
            max(0.0, min(least_ml, likeliest_ml)), likeliest_ml, max(most_ml, likeliest_ml), sure_ml
        )

    @staticmethod
    def _headroom_ml(plumbing: Plumbing) -> float:
        return plumbing.vessel.highest_ml - plumbing.vessel.volume_ml

    def _scales(self, plumbing: Plumbing) -> dict[str, BottleScale]:
        """Those that tell of the vessel.

        With a dip tube, feed that fails to come does not lower the level.
        """
        counted = (name for name in self.bottles if not (plumbing.has_dip_tube and name in plumbing.feed))
        return {name: scale for name in counted if (scale := self.bottles[name].scale)}

    def enter(
        self, plumbing: Plumbing, pumps: Mapping[str, Totaliser], start_s: float, end_s: float
    ) -> dict[str, float]:
        """Take in what the pumps have turned over in this time, and give the liquid that each has moved."""
        moved_ml = {name: pump.total_ml - pump.entered_ml for name, pump in pumps.items()}
        if plumbing.has_dip_tube:
            self.pumped_ml = self.dip_tube.enter(plumbing, pumps, moved_ml, self.pumped_ml, start_s, end_s)
        else:
            net_ml = sum(plumbing.signs[name] * (ml + pumps[name].moot_ml) for name, ml in moved_ml.items())
            self.pumped_ml = max(0.0, self.pumped_ml + net_ml)
        for pump in pumps.values():
            pump.entered_ml, pump.moot_ml, pump.taken_back_ml = pump.total_ml, 0.0, 0.0
        for name, bottle in self.bottles.items():
            bottle.count(moved_ml[name], end_s - start_s, plumbing.memory_s)
        if self.sensor:
            in_ml, out_ml = (sum(moved_ml[name] for name in plumbing.pumps(sign)) for sign in (1, -1))
            revised_ml = -sum(ml for ml in moved_ml.values() if ml < 0)
            self.sensor.count(in_ml, out_ml, revised_ml, end_s - start_s, max(self.pumped_ml, 1e-9))
        return moved_ml

    def weigh_vessel(
        self,
        plumbing: Plumbing,
        pumps: Mapping[str, Totaliser],
        reading_ml: float | None,
        unverified_ml: float,
    ) -> None:
        assert self.sensor is not None
        if reading_ml is None:
            self.sensor.vouches = False
            return
        if self.sensor.awaits_zero:
            self.rezero_vessel(plumbing, pumps, reading_ml)
            return
        self.vouched_ml = min(self.vouched_ml, unverified_ml)
        doubt_ml = unverified_ml - self.vouched_ml + sum(pump.doubt_ml for pump in pumps.values())
        self.pumped_ml += self.sensor.read(reading_ml, self.pumped_ml, doubt_ml, tare=plumbing.vessel.tare)
        if self.sensor.vouches:
            self.vouched_ml = unverified_ml
            _forget_doubts(pumps)

    def weigh_bottle(
        self, plumbing: Plumbing, name: str, pump: Totaliser, reading_ml: float, log: Log
    ) -> None:
        section, sign = plumbing.bottles[name], plumbing.signs[name]
        if scale := self.bottles[name].scale:
            scale.is_spoilt |= pump.doubt_ml > 0
            if self.sensor and self.sensor.blames_pumps:  # so a balance that stood still was right
                scale.unsettled_ml = 0.0
        if (verdict := self.bottles[name].weigh(sign * reading_ml, section)) is None:
            return
        if self.sensor is None and name in self._scales(plumbing):
            self.pumped_ml += sign * verdict.extra_ml
            if not verdict.is_taken_back:
                _forget_doubts({name: pump})
        # A dip tube's flow is set by the feed, so its bottle says nothing of its pump.
        can_learn = section.correct_flow and not (plumbing.has_dip_tube and name in plumbing.harvest)
        corrected = pump.correction * (verdict.ratio or 1.0)
        if can_learn and _CORRECTIONS[0] <= corrected <= _CORRECTIONS[1]:
            if abs(corrected / pump.correction - 1) > 0.02:
                log("device", "info", name, f"{name} now counts as giving {corrected:.0%} of its calibration")
            pump.correction = corrected

    def rezero_vessel(self, plumbing: Plumbing, pumps: Mapping[str, Totaliser], reading_ml: float) -> None:
        assert self.sensor is not None
        self.sensor.rezero(reading_ml)
        # A dip tube soon draws the doubt away, and the zero is taken again then.
        self.sensor.awaits_zero = plumbing.has_dip_tube and any(pump.doubt_ml for pump in pumps.values())
        self._keep_doubts(plumbing, pumps)

    def rezero_bottle(self, plumbing: Plumbing, name: str, pump: Totaliser, reading_ml: float) -> None:
        self.bottles[name].rezero(plumbing.signs[name] * reading_ml)
        if self.sensor is None and name in self._scales(plumbing):
            self._keep_doubts(plumbing, {name: pump})

    def _keep_doubts(self, plumbing: Plumbing, pumps: Mapping[str, Totaliser]) -> None:
        if not plumbing.has_dip_tube:  # which sets the level anew
            self.below_ml += sum(pump.doubt_ml for name, pump in pumps.items() if plumbing.signs[name] > 0)
            self.above_ml += sum(pump.doubt_ml for name, pump in pumps.items() if plumbing.signs[name] < 0)
            _forget_doubts(pumps)

    def withdraw(self, total_ml: float, drawn_s: float) -> None:
        """Enter the lab samples, which have taken this much in all. The latest was drawn at this time."""
        sample_ml, self.withdrawn_ml = total_ml - self.withdrawn_ml, total_ml
        if not sample_ml or (sample_ml > 0 and self.told_s is not None and drawn_s < self.told_s):
            return
        if self.sensor and self.sensor.reading_ml is not None:
            self.pumped_ml += self.sensor.withdraw(sample_ml)
        else:
            self.pumped_ml -= sample_ml - min(self.dip_tube.inflow_since(drawn_s), max(sample_ml, 0.0))

    def set_volume(self, volume_ml: float, pumps: Mapping[str, Totaliser]) -> None:
        """The operator has looked, which ends every doubt."""
        unseen_ml = sum(abs(pump.total_ml - pump.entered_ml) for pump in pumps.values())
        self.pumped_ml, self.sensor = volume_ml, self.sensor and self.sensor.told(volume_ml, unseen_ml)
        for dose in (pump.dose for pump in pumps.values() if pump.dose):
            dose.settled_ml = dose.counted_ml
        self.lowered_ml, self.disagreements, self.below_ml, self.above_ml = 0.0, 0, 0.0, 0.0
        _forget_doubts(pumps)
        for bottle in self.bottles.values():
            if bottle.scale:
                bottle.scale.unsettled_ml = bottle.scale.disputed_ml = bottle.scale.difference_ml = 0.0
                bottle.scale.unsettled, bottle.scale.window_ml, bottle.scale.missing_ml = 0, 0.0, 0.0
                bottle.scale.last = None

    def hold_level(
        self, plumbing: Plumbing, hold: bool, volume: Volume, feed_ml: float, span_s: float
    ) -> None:
        """Where doubt would leave the feed no room, the level gives way: slowly, as doubt may be growing."""
        self.level_ml = (self.level_ml or volume.likeliest_ml) if hold else None
        if self.level_ml is None:
            self.lowered_ml = 0.0
            return
        vessel, above_ml = plumbing.vessel, volume.most_ml - volume.sure_ml
        needed_ml = min(above_ml, above_ml + 2 * feed_ml - (vessel.highest_ml - self.level_ml))
        at_once_ml = -self.sensor.gap_ml if self.sensor else 0.0
        allowed_ml = max(at_once_ml, self.lowered_ml + _LOWERING_PER_S * self.level_ml * span_s)
        self.lowered_ml = max(0.0, min(needed_ml, allowed_ml))

    def harvest_for(self, plumbing: Plumbing, volume: Volume, inflow_ml: float) -> float:
        """What to pump out so that the vessel is at its level once this has come in.

        Inflow that may never have come is not drawn out again, since that could be the culture itself.
        """
        if self.level_ml is None:
            return 0.0
        if plumbing.has_dip_tube:
            return plumbing.overdraw * (inflow_ml + max(0.0, volume.likeliest_ml - plumbing.vessel.volume_ml))
        return max(0.0, volume.sure_ml + inflow_ml - self.level_ml + self.lowered_ml)


def _forget_doubts(pumps: Mapping[str, Totaliser]) -> None:
    for pump in pumps.values():
        pump.doubt_ml = 0.0
        if pump.dose:
            pump.dose.doubt_ml = 0.0
