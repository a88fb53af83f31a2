"""A harvest tube that ends at the surface. It draws liquid while there is any above it, and otherwise air."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hil.control.volume.plumbing import Plumbing
from hil.control.volume.totaliser import Totaliser

_REMEMBERED_INFLOWS = 50
_LEAST_INFLOW = 0.005  # of the volume; smaller ones are remembered together


@dataclass
class DipTube:
    air_ml: float = 0.0  # since it last drew liquid
    inflows: list[tuple[float, float, float]] = field(default_factory=list)  # from, until, and the volume

    def enter(
        self,
        plumbing: Plumbing,
        pumps: Mapping[str, Totaliser],
        moved_ml: dict[str, float],
        volume_ml: float,
        start_s: float,
        end_s: float,
    ) -> float:
        """Gives the new volume, and takes the air out of `moved_ml`.

        A dose that turns out smaller than was entered leaves the air, and the tube's level, as they were.
        """
        level_ml, inflows = plumbing.vessel.volume_ml, plumbing.pumps(1)
        for name in plumbing.harvest:
            air_ml = min(self.air_ml, pumps[name].taken_back_ml)
            self.air_ml, moved_ml[name] = self.air_ml - air_ml, moved_ml[name] + air_ml
        if volume_ml > level_ml - 1e-6:
            volume_ml = max(volume_ml, level_ml + sum(pumps[name].taken_back_ml for name in inflows))
        self._remember(start_s, end_s, sum(moved_ml[name] for name in inflows), _LEAST_INFLOW * level_ml)
        volume_ml += sum(plumbing.signs[n] * ml for n, ml in moved_ml.items() if n not in plumbing.harvest)
        if not (drawn_ml := sum(moved_ml[name] for name in plumbing.harvest)):
            return volume_ml
        liquid_ml = min(drawn_ml, max(0.0, volume_ml - level_ml - _late_ml(plumbing, pumps)))
        self.air_ml = drawn_ml - liquid_ml + (0.0 if liquid_ml else self.air_ml)
        moved_ml |= {name: moved_ml[name] * liquid_ml / drawn_ml for name in plumbing.harvest}
        _draw_doubt(plumbing, pumps, drawn_ml - liquid_ml)
        return volume_ml - liquid_ml

    def inflow_since(self, time_s: float) -> float:
        """Which has been making good a sample that was drawn then."""
        return sum(
            ml * min(1.0, (until_s - time_s) / max(until_s - from_s, 1e-9))
            for from_s, until_s, ml in self.inflows
            if until_s > time_s
        )

    def _remember(self, from_s: float, until_s: float, ml: float, least_ml: float) -> None:
        if not ml:
            return
        if self.inflows and self.inflows[-1][2] < least_ml:
            from_s, _, before_ml = self.inflows.pop()
            ml += before_ml
        self.inflows = [*self.inflows[1 - _REMEMBERED_INFLOWS :], (from_s, until_s, ml)]


def _late_ml(plumbing: Plumbing, pumps: Mapping[str, Totaliser]) -> float:
    """What has come in since the harvest came to rest, and so still stands above the tube."""
    harvests = [dose for name in plumbing.harvest if (dose := pumps[name].dose)]
    inflows = [dose for name in plumbing.pumps(1) if (dose := pumps[name].dose)]
    rested_s = max((dose.counted_until_s for dose in harvests), default=0.0)
    return sum(max(0.0, dose.counted_ml - dose.ml_by(rested_s)) for dose in inflows)


def _draw_doubt(plumbing: Plumbing, pumps: Mapping[str, Totaliser], air_ml: float) -> None:
    """A tube that draws air has drawn whatever an earlier doubtful dose left above it."""
    for pump in (pumps[name] for name in plumbing.harvest):
        if pump.dose and pump.dose.record.outcome == "confirmed" and not pump.dose.doubt_ml:
            pump.doubt_ml, air_ml = max(0.0, pump.doubt_ml - air_ml), max(0.0, air_ml - pump.doubt_ml)
            for feed in plumbing.feed:
                pumps[feed].doubt_ml = max(0.0, pumps[feed].doubt_ml - air_ml)
