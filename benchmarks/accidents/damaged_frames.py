"""Runs the real controller over lines that lose, delay and corrupt 5 % of all frames, and audits its log.

Each stored reading is held against what the emulated probe really measured, and each start of a pump
against the doses that the controller meant to give.

    python -m benchmarks.accidents.damaged_frames [--seeds N] [--hours N]
"""

import argparse
import contextlib
import io
import math
import sqlite3
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import tomlkit

from hil.cli import main as hil
from hil.emulation.lab import EmulatedLab
from hil.emulation.rig import Rig
from hil.emulation.standalone import SAMPLE_SETTINGS
from hil.experiment.files import EXAMPLES
from plant_emulator.sensing import Probe

# Half of the last digit on the wire, where that is coarser than a 32-bit float.
RESOLUTION = {"medium": 0.005, "level": 0.003, "stirring": 0.5, "sbi": 0.005, "flow": 0.005, "ezo": 0.0005}
PUMPS = {
    "new-era-ne1000": {},
    "masterflex": {},
    "masterflex-usb": {},
    "watson-marlow": {},
    "longer": {"model": "BT100-1F"},
    "atlas-ezo-pmp": {},
}


def full_bench(hours: float, timeout_s: float) -> dict[str, Any]:
    document = tomlkit.parse((EXAMPLES / "full-bench.toml").read_text("utf-8")).unwrap()
    for bus in document["buses"].values():
        bus |= {"timeout": f"{timeout_s} s", "max_delay": f"{3 * timeout_s} s"}
    del document["observers"]
    return document | {"profile": [{"ramp": ["0.05 /h", "0.1 /h"], "for": f"{hours} h"}]}


def other_devices(feed: str, harvest: str, hours: float, timeout_s: float) -> dict[str, Any]:
    """The pumps that the example lacks, two at a time, and the sensors whose replies have no checksum."""
    devices = {
        "feed": feed,
        "harvest": harvest,
        "sbi": "sartorius-sbi",
        "flow": "alicat",
        "ezo": "atlas-ezo-ph",
    }
    timing = {"timeout": f"{timeout_s} s", "max_delay": f"{3 * timeout_s} s"}
    channels = {"sbi": "weight", "flow": "mass_flow", "ezo": "ph"}
    return {
        "vessel": {"volume": "1 L"},
        "timing": {"cycle": "5 min"},
        "buses": {name: {"port": f"COM{n}", **timing} for n, name in enumerate(devices, start=1)},
        "devices": {
            name: {"driver": driver, "bus": name, **SAMPLE_SETTINGS.get(driver, {}), **PUMPS.get(driver, {})}
            for name, driver in devices.items()
        },
        "sensors": {name: {"source": f"{name}.{channel}"} for name, channel in channels.items()},
        "pumps": {name: {"source": f"{name}.1"} for name in ("feed", "harvest")},
        "profile": [{"ramp": ["0.1 /h", "0.2 /h"], "for": f"{hours} h"}],
        "emulator": {"faults": [{"fault": "flaky", "target": name} for name in devices]},
    }


