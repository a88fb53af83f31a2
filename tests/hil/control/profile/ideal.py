"""A profile on its own, with pumps that give exactly what is asked and readings that a test makes up."""

import json
from dataclasses import replace

from hil.control.process import ProcessValues
from hil.control.profile import Profile
from hil.experiment.load import load_experiment
from tests.hil.control.harness import write_experiment

PROBE = {
    "buses": {"rs485": {"port": "COM2"}},
    "devices": {"probe": {"driver": "hamilton-dencytee", "bus": "rs485"}},
    "sensors": {"X": {"source": "probe.cell_density", "noise": {"relative": 0.01}}},
}
MONOD = PROBE | {"model": {"use": "monod"}}
TWO_BOTTLES = {
    "model": {"use": "monod"},
    "pumps": {"feed": {"medium": {"S_in": 20}}, "water": {"source": "pump.3", "medium": {"S_in": 0}}},
}


def experiment_with(folder, steps, *changes):
    """One litre, a cycle of a minute, and a probe for X."""
    return load_experiment(write_experiment(folder, PROBE, {"profile": steps}, *changes))


class Ideal:
    def __init__(self, folder, steps, *changes):
        self.folder, self.events, self.demands = folder, [], []
        self.process = ProcessValues(0.0, 1000.0, 0.0, 0.0, {}, {}, {})
        self._load(steps, *changes)

    def _load(self, steps, *changes):
        self.profile = Profile(
            experiment_with(self.folder, steps, *changes), lambda *event: self.events.append(event[-1])
        )

    def resume(self, steps, *changes):
        saved = json.dumps(self.profile.snapshot(), allow_nan=False)
        self._load(steps, *changes)
        self.profile.restore(json.loads(saved))

    def run(self, cycles, reading=lambda minute: None, given=1.0):
        """The mL asked for in each cycle, until the profile ends. The pumps give a share of it."""
        asked = []
        for _ in range(cycles):
            value = reading(round(self.process.time_s / 60))
            now = replace(self.process, measurements={} if value is None else {"X": value})
            if (demand := self.profile.demand(now, 60.0)) is None:
                break
            self.demands.append(demand)
            asked.append(demand.total_ml)
            fed_ml = given * demand.total_ml
            self.process = replace(
                now,
                time_s=now.time_s + 60,
                fed_ml=now.fed_ml + fed_ml,
                volume_ml=now.volume_ml + fed_ml * (not demand.harvest),
                delivered_per_s=fed_ml / now.volume_ml / 60,
                overruled=given < 1,
            )
        return asked
