"""The files of a run. Imports nothing heavy, since `hil status` and `hil stop` go through it."""

import errno
import itertools
import json
import os
import shutil
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from hil.busy_files import when_free
from hil.errors import HilError, InputError
from hil.record import lock
from hil.record.status import Manifest, Status, blank_status

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment

FORMAT = 1
SILENT_AFTER_S = 15.0
ALL_OFF = ", with everything off"  # how the cause of such a stop ends
_STATUS_BYTES = 16384
_STATUS_PATIENCE_S = 0.02  # it is written between cycles


def write_atomically(path: Path, content: bytes, *, durable: bool = False, patience_s: float = 2.0) -> None:
    """Readers see the old content or the new. With `durable`, so does a PC after a power cut."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("wb") as stream:
            stream.write(content)
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        when_free(lambda: draft.replace(path), patience_s)
    finally:
        draft.unlink(missing_ok=True)
    if durable:
        sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    if sys.platform != "win32":  # Windows journals names by itself, and cannot open a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def new_folder(name: str) -> Path:
    """A place for a run that was given none."""
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    candidates = (Path("runs", f"{stem}-{number}" if number > 1 else stem) for number in itertools.count(1))
    return next(path for path in candidates if not path.exists())


@dataclass(frozen=True)
class RunDirectory:
    path: Path

    @classmethod
    def open(cls, path: Path) -> "RunDirectory":
        """To read its log, use `hil.record.journal.open_whole`."""
        if not (path / "run.json").is_file():
            inside = sorted(str(found.parent) for found in path.glob("*/run.json"))
            cure = f"did you mean {inside[-1]}?" if inside else "give the folder that `hil run` named"
            raise InputError(f"{path}: is not a run directory; {cure}")
        return cls(path)

    @property
    def pending_file(self) -> Path:
        return self.path / "pending.jsonl"

    @property
    def database(self) -> Path:
        return self.path / "log.sqlite"

    @property
    def lock_file(self) -> Path:
        return self.path / "controller.lock"

    @property
    def editable_experiment(self) -> Path:
        """The copy for people. The controller runs from its own, under `revisions`."""
        return self.path / "experiment.toml"

    def manifest(self) -> Manifest:
        return cast(Manifest, self._read("run.json"))

    def write_manifest(self, manifest: Manifest) -> None:
        write_atomically(self.path / "run.json", json.dumps(manifest, indent=1).encode(), durable=True)

    def is_alive(self) -> bool:
        return lock.is_held(self.lock_file)

    def status(self) -> Status:
        """How the run stands. If its controller has died, that is what this says."""
        alive = self.is_alive()  # asked first, so that a controller's last words are not missed
        status = self.written_status()
        status["alive"] = alive
        if status["state"] in ("idle", "running", "paused"):
            silent_s = time.time() - status["updated_utc"]
            if not alive:
                status["state"], status["cause"] = "faulted", "the controller died"
            elif silent_s > SILENT_AFTER_S and status["state"] != "idle":
                status["state"], status["cause"] = (
                    "faulted",
                    f"the controller is silent ({silent_s:.0f} s now)",
                )
            all_halted = status["emulated"] or self.halted_utc().keys() >= status["pumps"].keys()
            if not alive and all_halted and (cause := self.stop_cause()):
                status["state"], status["cause"] = "stopped", f"{cause}, after the controller died"
        return status

    def written_status(self) -> Status:
        """It is not synced to the disk, so a power cut may leave nothing of it."""
        try:
            return cast(Status, self._read("status.json"))
        except InputError:
            raise
        except HilError:
            return blank_status(self.manifest())

    def write_status(self, status: Status) -> None:
        path, content = self.path / "status.json", json.dumps(status).encode().ljust(_STATUS_BYTES)
        try:
            write_atomically(path, content, patience_s=_STATUS_PATIENCE_S)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EACCES):
                raise
            # A full disk still lets us write over the padding, and so does a reader that keeps the file open.
            with path.open("r+b") as stream:
                stream.write(content)
                stream.truncate()

    def stop_cause(self) -> str | None:
        """Why the run is latched as stopped, if it is."""
        try:
            cause = when_free((self.path / "STOPPED").read_bytes)
            return cause.decode(errors="replace") or "stopped by the operator"
        except FileNotFoundError:
            return None

    def latch_stop(self, cause: str, *, synced: bool = True) -> None:
        """The file's name is the latch, so that it works even on a disk with no room for its text."""
        latch = self.path / "STOPPED"
        try:
            write_atomically(latch, cause.encode())  # seen at once, however slow the disk is to sync
            if synced:
                write_atomically(latch, cause.encode(), durable=True)
        except OSError:
            latch.touch()

    def lift_stop(self) -> None:
        self._remove("STOPPED")
        sync_folder(self.path)

    def halted_utc(self) -> dict[str, float]:
        """When each pump was first stopped by someone else, since the controller died."""
        try:
            return dict(json.loads(when_free((self.path / "halted.json").read_bytes)))
        except (OSError, ValueError):
            return {}

    def note_halted(self, utc: dict[str, float]) -> None:
        write_atomically(
            self.path / "halted.json", json.dumps(utc | self.halted_utc()).encode(), durable=True
        )

    def forget_halted(self) -> None:
        for name in ("halted.json", "lapsed.jsonl"):
            self._remove(name)

    def bench_reports(self) -> list[bytes]:
        """What the bench service knew of the last doses of a controller that died."""
        try:
            return when_free((self.path / "lapsed.jsonl").read_bytes).splitlines()
        except OSError:
            return []

    def leave_bench_reports(self, lines: list[bytes]) -> None:
        write_atomically(self.path / "lapsed.jsonl", b"\n".join(lines))

    def store_experiment(self, experiment: "Experiment", revision: int) -> None:
        """Keep the experiment and every file that it names, so that the run depends on nothing outside."""
        folder = self.path / "revisions" / str(revision)
        shutil.rmtree(folder, ignore_errors=True)  # what a crash left of an unfinished attempt
        folder.mkdir(parents=True)
        contents = {name: path.read_bytes() for name, path in experiment.files.used.items()}
        if experiment.file.model and experiment.model:
            contents[experiment.file.model.use] = experiment.model.source.encode()
        index = {name: f"{number}-{Path(name).name}" for number, name in enumerate(contents, start=1)}
        for name, content in contents.items():
            write_atomically(folder / index[name], content, durable=True)
        write_atomically(folder / "files.json", json.dumps(index).encode(), durable=True)
        for path in (folder / "experiment.toml", self.editable_experiment):
            write_atomically(path, experiment.text.encode(), durable=True)

    def copies(self) -> dict[str, Path]:
        """The run's own copy of each file that its experiment names."""
        folder = self._revision()
        return {
            name: folder / copy for name, copy in json.loads((folder / "files.json").read_bytes()).items()
        }

    def experiment(self) -> "Experiment":
        from hil.experiment.load import load_experiment
        from hil.units import on_record

        with on_record():
            return load_experiment(self._revision() / "experiment.toml", self.copies())

    def _revision(self) -> Path:
        return self.path / "revisions" / str(self.manifest()["revision"])

    def _remove(self, name: str) -> None:
        when_free(lambda: (self.path / name).unlink(missing_ok=True))

    def _read(self, name: str) -> dict[str, Any]:
        path = self.path / name
        try:
            content: dict[str, Any] = json.loads(when_free(path.read_bytes))
            version = content["format"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise HilError(f"{path}: is missing or damaged ({error})") from error
        if version > FORMAT:
            raise InputError(f"{path}: has format {version}; this hil reads up to {FORMAT}, so upgrade it")
        return content
