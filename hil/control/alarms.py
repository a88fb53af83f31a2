"""Alarms latch until they are both over and acknowledged, and never come in floods."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from hil.errors import InputError, suggest
from hil.experiment.safety import Action
from hil.record.entries import EventKind, Severity

Log = Callable[[EventKind, Severity, str, str], None]

REPEAT_AFTER_S = 3600.0


@dataclass(frozen=True)
class Condition:
    """Something that is wrong just now, and what to do about it: to these `outputs`, or else to the feed."""

    key: str
    message: str
    action: Action = "warn"
    critical: bool = False
    outputs: tuple[str, ...] = ()

    @property
    def severity(self) -> Severity:
        return "critical" if self.critical or self.action != "warn" else "warning"


@dataclass
class Alarm:
    key: str
    severity: Severity
    message: str
    time_s: float
    active: bool = True
    acknowledged: bool = False


@dataclass
class Alarms:
    listed: dict[str, Alarm] = field(default_factory=dict)
    announced_s: dict[str, float] = field(default_factory=dict)
    awaiting: list[str] = field(default_factory=list)  # those whose end is to be announced

    @property
    def active(self) -> set[str]:
        return {key for key, alarm in self.listed.items() if alarm.active}

    def update(self, conditions: Iterable[Condition], time_s: float, log: Log, among: str = "") -> None:
        """Raise these, and clear all others whose keys start with `among`."""
        present = {condition.key: condition for condition in conditions}
        for key in sorted(key for key in self.active - present.keys() if key.startswith(among)):
            self.listed[key].active = False
            if key in self.awaiting:
                self.awaiting.remove(key)
                log("cleared", "info", key, f"over: {self.listed[key].message}")
        for condition in present.values():
            self.sound(condition, time_s, log)
        self._drop_settled()

    def sound(self, condition: Condition, time_s: float, log: Log) -> None:
        key, known = condition.key, self.listed.get(condition.key)
        worse = known is not None and (known.severity, condition.severity) == ("warning", "critical")
        if known is None or not known.active or worse:
            known = self.listed[key] = Alarm(key, condition.severity, "", time_s)
        known.message = condition.message
        # One that comes and goes is told once an hour, and again if it is there when the hour is up.
        quiet = time_s - self.announced_s.get(key, -REPEAT_AFTER_S) < REPEAT_AFTER_S
        if worse or not (quiet or key in self.awaiting):
            self.announced_s[key] = time_s
            self.awaiting = sorted({*self.awaiting, key})
            log("alarm", condition.severity, key, condition.message)

    def acknowledge(self, key: str | None) -> list[str]:
        """One alarm, or all of them."""
        if key is not None and key not in self.listed:
            raise InputError(f'there is no alarm "{key}"; {suggest(key, self.listed)}')
        keys = list(self.listed) if key is None else [key]
        for each in keys:
            self.listed[each].acknowledged = True
        self._drop_settled()
        return keys

    def _drop_settled(self) -> None:
        self.listed = {
            key: alarm for key, alarm in self.listed.items() if alarm.active or not alarm.acknowledged
        }
