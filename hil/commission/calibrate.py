"""`hil calibrate`: from what was asked for to a stored calibration, or a primed line."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import tomlkit

import drivers
from hil.commission import fits, plausibility, walkthrough
from hil.commission.access import Trace
from hil.commission.workbench import UnstoppedError, Workbench, open_workbench
from hil.errors import HilError, InputError, suggest
from hil.experiment.files import EXAMPLES
from hil.experiment.schema import Experiment
from hil.record.directory import RunDirectory
from hil.text import printable

_SCATTER_LIMIT = 0.03


@dataclass(frozen=True)
class Job:
    experiment: Experiment
    name: str
    ports: dict[str, str]
    emulate: bool
    volume_ml: float | None
    rate_ml_s: float | None
    repeats: int
    balance: str | None
    shape: str
    degree: int
    apply: bool
    trace: Trace | None = None

    @property
    def is_pump(self) -> bool:
        return self.name in self.experiment.file.pumps

    @property
    def is_shipped(self) -> bool:
        return self.experiment.path.parent == EXAMPLES

    @property
    def weighed_by(self) -> str | None:
        bottle = self.experiment.file.bottles.get(self.name)
        return (self.balance or (bottle.sensor if bottle else None)) if self.is_pump else None

    def workbench(self) -> AbstractContextManager[Workbench]:
        names = [self.name, *filter(None, [self.weighed_by])]
        return open_workbench(self.experiment, self.ports, names, emulate=self.emulate, trace=self.trace)

    def check(self) -> None:
        file = self.experiment.file
        sensors = [name for name, sensor in file.sensors.items() if sensor.source]
        if self.name not in (known := [*file.pumps, *sensors]):
            raise InputError(f'there is no pump or sensor "{self.name}"; {suggest(self.name, known)}')
        if self.balance is not None and self.balance not in sensors:
            raise InputError(
                f'--balance: there is no sensor "{self.balance}"; {suggest(self.balance, sensors)}'
            )
        if self.apply and self.is_shipped:
            raise InputError("--apply cannot change a shipped example; make your own copy with `hil new`")
        if self.apply and self.emulate:
            raise InputError("--apply would put an emulated calibration in the real experiment; leave it out")


def parse_points(texts: Iterable[str]) -> list[tuple[float, float]]:
    points = []
    for text in texts:
        left, _, right = text.partition("=")
        try:
            points.append((walkthrough.parse_number(left), walkthrough.parse_number(right)))
        except ValueError as error:
            raise InputError(f"--point {text}: {error}; write it like 10=9.82") from None
    return points


def prime(job: Job) -> None:
    if not job.is_pump:
        raise InputError(f"--prime: {job.name} is a sensor; only a pump can be primed")
    with _attended([]), job.workbench() as bench:
        dose = bench.plan(job.name, job.volume_ml, job.rate_ml_s)
        input(
            printable(
                f"{job.name} will give {walkthrough.describe(dose)}. Enter starts it, Ctrl-C stops it: "
            )
        )
        bench.deliver(job.name, dose)
    print("Done.")


def calibrate(job: Job, given: list[tuple[float, float]]) -> None:
    """With no points given, they are gathered at the bench."""
    points, file = list(given), job.experiment.file
    if not given:
        with _attended(points), job.workbench() as bench:
            points.extend(_gather(job, bench))  # appends one by one, so an interruption keeps those so far
    try:
        fit = fits.fit_pump(points) if job.is_pump else fits.fit_sensor(points, job.shape, job.degree)
    except ValueError as error:
        raise InputError(f"{job.name}: {error}", *([] if given else _recovery(points))) from None
    print(*_summary(fit), sep="\n")
    if doubt := plausibility.doubt(fit):
        if job.apply:
            cure = "correct it or measure it again; nothing was changed"
            raise InputError(f"{job.name}: {doubt}; {cure}", *([] if given else _recovery(points)))
        print(printable(f"WARNING: {doubt}."))
    source = file.pumps[job.name].source if job.is_pump else file.sensors[job.name].source or ""
    path = fits.store(fit, job.name, source, Path() if job.is_shipped else job.experiment.path.parent)
    print(printable(f"Wrote {path}"))
    if job.apply:
        fits.adopt(job.experiment, fit, job.name, path)
        print(printable(f"{job.experiment.path} now uses it. {_for_runs(job.experiment.path)}"))
    else:
        line = tomlkit.dumps({"calibration": path.name}).strip()
        print(printable(f"To use it, give {job.name} this key in the experiment file: {line}"))


def _for_runs(path: Path) -> str:
    """A run works from its own copy of the file, and takes up a change to that only when it is told to."""
    if path == (run := RunDirectory(path.parent)).editable_experiment and run.database.exists():
        return f"For the run to use it too, go on with `hil resume {run.path} --apply`."
    return "A run that has begun keeps the old one, unless you calibrate the experiment.toml in its folder."


def _gather(job: Job, bench: Workbench) -> Iterator[tuple[float, float]]:
    if not job.is_pump:
        return walkthrough.sensor_points(bench, job.name)
    dose = bench.plan(job.name, job.volume_ml, job.rate_ml_s)
    return walkthrough.pump_points(bench, job.name, dose, job.repeats, job.weighed_by)


@contextmanager
def _attended(points: fits.Points) -> Iterator[None]:
    """Whatever ends the work early, the points measured so far are not lost."""
    try:
        yield
    except (drivers.DeviceError, UnstoppedError) as error:
        raise HilError("\n".join([str(error), *_recovery(points)])) from None
    except (KeyboardInterrupt, EOFError):
        raise HilError("\n".join(["", "Ended early; no pump is running.", *_recovery(points)])) from None


def _recovery(points: fits.Points) -> list[str]:
    options = " ".join(f"--point={left:.8g}={right:.8g}" for left, right in points)
    return [f"To use the points measured so far, give: {options}"] if points else []


def _summary(fit: fits.Fit) -> Iterator[str]:
    if fit.kind == "pump":
        yield f"It delivers {fit.result['factor']:.4g} mL for each mL that it is told."
    else:
        yield ", ".join(f"{key} = {value}" for key, value in fit.result["curve"].items())
    if fit.error is None:
        yield "No point is left over to judge the error by."
    elif fit.kind == "sensor":
        yield f"The points lie about {fit.error:g} from the curve."
    else:
        doubt = (
            " That is a lot: look for air in the line or a loose tube." if fit.error > _SCATTER_LIMIT else ""
        )
        yield f"The doses scatter by {100 * fit.error:.2g} %.{doubt}"
