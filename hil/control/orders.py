"""What the controller does for each of an operator's commands."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from hil.control import states
from hil.control.controller import Controller
from hil.errors import HilError, InputError
from hil.record.notes import check_note
from hil.run.stop import unstopped_message
from hil.text import volume


class Orders:
    """`extra` holds the commands that only this run's surroundings can carry out."""

    def __init__(self, controller: Controller, extra: Mapping[str, Callable[..., str]]) -> None:
        self._controller = controller
        self._handlers: dict[str, Callable[..., str]] = {
            "pause": self._pause,
            "resume": self._resume,
            "note": self._note,
            "acknowledge": self._acknowledge,
            "refill": self._refill,
            "set": controller.profile.command,
            "rewind": self._rewind,
            **extra,
        }

    def carry_out(self, name: str, arguments: dict[str, Any]) -> str:
        if name not in self._handlers:
            raise InputError(f'this run has no command "{name}"')
        answer = self._handlers[name](**arguments)
        if name not in ("pause", "resume", "note", "rewind"):  # those make their own entries
            self._controller.log("operator", "info", name, answer)
        self._controller.commit(at_once=True)
        return answer

    def _pause(self) -> str:
        self._controller.position.paused_by_operator = True
        self._controller.change("pause", "paused by the operator")
        if unstopped := self._controller.dosing.unstopped:
            raise HilError("\n".join(unstopped_message(pump, why) for pump, why in unstopped.items()))
        return "paused: the pumps are stopped, and recording goes on"

    def _resume(self) -> str:
        controller = self._controller
        states.after(controller.state, "resume")
        controller.position.paused_by_operator = False
        controller.gauges.retry()
        if controller.interlock and not controller.interlock.key.startswith("flow:"):
            controller.change("pause", controller.interlock.message)
            return f"the run goes on by itself once this is over: {controller.interlock.message}"
        controller.change("resume", "resumed by the operator")
        return "resumed: dosing goes on with the next cycle"

    def _note(self, text: str) -> str:
        self._controller.log("note", "info", "operator", check_note(text))
        return "noted"

    def _acknowledge(self, key: str | None = None) -> str:
        return f"acknowledged {', '.join(self._controller.alarms.acknowledge(key)) or 'nothing'}"

    def _refill(self, bottle: str, volume_ml: float | None = None) -> str:
        if volume_ml is not None and not (0 < volume_ml < math.inf):
            raise InputError("the volume should be above 0")
        now_ml = self._controller.stock.refill(bottle, volume_ml)
        self._controller.gauges.tare(bottle)
        holds = "has room for" if bottle in self._controller.stock.harvest_pumps else "holds"
        return f"the {'vessel' if bottle == 'vessel' else f'bottle of {bottle}'} now {holds} {volume(now_ml)}"

    def _rewind(self) -> str:
        self._controller.book_lab_samples()
        self._controller.supervisor.notify()
        return "the observers are taking the lab samples in"
