"""Kills a real controller at random moments, and holds the log against the emulator's own account."""

import argparse
import random
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.lab import CYCLE_S, FLOW_ML_S, OBSERVED, Lab, wait_for

_COMMITTED = (
    "SELECT * FROM cycles",
    "SELECT * FROM readings",
    "SELECT * FROM events",
    "SELECT * FROM estimates",
    "SELECT cycle, pump, volume_ml FROM doses",
)


@dataclass
class Result:
    restarts: int  # that got as far as dosing
    lost_records: int
    unlogged_doses: int  # starts that the pump saw, beyond one for each logged intent
    unconfirmed_doses: int
    worst_overrun_s: float  # how long a pump turned after a kill
    worst_finite_dose_ml: float
    book_error: float  # of the feed's total, against the emulator's
    estimates: int
    replay_is_equal: bool


def survive(folder: Path, kills: int, seed: int = 0) -> Result:
    chance = random.Random(seed)
    committed: set[tuple[object, ...]] = set()
    overruns_s = []
    with Lab(folder, OBSERVED) as lab:
        controller = lab.control()
        for kill in range(kills):
            if kill and chance.random() < 0.15:  # while it is still starting
                controller = lab.start("resume", "run", "--auto", "--no-ui")
            elif kill:
                controller = lab.control("resume", "run", "--auto")
            committed |= _records(lab)
            time.sleep(chance.uniform(0, 6 * CYCLE_S))
            controller.kill()
            killed_utc = time.time()
            controller.wait()
            committed |= _records(lab)
            overruns_s.append(lab.at_rest_utc() - killed_utc)
        controller = lab.control("resume", "run", "--auto")
        lab.wait_cycles(4)
        newest = "SELECT max(cycle) FROM estimates"
        wait_for(lambda: (lab.query(newest)[0][0] or 0) >= lab.run.written_status()["cycle"] - 2)
        lab.command("stop", "run").check_returncode()
        controller.wait()
        return _judge(lab, committed, max(overruns_s))


def _records(lab: Lab) -> set[tuple[object, ...]]:
    return {row for sql in _COMMITTED for row in lab.query(sql)}


def _judge(lab: Lab, committed: set[tuple[object, ...]], worst_overrun_s: float) -> Result:
    truth = lab.truth()
    logged = iter(lab.query("SELECT volume_ml FROM doses WHERE pump = 'harvest' AND outcome != 'refused'"))
    given = truth["doses"]["harvest"]
    # Each start must use up an intent of its own, in order.
    unlogged = sum(not any(abs(ml - dose["asked_ml"]) < 1e-9 for (ml,) in logged) for dose in given)
    ((fed_ml,),) = lab.query("SELECT total(delivered_ml) FROM doses WHERE pump = 'feed'")
    lab.command("export", "run", "--out", "live.csv").check_returncode()
    lab.command("replay", "wired.toml", "run", "--out", "again.csv").check_returncode()
    return Result(
        restarts=lab.query("SELECT count(*) FROM events WHERE message LIKE 'running: resumed%'")[0][0],
        lost_records=len(committed - _records(lab)),
        unlogged_doses=unlogged,
        unconfirmed_doses=lab.query("SELECT count(*) FROM doses WHERE detail LIKE '%died%'")[0][0],
        worst_overrun_s=worst_overrun_s,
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
    ):
        raise SystemExit("FAILED")


if __name__ == "__main__":
    main()