def audit(document: dict[str, Any], seed: int, folder: Path) -> Counter[str]:
    """Run an experiment in `folder`, and count what happened."""
    measured: dict[tuple[str, int], list[float]] = {}
    rigs: list[Rig] = []
    measure, leave = Probe.__call__, EmulatedLab.__exit__

    def watched(probe: Probe) -> float:
        values = measured.setdefault((probe.name, math.ceil(probe.world.now_s)), [])
        values.append(measure(probe))
        return values[-1]

    def left(lab: EmulatedLab, *error: object) -> None:
        rigs.append(lab.pc.rig)
        leave(lab, *error)

    (folder / "bench.toml").write_text(tomlkit.dumps(document), encoding="utf-8")
    options = ["--emulate", "--speed", "max", "--no-ui", "--seed", str(seed), "--out", str(folder / "run")]
    with (
        mock.patch.object(Probe, "__call__", watched),
        mock.patch.object(EmulatedLab, "__exit__", left),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        try:
            hil(["run", str(folder / "bench.toml"), *options])
        except SystemExit as ending:
            if ending.code:
                raise
    with contextlib.closing(sqlite3.connect(folder / "run/log.sqlite")) as log:
        return _count_frames(rigs[-1]) + _count_readings(log, measured) + _count_doses(log, rigs[-1])


def _count_frames(rig: Rig) -> Counter[str]:
    wires = rig.wires.values()
    return Counter(requests=sum(w.requests for w in wires), damaged=sum(w.damage.total() for w in wires))


def _count_readings(log: sqlite3.Connection, measured: dict[tuple[str, int], list[float]]) -> Counter[str]:
    """A reading is right if the probe gave that value just before the reading's own time."""
    counts: Counter[str] = Counter()
    ((cycles, zero_utc),) = log.execute("SELECT count(*), min(utc) FROM cycles")
    for sensor in {name for name, _ in measured}:
        rows = log.execute(
            "SELECT utc - ?, raw FROM readings WHERE sensor = ? AND raw NOT NULL", (zero_utc, sensor)
        )
        counts["readings"] += cycles
        counts["missed"] += cycles
        for time_s, raw in rows:
            true = [
                v for ago_s in range(-1, 10) for v in measured.get((sensor, math.ceil(time_s) - ago_s), ())
            ]
            near = {"rel_tol": 1e-6, "abs_tol": 1.001 * RESOLUTION.get(sensor, 1e-9)}
            counts["missed"] -= 1
            counts["wrong"] += not any(math.isclose(raw, each, **near) for each in true)
    return counts


def _count_doses(log: sqlite3.Connection, rig: Rig) -> Counter[str]:
    counts: Counter[str] = Counter()
    ((cycle_s,),) = log.execute("SELECT time_s FROM cycles WHERE cycle = 1")
    for pump, true in rig.doses().items():
        rows = log.execute("SELECT time_s, outcome, volume_ml FROM doses WHERE pump = ?", (pump,)).fetchall()
        counts.update(outcome for _, outcome, _ in rows)
        meant_ml = {
            time_s // cycle_s: volume_ml for time_s, outcome, volume_ml in rows if outcome != "refused"
        }
        turned = [dose for dose in true if dose["turned_ml"] > 0]
        started = Counter(dose["start_s"] // cycle_s for dose in turned)
        counts["doubled"] += sum(times - (cycle in meant_ml) for cycle, times in started.items())
        counts["oversized"] += sum(
            dose["asked_ml"] > 1.001 * meant_ml.get(dose["start_s"] // cycle_s, 0)
            for dose in turned
            if dose["asked_ml"]
        )
        # A speed that stays the same is no new start, so only finite doses can be found missing.
        if any(dose["asked_ml"] for dose in true):
            given = log.execute(
                "SELECT time_s FROM doses WHERE pump = ? AND outcome = 'confirmed' AND delivered_ml > 0",
                (pump,),
            )
            counts["phantom"] += sum(time_s // cycle_s not in started for (time_s,) in given)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--hours", type=float, default=8)
    options = parser.parse_args()
    pumps = list(PUMPS)
    cases = {"full-bench": full_bench(options.hours, 0.5)}
    for feed, harvest in zip(pumps[::2], pumps[1::2], strict=True):
        cases[f"{feed}, {harvest}"] = other_devices(feed, harvest, options.hours / 2, 0.5)
    columns = "requests damaged readings missed wrong confirmed refused uncertain doubled oversized phantom"
    print(f"{'':32}", *(f"{name:>9}" for name in columns.split()))
    for name, document in cases.items():
        total: Counter[str] = Counter()
        for seed in range(options.seeds):
            with tempfile.TemporaryDirectory() as folder:
                total += audit(document, seed, Path(folder))
        print(f"{name:32}", *(f"{total[column]:9}" for column in columns.split()), flush=True)


if __name__ == "__main__":
    main()
