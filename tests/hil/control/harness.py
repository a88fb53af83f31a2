"""A real controller against the emulator, through the wire, stepped one cycle at a time."""

import sqlite3
import time
from contextlib import ExitStack, closing, contextmanager

import tomlkit

from hil.control.orders import Orders
from hil.control.overview import overview
from hil.control.states import has_ended
from hil.experiment.load import load_experiment
from hil.record.directory import RunDirectory
from hil.record.journal import Journal
from hil.run.assembly import assembled, surroundings
from hil.run.manifest import describe_run

# One litre at 0.6 /h is 10 mL in each cycle of a minute.
CHEMOSTAT = {
    "vessel": {"volume": "1 L", "max_volume": "1.1 L"},
    "timing": {"cycle": "1 min"},
    "buses": {"usb": {"port": "COM1"}},
    "devices": {"pump": {"driver": "ismatec-reglo-icc", "bus": "usb", "tube_mm": 3.17}},
    "pumps": {"feed": {"source": "pump.1"}, "harvest": {"source": "pump.2"}},
    "profile": [{"hold": "0.6 /h"}],
}


def merged(base, changes):
    """Tables are merged key by key, and None removes one."""
    both = {**base, **changes}
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            both[key] = merged(base[key], value)
    return {key: value for key, value in both.items() if value is not None}


def write_experiment(folder, *changes):
    document = CHEMOSTAT
    for change in changes:
        document = merged(document, change)
    path = folder / "experiment.toml"
    path.write_text(tomlkit.dumps(document))
    return path


def query(folder, sql, *values):
    with closing(sqlite3.connect(folder / "log.sqlite", timeout=30)) as connection:
        return connection.execute(sql, values).fetchall()


class Stepped:
    """`rig` has the truth. `restart()` stands for a crash and a resume, with the plant as it was."""

    def __init__(self, source, folder, seed=0):
        self.experiment, self.run = load_experiment(source), RunDirectory(folder)
        options = {"emulate": True, "speed": None, "seed": seed, "playback": None, "until_s": None}
        self.manifest = describe_run(self.experiment, options | {"ports": {}, "trace": False}, time.time(), 1)
        folder.mkdir()
        self.run.store_experiment(self.experiment, 1)
        self.run.write_manifest(self.manifest)
        self.start()

    def start(self):
        with ExitStack() as stack:
            journal = stack.enter_context(closing(Journal(self.run, durable=False)))
            state = journal.checkpoint()
            around = stack.enter_context(
                surroundings(
                    self.experiment, self.manifest, self.run.path, [], None, state and state["clock"]
                )
            )
            around.bench.connect()
            self.controller, _ = stack.enter_context(assembled(self.experiment, self.run, around, journal))
            self.clock, self.rig = around.clock, around.clock.rig
            self._orders = Orders(self.controller, around.extra_orders)
            if state:
                self.controller.restore(state, dict.fromkeys(self.experiment.file.pumps, self.clock.now()))
            self.controller.dosing.stop()
            self.controller.change(
                "pause" if self.controller.position.paused_by_operator else "start", "test"
            )
            self.next_s = self.clock.begin()
            self._stack = stack.pop_all()

    def step(self, cycles=1):
        """Run cycles, each with the time that follows it. Ends early if the run does."""
        for _ in range(cycles):
            if has_ended(self.controller.state):
                break
            self.clock.wait(self.next_s, longest_s=0)
            self.controller.run_cycle(self.next_s)
            self.next_s += self.controller.cycle_s
            if has_ended(self.controller.state):
                self.controller.close_books(self.clock.now())

    def wait(self, seconds):
        """Let part of a cycle pass."""
        self.clock.wait(min(self.clock.glance() + seconds, self.next_s), longest_s=0)
        self.clock.now()

    def order(self, name, **arguments):
        return self._orders.carry_out(name, arguments)

    def restart(self):
        self.controller.commit(at_once=True)
        self.close()
        self.start()

    def close(self):
        self._stack.close()

    @property
    def status(self):
        return overview(self.controller, self.manifest)

    @property
    def alarms(self):
        return self.controller.alarms.active

    def query(self, sql, *values):
        self.controller.commit(at_once=True)
        return query(self.run.path, sql, *values)

    def events(self, kind):
        return [message for (message,) in self.query("SELECT message FROM events WHERE kind = ?", kind)]


@contextmanager
def stepped(folder, *changes):
    """The plain chemostat above, with changes."""
    with closing(Stepped(write_experiment(folder, *changes), folder / "run")) as run:
        yield run
