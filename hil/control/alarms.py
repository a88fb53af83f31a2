"""Alarms latch until they are both over and acknowledged, and never come in floods."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from hil.errors import InputError, suggest
from hil.experiment.safety import Action
from hil.record.entries import EventKind, Severity
from hil.record.status import AlarmStatus

Log = Callable[[EventKind, Severity, str, str], None]

REPEAT_AFTER_S = 3600.0


@dataclass(frozen=True)
class Condition:
    """Something that is wrong just now, and what to do about it."""

    key: str
    message: str
    action: Action = "warn"
    critical: bool = False

    @property
    def severity(self) -> Severity:
        return "critical" if self.critical or self.action != "warn" else "warning"


class Alarms:
    def __init__(self, log: Log) -> None:
        self._log = log
        self.listed: dict[str, AlarmStatus] = {}
        self._announced_s: dict[str, float] = {}
        self._awaiting_clear: list[str] = []

    @property
    def active(self) -> set[str]:
        return {key for key, alarm in self.listed.items() if alarm["active"]}

    def update(self, conditions: Iterable[Condition], time_s: float, among: str = "") -> None:
        """Raise these, and clear all others whose keys start with `among`."""
        present = {condition.key: condition for condition in conditions}
        for key in sorted(key for key in self.active - present.keys() if key.startswith(among)):
            self.listed[key]["active"] = False
            if key in self._awaiting_clear:
                self._awaiting_clear.remove(key)
                self._log("cleared", "info", key, f"over: {self.listed[key]['message']}")
        for condition in present.values():
            self.sound(condition, time_s)
        self._drop_settled()

    def sound(self, condition: Condition, time_s: float) -> None:
        key, known = condition.key, self.listed.get(condition.key)
        worse = known is not None and (known["severity"], condition.severity) == ("warning", "critical")
        if known is None or not known["active"] or worse:
            known = self.listed[key] = AlarmStatus(
                key=key,
                severity=condition.severity,
                message="",
                time_s=time_s,
                active=True,
                acknowledged=False,
            )
        known["message"] = condition.message
        # One that comes and goes is told once an hour, and again if it is there when the hour is up.
        quiet = time_s - self._announced_s.get(key, -REPEAT_AFTER_S) < REPEAT_AFTER_S
        if worse or not (quiet or key in self._awaiting_clear):
            self._announced_s[key] = time_s
            self._awaiting_clear = sorted({*self._awaiting_clear, key})
            self._log("alarm", condition.severity, key, condition.message)

    def acknowledge(self, key: str | None) -> list[str]:
        """One alarm, or all of them."""
        if key is not None and key not in self.listed:
            raise InputError(f'there is no alarm "{key}"; {suggest(key, self.listed)}')
        keys = list(self.listed) if key is None else [key]
        for each in keys:
            self.listed[each]["acknowledged"] = True
        self._drop_settled()
        return keys

    def _drop_settled(self) -> None:
        self.listed = {key: a for key, a in self.listed.items() if a["active"] or not a["acknowledged"]}

    def snapshot(self) -> dict[str, Any]:
        return {"listed": self.listed, "announced_s": self._announced_s, "awaiting": self._awaiting_clear}

    def restore(self, state: dict[str, Any]) -> None:
        self.listed, self._announced_s = state["listed"], state["announced_s"]
        self._awaiting_clear = state["awaiting"]
