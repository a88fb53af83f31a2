"""Run directories written by hand, so that the monitor can be tested without a controller."""

import json
import math
import random
import time
from contextlib import closing

from hil.record import envelopes
from hil.record.directory import RunDirectory
from hil.record.schema import connect

DAY = 86400.0


def make_manifest(**changes):
    described = {"X": ("mm^3/L", "biovolume", "state"), "Q": ("umol/mm^3", "quota", "state")}
    described |= {"mu_bar": ("1/d", "greatest growth rate", "parameter"), "D": ("1/d", "dilution", "input")}
    options = {"emulate": True, "speed": None, "seed": 0, "playback": None, "until_s": None}
    return {
        "format": 1,
        "revision": 1,
        "name": "Algae",
        "started_utc": 1.8e9,
        "options": options | {"ports": {}, "trace": False},
        "time_unit": "d",
        "seconds_per_unit": DAY,
        "cycle_s": 900.0,
        "variables": {
            symbol: {"unit": unit, "description": description, "kind": kind}
            for symbol, (unit, description, kind) in described.items()
        },
        "inputs": ["D"],
        "sensors": ["X"],
        "observers": {"joint-mhe": ["X", "Q", "mu_bar"], "interval": ["X", "Q"]},
        "plan": [(0, 0.0), (DAY, 0.0), (DAY, 0.5), (10 * DAY, 0.9)],
        "wiring": {},
    } | changes


def make_status(**changes):
    estimate = {"time_s": 3.75 * DAY, "status": "ok", "message": "", "residuals": {"X": 0.4}}
    device = {"bus": "rs485", "ok": True, "detail": "", "requests": 400, "errors": 0, "latency_s": 0.0123}
    return {
        "format": 1,
        "name": "Algae",
        "emulated": True,
        "state": "running",
        "cause": "",
        "finished": False,
        "alive": True,
        "pid": 1,
        "updated_utc": time.time() + 3600,  # never silent, however slow the machine
        "cycle": 384,
        "time_s": 4 * DAY,
        "time_unit": "d",
        "profile": {
            "step": 2,
            "steps": 3,
            "label": "ramp to 0.9 /d",
            "next_label": "hold 0.9 /d",
            "elapsed_s": 4 * DAY,
            "remaining_s": 6 * DAY,
            "override": "",
        },
        "requested_dilution": 0.63,
        "delivered_dilution": 0.61,
        "volume_ml": 1800.0,
        "sensors": {
            "X": {"value": 41.25, "time_s": 4 * DAY, "unit": "mm^3/L", "quality": "good", "detail": ""}
        },
        "estimates": {
            "joint-mhe": estimate
            | {"values": {"X": 40.5, "Q": 4.25, "mu_bar": 2.1}, "sd": {"X": 1.5, "Q": 0.12}}
            | {"lower": {}, "upper": {}},
            "interval": estimate | {"values": {"Q": 4.5}, "sd": {}, "lower": {"Q": 3.5}, "upper": {"Q": 5.5}},
        },
        "truth": {"X": 41.0, "Q": 4.3},
        "pumps": {"feed": {"rate_ml_min": 0.76, "total_ml": 3100.0, "protection": "finite dose"}},
        "devices": {"probe": device | {"driver": "hamilton-dencytee", "identity": "Dencytee 1234"}},
        "bottles": {"medium": {"waste": False, "volume_ml": 1e4, "left_ml": 6900.0, "time_left_s": 6 * DAY}},
        "alarms": [],
    } | changes


def make_alarm(key="limit.X", **changes):
    alarm = {"key": key, "severity": "critical", "message": "X is above 40", "time_s": 3 * DAY}
    return alarm | {"active": True, "acknowledged": False} | changes


def add_cycle(log, cycle, time_s, readings, series=None):
    log.execute(
        "INSERT INTO cycles VALUES (?, ?, ?, 0, 1, '{}', ?)",
        (cycle, time_s, time_s, json.dumps(series or {})),
    )
    log.executemany(
        "INSERT INTO readings VALUES (?, ?, 0, ?, '', ?, 'good', '')",
        [(cycle, sensor, value, value) for sensor, value in readings.items()],
    )


def add_estimate(log, observer, cycle, time_s, status="ok", **numbers):
    log.execute(
        "INSERT INTO estimates VALUES (NULL, ?, ?, ?, ?, '', ?, 0)",
        (observer, cycle, time_s, status, json.dumps(numbers)),
    )


def add_event(run, message, kind="note", severity="info", time_s=2 * DAY):
    with closing(connect(run.database, write=True)) as log, log:
        log.execute(
            "INSERT INTO events VALUES (NULL, ?, 1.8e9, ?, ?, '', ?)", (time_s, kind, severity, message)
        )


def make_run(path, **status):
    """Four days of a chemostat. It counts as alive while someone holds its lock."""
    (path / "commands").mkdir(parents=True)
    run = RunDirectory(path)
    run.write_manifest(make_manifest())
    run.write_status(make_status(**status))
    noise = random.Random(1)
    with closing(connect(run.database, write=True)) as log, log:
        for cycle in range(385):
            time_s = cycle * 900.0
            x, q = 42 / (1 + 40 * math.exp(-2 * time_s / DAY)), 4.3 + 3 * math.exp(-time_s / DAY)
            rate = 0.5 + 0.4 * (time_s / DAY - 1) / 9 if time_s > DAY else 0.0
            series = {"truth.X": x, "truth.Q": q, "volume": 1800, "pump.feed": rate * 1.25}
            series |= {"dilution.requested": rate, "dilution.delivered": rate}
            add_cycle(log, cycle, time_s, {"X": x + noise.gauss(0, 1)}, series)
            if cycle % 24 == 0:
                values, sd = {"X": x, "Q": q + 0.2, "mu_bar": 2.1}, {"X": 1.5, "Q": 0.3}
                add_estimate(
                    log, "joint-mhe", cycle, time_s, values=values, sd=sd, residuals={"X": noise.gauss()}
                )
                add_estimate(
                    log, "interval", cycle, time_s, values={"Q": q - 0.5}, lower={"Q": 3}, upper={"Q": 8}
                )
        log.execute(
            "INSERT INTO lab_samples VALUES (1, ?, 0, ?, 0, NULL)", (3 * DAY, '{"Q": {"value": 6.5}}')
        )
        envelopes.extend(log)
    add_event(run, "ramp to 0.9 /d", kind="step", time_s=DAY)
    return run
