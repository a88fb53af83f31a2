"""Kills a real controller, bench service or worker at random moments, and holds the log against the truth."""

import argparse
import random
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import psutil

from benchmarks.realtime.lab import CYCLE_S, FLOW_ML_S, OBSERVED, Lab, wait_for

VICTIMS = ("worker", "service", "controller")
_COMMITTED = (
    "SELECT * FROM cycles",
    "SELECT * FROM readings",
    "SELECT * FROM events",
    "SELECT * FROM estimates",
    "SELECT cycle, pump FROM doses",
)


@dataclass
class Result:
    restarts: int  # that got as far as dosing
    lost_records: int
    unlogged_doses: int  # starts that the pump saw, beyond one for each logged intent
    unconfirmed_doses: int
    worst_overrun_s: float  # how long a pump turned after the controller was killed
    worst_overrun_of_service_s: float
    worst_finite_dose_ml: float
    book_error: float  # of the feed's total, against the emulator's
    estimates: int
    replay_is_equal: bool


def survive(folder: Path, kills: int, seed: int = 0, victims: Sequence[str] = VICTIMS) -> Result:
    """The victims take turns."""
    chance = random.Random(seed)
    committed: set[tuple[object, ...]] = set()
    overruns_s: dict[str, list[float]] = {victim: [0.0] for victim in VICTIMS}
    with Lab(folder, OBSERVED) as lab:
        controller = lab.control()
        for victim in islice(cycle(victims), kills):
            committed |= _records(lab)
            time.sleep(chance.uniform(0, 2 * CYCLE_S))
            process = wait_for(partial(_find, lab, controller.pid, victim))
            process.kill()
            killed_utc = time.time()
            committed |= _records(lab)
            if victim == "controller":
                controller.wait()
                overruns_s[victim].append(lab.at_rest_utc() - killed_utc)
                if chance.random() < 0.15:  # and once more, while it is still starting
                    starting = lab.start("resume", "run", "--auto", "--no-ui")
                    time.sleep(chance.uniform(0, 2))
                    starting.kill()
                    starting.wait()
                controller = lab.control("resume", "run", "--auto")
            elif victim == "service":
                overruns_s[victim].append(_next_rest_utc(lab, killed_utc) - killed_utc)
        lab.wait_cycles(2)
        newest = "SELECT max(cycle) FROM estimates"
        controller.terminate()  # the worker may have been left out, having been killed twice
        controller.wait()
        controller = lab.control("resume", "run", "--auto")
        wait_for(lambda: (lab.query(newest)[0][0] or 0) >= lab.run.written_status()["cycle"] - 2)
        lab.command("stop", "run").check_returncode()
        controller.wait()
        return _judge(lab, committed, max(overruns_s["controller"]), max(overruns_s["service"]))


def _find(lab: Lab, controller: int, victim: str) -> psutil.Process | None:
    if victim != "worker":
        return lab.service() if victim == "service" else psutil.Process(controller)
    with suppress(psutil.Error):
        return next(
            (p for p in psutil.Process(controller).children() if "hil.run.worker" in p.cmdline()), None
        )
    return None


def _next_rest_utc(lab: Lab, since_utc: float) -> float:
    """When the speed that the feed pump had at that time ended, which takes a new service."""
    truth = lab.truth()
    zero_utc = (lab.folder / "truth.json").stat().st_mtime - truth["time_s"]

    def ended_utc() -> float | None:
        doses = lab.truth()["doses"]["feed"]
        index = max(n for n, dose in enumerate(doses) if zero_utc + dose["start_s"] < since_utc + 0.1)
        dose = doses[index]
        return (
            zero_utc + dose["start_s"] + 60 * dose["turned_ml"] / dose["rate_ml_min"]
            if doses[index + 1 :]
            else None
        )

    return wait_for(ended_utc)


def _records(lab: Lab) -> set[tuple[object, ...]]:
    return {row for sql in _COMMITTED for row in lab.query(sql)}


def _judge(
    lab: Lab, committed: set[tuple[object, ...]], worst_overrun_s: float, of_service_s: float
) -> Result:
    truth = lab.truth()
    logged = iter(lab.query("SELECT volume_ml FROM doses WHERE pump = 'harvest' AND outcome != 'refused'"))
    given = truth["doses"]["harvest"]
    # Each start must use up an intent of its own, in order.
    unlogged = sum(not any(abs(ml - dose["asked_ml"]) < 2e-3 * ml for (ml,) in logged) for dose in given)
    ((fed_ml,),) = lab.query("SELECT total(delivered_ml) FROM doses WHERE pump = 'feed'")
    lab.command("export", "run", "--out", "live.csv").check_returncode()
    lab.command("replay", "wired.toml", "run", "--out", "again.csv").check_returncode()
    return Result(
        restarts=lab.query("SELECT count(*) FROM events WHERE message LIKE 'running: resumed%'")[0][0],
        lost_records=len(committed - _records(lab)),
        unlogged_doses=unlogged,
        unconfirmed_doses=lab.query("SELECT count(*) FROM doses WHERE detail LIKE '%died%'")[0][0],
        worst_overrun_s=worst_overrun_s,
        worst_overrun_of_service_s=of_service_s,
        worst_finite_dose_ml=max(dose["turned_ml"] for dose in given),
        book_error=fed_ml / truth["totals_ml"]["feed"] - 1,
        estimates=lab.query("SELECT count(*) FROM estimates")[0][0],
        replay_is_equal=(lab.folder / "live.csv").read_bytes() == (lab.folder / "again.csv").read_bytes(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    kills = parser.parse_args().kills
    with tempfile.TemporaryDirectory() as folder:
        result = survive(Path(folder), kills)
    print(f"{kills} kills, with a dose of {FLOW_ML_S * CYCLE_S:g} mL every {CYCLE_S:g} s")
    for name, value in vars(result).items():
        print(f"  {name}: {round(value, 4)}" if type(value) is float else f"  {name}: {value}")
    if (
        result.lost_records
        or result.unlogged_doses
        or not result.replay_is_equal
        or result.worst_overrun_s > 1
        or result.worst_overrun_of_service_s > 3
    ):
        raise SystemExit("FAILED")


if __name__ == "__main__":
    main()
