"""Starts a new run in this process. Nothing is written and nothing moves until every device has answered."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

import drivers
from hil.control.bench import Bench
from hil.control.events import Listener
from hil.errors import InputError
from hil.experiment.places import mistakes
from hil.experiment.profile.consumption import refuse_impossible
from hil.experiment.schema import Experiment
from hil.experiment.wiring import check_ports
from hil.record import lock
from hil.record.directory import RunDirectory
from hil.record.journal import Journal
from hil.record.status import Manifest, Options
from hil.run.assembly import Playback, assembled, store_playback, surroundings
from hil.run.manifest import describe_run
from hil.section import Problem

_ATTEMPTS_TO_CONNECT = 3


def start_run(
    experiment: Experiment,
    options: Options,
    folder: Path,
    listeners: Callable[[Manifest], Sequence[Listener]],
) -> RunDirectory:
    """Returns when the run has ended."""
    _refuse_to_overwrite(folder)
    check_ports(experiment, options["ports"])
    refuse_impossible(experiment)
    playback = _read_playback(experiment, options)
    manifest = describe_run(experiment, options, time.time(), revision=1)
    if not manifest["sensors"] and not experiment.file.pumps:
        raise InputError(
            f"{experiment.path}: has no sensor with a source and no pump, so there is nothing to run"
        )
    with surroundings(experiment, manifest, folder, listeners(manifest), playback) as around:
        _greet(experiment, around.bench)
        refuse_impossible(experiment, _top_flows_ml_s(experiment, around.bench))
        run = RunDirectory(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with lock.hold(run.lock_file):
            _refuse_to_overwrite(folder)  # two may have been started at once
            run.store_experiment(experiment, manifest["revision"])
            if playback:
                store_playback(run, playback)
            with closing(Journal(run, durable=not options["emulate"])) as journal:
                run.write_manifest(manifest)
                with assembled(experiment, run, around, journal) as (_, scheduler):
                    scheduler.run(f"started by the operator, recording to {folder}")
    return run


def _refuse_to_overwrite(folder: Path) -> None:
    if (folder / "run.json").exists():
        raise InputError(
            f"{folder}: holds a run, which is never overwritten; choose another --out, or `hil resume` it"
        )
    ours = ("controller.lock", "wire.log")
    if folder.exists() and (not folder.is_dir() or any(path.name not in ours for path in folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder; choose another --out")


def _read_playback(experiment: Experiment, options: Options) -> Playback | None:
    """A played-back run ends with its recording."""
    if options["playback"] is None:
        return None
    from hil.analysis.recordings import read_playback

    signals = read_playback(experiment, Path(options["playback"]))
    playback = {
        name: ([*map(float, times)], [*map(float, values)]) for name, (times, values) in signals.items()
    }
    end_s = max(times[-1] for times, _ in playback.values())
    end_s -= end_s % experiment.file.timing.cycle_s if end_s > experiment.file.timing.cycle_s else 0
    options["until_s"] = min(options["until_s"] or end_s, end_s) or None
    return playback


def _top_flows_ml_s(experiment: Experiment, bench: Bench) -> dict[str, float]:
    pumps = experiment.file.pumps.items()
    return {name: bench.wired.pumps[name].limits.max_rate_ml_min * pump.factor / 60 for name, pump in pumps}


def _greet(experiment: Experiment, bench: Bench) -> None:
    problems = []
    for name, bus in bench.wired.buses.items():
        try:
            if any(station.bus == name for station in bench.stations.values()):
                bus.open()
        except drivers.DeviceError as error:
            problems.append(Problem(("buses", name, "port"), str(error)))
    if problems:
        hint = "To try the experiment without hardware, add --emulate."
        raise InputError(*mistakes(experiment.path, experiment.text, problems).problems, hint)
    for _ in range(_ATTEMPTS_TO_CONNECT):
        if not (silent := bench.connect()):
            return
    problems = [Problem(("devices", name), why) for name, why in silent.items()]
    raise mistakes(experiment.path, experiment.text, problems)
