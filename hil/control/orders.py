"""What the controller does for each of an operator's commands."""

import sqlite3
from collections.abc import Callable, Mapping
from typing import Any

from hil.control.controller import Controller
from hil.errors import HilError, InputError


class Orders:
    """`extra` holds the commands that only this run's surroundings can carry out."""

    def __init__(self, controller: Controller, extra: Mapping[str, Callable[..., str]]) -> None:
        self._controller = controller
        self._handlers: dict[str, Callable[..., str]] = {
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

    def _rewind(self) -> str:
        try:
            self._controller.stock.withdraw(self._controller.journal.withdrawn_ml())
        except sqlite3.Error as error:
            raise HilError(f"the lab samples cannot be read: {error}") from error
        self._controller.supervisor.notify()
        return "the observers are taking the lab samples in"
