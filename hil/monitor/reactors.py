"""Where a monitor gets its view of a reactor from."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from hil.errors import HilError, InputError
from hil.record.directory import RunDirectory
from hil.record.journal import open_whole
from hil.record.status import Manifest, Status


@dataclass(frozen=True)
class View:
    """A reactor at one moment."""

    manifest: Manifest
    status: Status
    halted: Collection[str] = ()  # the pumps that were stopped after the controller died

    def out_of_contact(self, why: str) -> "View":
        status = self.status.copy()
        status["state"], status["alive"] = "faulted", True
        status["cause"] = f"the controller is silent: {why}"
        return View(self.manifest, status)


class Reactor(Protocol):
    @property
    def place(self) -> str:
        """Where it is, which tells it from others of the same name."""

    @property
    def run(self) -> RunDirectory | None:
        """Without its directory, a reactor has no history and takes no commands."""

    def look(self) -> View:
        """Never raises. A reactor that cannot be seen keeps its last numbers, marked as lost."""


def short_place(reactor: Reactor) -> str:
    return Path(reactor.place).name or reactor.place


class LocalReactor:
    def __init__(self, path: Path) -> None:
        self.place = str(path)
        self.run = open_whole(path)
        self._manifest_ns = self._stamp()
        self._view = View(self.run.manifest(), self.run.status())

    def look(self) -> View:
        try:
            stamp = self._stamp()
            manifest = self._view.manifest if stamp == self._manifest_ns else self.run.manifest()
            status = self.run.status()
            self._view = View(manifest, status, () if status["alive"] else self.run.halted_utc())
            self._manifest_ns = stamp
        except (HilError, OSError):
            return self._view.out_of_contact("its run directory cannot be read")
        return self._view

    def _stamp(self) -> int:
        return (self.run.path / "run.json").stat().st_mtime_ns


def local_reactors(paths: Sequence[Path]) -> list[Reactor]:
    """Each run once, with all the mistakes among them reported together."""
    reactors: list[Reactor] = []
    problems: list[str] = []
    for path in {path.resolve(): path for path in paths}.values():
        try:
            reactors.append(LocalReactor(path))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return reactors
