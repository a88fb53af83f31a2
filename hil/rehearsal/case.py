"""A run as the rules of the invariants see it."""

from hil.experiment.steps import Step
from hil.record.status import Status
from hil.rehearsal import demand
from hil.rehearsal.circumstances import Circumstances
from hil.rehearsal.evidence import Evidence, Frame

Finding = tuple[float, str]
"""When a rule was broken, and how."""


def alarms(status: Status | None) -> list[str]:
    """The keys of those in force. A forecast tells of nothing that has gone wrong."""
    listed = status["alarms"] if status else []
    return [each["key"] for each in listed if each["active"] and not each["key"].startswith("forecast")]


class Case(Circumstances):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self.evidence, self.cycles, self.spans = evidence, evidence.cycles, demand.spans(evidence)
        self.start_ml = self.file.vessel.volume_ml if self.file.vessel else 1000.0
        self.drop_ml = 0.002 * self.start_ml  # what is lost in rounding doses
        self._visits: dict[int, list[Step]] = {}

    def has_alarmed(self, start_s: float, end_s: float) -> bool:
        """Whether one was raised, or was in force, between these times."""
        events = (each for each in self.evidence.events if start_s <= each.time_s <= end_s)
        return any(each.kind == "alarm" and not each.source.startswith("forecast") for each in events) or any(
            alarms(status) for frame, status in self.cycles if start_s <= frame.time_s <= end_s
        )

    def step_of(self, frame: Frame, status: Status) -> Step | None:
        steps = self.visits(frame)
        return steps[status["profile"]["step"] - 1] if status["profile"]["step"] <= len(steps) else None

    def visits(self, frame: Frame) -> list[Step]:
        if (key := id(frame.experiment)) not in self._visits:
            self._visits[key] = demand.visits(frame.experiment.file.profile)
        return self._visits[key]

    def outages(self, since_s: float) -> list[Frame]:
        """Of the bench service, from a cycle before this time on."""
        deeds = self.deeds("kill-service", "pc-off", "power-cut")
        return [each for each in deeds if each.time_s >= since_s - self.cycle_s]

    def boluses_ml(self, pump: str, steps: int) -> float:
        """Of the first so many steps."""
        visits = self.visits(self.frames[-1])[:steps]
        return sum(step.bolus_ml or 0.0 for step in visits if pump in demand.pumps_of(self.experiment, step))
