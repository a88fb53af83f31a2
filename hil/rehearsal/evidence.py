"""Runs experiments on one emulated PC, and keeps what each said beside what was true."""

import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hil.emulation.lab import EmulatedLab
from hil.emulation.rig import Rig
from hil.emulation.view import VesselView
from hil.errors import HilError
from hil.experiment.schema import Experiment
from hil.record.directory import RunDirectory
from hil.record.entries import DoseRecord, Event
from hil.record.status import Options, Status
from hil.run.resume import Request
from hil.run.script import ScriptedRun

STARTED_UTC = 1_800_000_000.0
_IN_MEMORY = Path("/dev/shm")


@dataclass(frozen=True)
class Frame:
    """One instant: a cycle, which has a `status`, or a deed of the script. Volumes count from the start.

    `turned_ml` is what each pump would have moved if its calibration were right and its line sound.
    """

    time_s: float
    experiment: Experiment
    status: Status | None
    deed: tuple[str, str, Any]
    volume_ml: float
    least_ml: float
    greatest_ml: float
    evaporated_ml: float
    flowed_ml: dict[str, float]
    turned_ml: dict[str, float]
    bottles_ml: dict[str, float]
    levels: dict[str, float | None]
    truth: dict[str, float]


@dataclass
class Evidence:
    """`failure` is the error that ended the controller or the service, if one did."""

    experiment: Experiment
    frames: list[Frame] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    doses: list[DoseRecord] = field(default_factory=list)
    last_status: Status | None = None
    failure: str = ""

    @property
    def cycles(self) -> list[tuple[Frame, Status]]:
        return [(frame, frame.status) for frame in self.frames if frame.status]


class _Recorder:
    """A witness of the script, and a listener of the controller."""

    def __init__(self, lab: EmulatedLab, view: VesselView, run: RunDirectory) -> None:
        self._pc, self._view, self._run = lab.pc, view, run
        self.evidence = Evidence(view.experiment)
        self._experiment, self._is_restored = view.experiment, run.database.exists()

    def event(self, event: Event) -> None:
        self.evidence.events.append(replace(event, time_s=self._pc.plant_s))

    def status(self, status: Status) -> None:
        self.evidence.last_status = status

    def cycle(self, status: Callable[[], Status]) -> None:
        self._keep(status(), ("", "", None))

    def deed(self, what: str, target: str = "", value: Any = None) -> None:
        if self._is_restored and not self.evidence.frames:  # a saved plant has only the faults that it had
            for each in self._experiment.file.emulator.faults:
                if not any(known.kind == each.fault for known in self._pc.rig.plant.world.faults):
                    self._view.schedule(each.fault, each.target, each.at_s, each.for_s, each.details)
        if what == "up" and self._run.manifest()["revision"] > 1:
            self._experiment = self._run.experiment()
        self._keep(None, (what, target, value))

    def _keep(self, status: Status | None, deed: tuple[str, str, Any]) -> None:
        self._pc.catch_up()
        view, vessel, pumps = self._view, self._view.vessel, self._view.experiment.file.pumps
        tubes = vessel.tubes.items()
        frame = Frame(
            self._pc.plant_s,
            self._experiment,
            status,
            deed,
            vessel.volume_ml,
            vessel.least_ml,
            vessel.greatest_ml + vessel.spilt_ml,
            vessel.evaporated_ml,
            view.totals_ml(),
            {name: tube.motor.turned_ml * pumps[name].factor for name, tube in tubes},
            {name: tube.bottle_ml for name, tube in tubes if tube.bottle_ml is not None},
            view.levels(),
            view.truth(),
        )
        self.evidence.frames.append(frame)

    def read_doses(self) -> None:
        if self._run.database.exists():
            with closing(sqlite3.connect(self._run.database)) as log:
                rows = log.execute("SELECT * FROM doses ORDER BY cycle")
                self.evidence.doses = [DoseRecord(*row) for row in rows]


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(
        prefix="hil-", dir=_IN_MEMORY if _IN_MEMORY.is_dir() else None
    ) as folder:
        yield Path(folder)


def gather(experiments: Sequence[Experiment], seed: int, until_s: float, folder: Path) -> list[Evidence]:
    """Each run has a directory in `folder`, and is resumed if that is there already.

    Raises InputError for a file that `hil run` would refuse.
    """
    options = Options(
        emulate=True, speed=None, seed=seed, playback=None, until_s=until_s, ports={}, trace=False
    )
    rig, recorders, runs = Rig(experiments, seed=seed), list[_Recorder](), list[ScriptedRun]()
    with EmulatedLab(rig, STARTED_UTC) as lab:
        for name, view in rig.vessels.items():
            recorders.append(recorder := _Recorder(lab, view, RunDirectory(folder / name)))
            runs.append(ScriptedRun(lab, view, folder / name, _only(recorder), recorder))
        try:
            _play(runs, options)
        except Exception as error:
            if isinstance(error, HilError) and not all(each.evidence.frames for each in recorders):
                raise
            for recorder in recorders:
                recorder.evidence.failure = f"{type(error).__name__}: {error}"
    for recorder in recorders:
        recorder.read_doses()
    return [recorder.evidence for recorder in recorders]


def _only(recorder: _Recorder) -> Callable[[object], list[_Recorder]]:
    return lambda _: [recorder]


def _play(runs: list[ScriptedRun], options: Options) -> None:
    for run in runs:
        run.on_this_pc = runs
        if run.run.database.exists():
            run.resume(Request(options={"until_s": options["until_s"]}))
        else:
            run.start(options.copy())
    for run in runs:
        run.wait()
