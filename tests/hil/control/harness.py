"""The real controller, bench service and drivers against the emulator, stepped one cycle at a time."""

import sqlite3
from contextlib import ExitStack, closing, contextmanager

import tomlkit

from hil.control import cycle
from hil.control.lifecycle import has_ended
from hil.control.state import FEED
from hil.emulation.lab import EmulatedLab
from hil.emulation.rig import Rig
from hil.experiment.load import load_experiment
from hil.record.directory import RunDirectory
from hil.run.emulated import EmulatedSurroundings
from hil.run.resume import Request, resumed_run
from hil.run.start import new_run

OPTIONS = {
    "emulate": True,
    "speed": None,
    "seed": 0,
    "playback": None,
    "until_s": None,
    "ports": {},
    "trace": False,
}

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
    """`rig` has the truth."""

    def __init__(self, source, folder, seed=0, started_utc=1.8e9):
        self.experiment, self.run = load_experiment(source), RunDirectory(folder)
        self.rig = Rig(self.experiment, seed=seed)
        self.lab = EmulatedLab(self.rig, started_utc)
        self._stack = ExitStack()
        self.scheduler = self._stack.enter_context(
            new_run(self.experiment, dict(OPTIONS), folder, lambda _: [], self._around())
        )
        self.scheduler.begin("test")

    def _around(self):
        return EmulatedSurroundings(self.lab, next(iter(self.rig.vessels.values())))

    def resume(self, **request):
        resumed = resumed_run(
            self.run, Request(**{"automatic": True} | request), lambda _: [], self._around()
        )
        self.scheduler, outage = self._stack.enter_context(resumed)
        self.scheduler.begin("test", outage)

    def kill(self, *, service=False):
        """The controller dies, and with `service` the whole PC."""
        self.scheduler.publish()
        if service:
            self.lab.kill_service(unnoticed=True)
        self._stack.close()

    def restart(self):
        """A crash just before the next cycle, and a resume."""
        self.wait(self.cycle_s)
        self.kill()
        self.resume()

    def close(self):
        self._stack.close()
        self.lab.__exit__()

    def step(self, cycles=1):
        """Run cycles of the feed, until the pumps have been told. Ends early if the run does."""
        for _ in range(cycles):
            while not has_ended(self.state.mode):
                cycle_before = self.state.cycle
                if not self.scheduler.next_cycle():
                    self.scheduler.end()
                elif FEED in self.state.timetable.due and self.state.cycle > cycle_before:
                    break
        self.wait(min(self.cycle_s / 4, 2.0))

    def wait(self, seconds):
        """Let time pass, but no further than the next cycle."""
        if not has_ended(self.state.mode):
            next_s = cycle.due_s(self.controller.setup, self.state)
            self.scheduler.wait_until(min(self.controller.around.now() + seconds, next_s))
        self.lab.pc.catch_up()

    def sleep(self, seconds):
        """Let time pass while the controller is dead, hung or asleep."""
        self.lab.pc.sleep(seconds)
        self.lab.pc.catch_up()

    def order(self, command, /, **arguments):
        answer = self.scheduler.command(command, **arguments)
        self.wait(1.5)
        return answer

    @property
    def controller(self):
        return self.scheduler.controller

    @property
    def state(self):
        return self.controller.state

    @property
    def cycle_s(self):
        return self.controller.setup.cycle_s

    @property
    def status(self):
        return self.controller.status()

    @property
    def alarms(self):
        return self.state.alarms.active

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
