"""Which pump adds to the vessel, which draws from it, and from which bottle."""

from collections.abc import Mapping
from dataclasses import dataclass

from hil.experiment.safety import BottleSection, VesselSection
from hil.experiment.schema import Experiment

_LEAST_MEMORY_S = 3600.0
_NO_VESSEL = VesselSection.model_validate({"volume": "1 L"})


@dataclass(frozen=True)
class Plumbing:
    """`signs` is 1 for each pump that adds to the vessel, and -1 for each that draws from it."""

    vessel: VesselSection
    bottles: Mapping[str, BottleSection]
    signs: Mapping[str, int]
    feed: tuple[str, ...]
    harvest: tuple[str, ...]
    memory_s: float

    @classmethod
    def of(cls, experiment: Experiment) -> "Plumbing":
        file = experiment.file
        return cls(
            file.vessel or _NO_VESSEL,
            file.bottles,
            {name: 1 if name in experiment.inflows else -1 for name in file.pumps},
            tuple(experiment.feed_pumps),
            tuple(experiment.harvest_pumps),
            max(_LEAST_MEMORY_S, 10 * file.timing.cycle_s),
        )

    @property
    def feed_and_harvest(self) -> tuple[str, ...]:
        return *self.feed, *self.harvest

    @property
    def has_dip_tube(self) -> bool:
        return self.vessel.harvest == "dip-tube" and bool(self.harvest)

    @property
    def overdraw(self) -> float:
        """The volume that harvest pumps for each mL of liquid. A dip tube draws air for the rest."""
        return self.vessel.excess if self.has_dip_tube else 1.0

    def pumps(self, sign: int) -> tuple[str, ...]:
        return tuple(name for name, its in self.signs.items() if its == sign)
