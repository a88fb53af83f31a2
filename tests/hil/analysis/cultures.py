"""A culture with a closed form, X = X(0) exp((mu - D) t), and a short emulated run of it."""

import csv
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from hil.record.estimator import Estimator
from hil.record.schema import connect
from hil.run.supervisor import Supervisor
from tests.hil.control.harness import stepped

MODEL = """
time_unit = "h"
[states]
X = { unit = "g/L", initial = [0.5, 2] }
[parameters]
mu = { unit = "1/h", value = [0.2, 0.9] }
gain = { unit = "L/g", value = [1, 3] }
[inputs]
D = { unit = "1/h", role = "dilution" }
[derivatives]
X = "(mu - D) * X"
[outputs]
y = { unit = "1", value = "gain * X" }
"""
BENCH = {
    "model": {"use": "growth.toml"},
    "buses": {"rs485": {"port": "COM2"}},
    "devices": {"probe": {"driver": "hamilton-dencytee", "bus": "rs485"}},
    "sensors": {"y": {"source": "probe.cell_density", "noise": {"relative": 0.02}}},
    "observers": {"joint-mhe": {"horizon": 3}, "ekf": {}},
}


def _without_observers(run, names, timeout_s):
    return Supervisor(run, [], timeout_s)


@contextmanager
def culture(folder, *changes):
    """`run.estimate()` stands in for the worker, so that a test decides when the observers catch up."""
    folder.mkdir(exist_ok=True)
    (folder / "growth.toml").write_text(MODEL)
    with (
        mock.patch("hil.run.assembly.Supervisor", _without_observers),
        stepped(folder, BENCH, *changes) as run,
    ):
        connection = connect(run.run.database, write=True)
        estimator = Estimator(connection, run.experiment, run.experiment.file.observers)

        def estimate():
            run.controller.commit(at_once=True)
            run.run.write_status(run.status)
            return estimator.catch_up()

        run.estimate = estimate
        try:
            yield run
        finally:
            connection.close()


def table(path):
    with Path(path).open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))
