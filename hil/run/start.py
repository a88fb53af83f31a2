"""Starts a new run in this process. Nothing is written and nothing moves until every device has answered."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from hil.bench import messages
from hil.bench.client import BenchClient
from hil.control.setup import Setup
from hil.errors import HilError, InputError
from hil.experiment.places import mistakes
from hil.experiment.profile.consumption import refuse_impossible
from hil.experiment.schema import Experiment
from hil.experiment.wiring import check_ports
from hil.record import lock
from hil.record.directory import RunDirectory
from hil.record.journal import Journal
from hil.record.status import Options
from hil.run.assembly import Listeners, Playback, assembled, connected, store_playback, surroundings
from hil.run.manifest import describe_run
from hil.run.scheduler import Scheduler
from hil.run.surroundings import Surroundings
from hil.section import Problem

_ATTEMPTS_TO_CONNECT = 3


def start_run(
    experiment: Experiment,
    options: Options,
    folder: Path,
    listeners: Listeners,
    around: Surroundings | None = None,
) -> RunDirectory:
    """Returns when the run has ended."""
    with new_run(experiment, options, folder, listeners, around) as scheduler:
        scheduler.run(f"started by the operator, recording to {folder}")
    return RunDirectory(folder)


@contextmanager
def new_run(
    experiment: Experiment, options: Options, folder: Path, listeners: Listeners, given: Surroundings | None
) -> Iterator[Scheduler]:
    """A run that is ready for its first cycle. By default its surroundings follow from its options."""
    _refuse_to_overwrite(folder)
    check_ports(experiment, options["ports"])
    refuse_impossible(experiment)
    playback = read_playback(experiment, options)
    setup, run = Setup(experiment, options["until_s"]), RunDirectory(folder)
    manifest = describe_run(setup, options, given.host.utc() if given else time.time(), revision=1)
    if not (manifest["sensors"] or experiment.file.pumps or experiment.file.outputs):
        raise InputError(
            f"{experiment.path}: has no sensor with a source and no pump, so there is nothing to run"
        )
    with (
        surroundings(experiment, manifest, playback, given) as around,
        connected(experiment, manifest, folder, around, listeners(manifest), {}) as links,
    ):
        heard = _greet(experiment, links.bench)
        refuse_impossible(experiment, _top_flows_ml_s(experiment, heard))
        folder.mkdir(parents=True, exist_ok=True)
        with lock.hold(run.lock_file):
            _refuse_to_overwrite(folder)  # two may have been started at once
            run.store_experiment(experiment, manifest["revision"])
            if playback:
                store_playback(run, playback)
            with closing(Journal(run, durable=not options["emulate"])) as journal:
                run.write_manifest(manifest)
                with assembled(setup, setup.fit(), run, links, journal) as scheduler:
                    scheduler.controller.hear(heard)
                    yield scheduler


def _refuse_to_overwrite(folder: Path) -> None:
    if (folder / "run.json").exists():
        raise InputError(
            f"{folder}: holds a run, which is never overwritten; choose another --out, or `hil resume` it"
        )
    ours = ("controller.lock", "wire.log")
    if folder.exists() and (not folder.is_dir() or any(path.name not in ours for path in folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder; choose another --out")


def read_playback(experiment: Experiment, options: Options) -> Playback | None:
    """A played-back run ends with its recording."""
    if options["playback"] is None:
        return None
    from hil.analysis.recorded import recordings

    signals = recordings.read_playback(experiment, Path(options["playback"]))
    playback = {
        name: ([*map(float, times)], [*map(float, values)]) for name, (times, values) in signals.items()
    }
    end_s = max(times[-1] for times, _ in playback.values())
    end_s -= end_s % experiment.file.timing.cycle_s if end_s > experiment.file.timing.cycle_s else 0
    options["until_s"] = min(options["until_s"] or end_s, end_s) or None
    return playback


def _top_flows_ml_s(experiment: Experiment, heard: Sequence[messages.Report]) -> dict[str, float]:
    pumps, ranges = experiment.file.pumps, (each for each in heard if isinstance(each, messages.PumpRange))
    return {each.pump: each.max_rate_ml_min * pumps[each.pump].factor / 60 for each in ranges}


def _greet(experiment: Experiment, bench: BenchClient) -> list[messages.Report]:
    """Wait for each device to answer or to fail for good, and give all that the bench said meanwhile."""
    devices, failures, heard = experiment.file.devices, Counter[str](), []
    last: dict[str, messages.Polled] = {}

    def is_settled(name: str) -> bool:
        return name in last and (
            not last[name].error or bool(last[name].port) or failures[name] >= _ATTEMPTS_TO_CONNECT
        )

    while not all(map(is_settled, devices)):
        bench.send(messages.Renew(1.0))
        bench.arrived.wait(1.0)
        for report in bench.receive():
            heard.append(report)
            if isinstance(report, messages.Lost):
                raise HilError(f"{report.cause}; try again")
            if isinstance(report, messages.Polled):
                last[report.device] = report
                failures[report.device] += bool(report.error)
    failed = {name: report for name, report in last.items() if report.error}
    if ports := {devices[name].bus: report.error for name, report in failed.items() if report.port}:
        problems = [Problem(("buses", bus, "port"), why) for bus, why in ports.items()]
        hint = "To try the experiment without hardware, add --emulate."
        raise InputError(*mistakes(experiment.path, experiment.text, problems).problems, hint)
    if failed:
        problems = [Problem(("devices", name), report.error) for name, report in failed.items()]
        raise mistakes(experiment.path, experiment.text, problems)
    return heard
