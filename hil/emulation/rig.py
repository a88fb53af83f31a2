"""An experiment's plant and instruments, emulated behind real ports."""

import math
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, Self

from hil.emulation.culture import TrueCulture
from hil.emulation.injection import make_fault
from hil.emulation.parts import make_outlet, make_twins, make_vessel, make_wire
from hil.emulation.signals import Playback, attach_probes
from hil.errors import HilError, InputError
from hil.experiment.checks.emulator import mistake
from hil.experiment.schema import Experiment
from hil.experiment.wiring import assemble
from plant_emulator.plant import Plant
from plant_emulator.server import Server
from plant_emulator.vessel import CultureError
from plant_emulator.world import World


class Rig:
    """Its time stands still between calls to `advance`.

    While it is entered, a thread serves it at real ports. An `EmulatedPc` reaches it without any.
    """

    def __init__(
        self, experiment: Experiment, *, seed: int, playback: Playback | None = None, keep_ports: bool = False
    ) -> None:
        self._experiment, self._keep_ports = experiment, keep_ports
        world, bench = World(seed), assemble(experiment.file)
        self._buses = bench.buses
        self._culture = TrueCulture(experiment, world) if experiment.model and playback is None else None
        twins = make_twins(experiment, bench, world)
        vessel = make_vessel(experiment, twins, world, self._culture)
        self.plant = Plant(world, vessel, twins, self._culture.changes_s if self._culture else ())
        self.wires = {
            name: make_wire(experiment, name, bus, twins, world) for name, bus in bench.buses.items()
        }
        self.file_ports = {name: bus.port for name, bus in bench.buses.items()}
        self.ports: dict[str, str] = {}
        self._lock = threading.RLock()
        self._keep_up: Callable[[], None] = lambda: None
        self._mean_feeds: dict[str, float] = {}
        attach_probes(experiment, self.plant, self._culture_values, playback)
        for entry in experiment.file.emulator.faults:
            self.plant.inject(make_fault(entry.fault, entry.target, entry.at_s, entry.for_s, entry.details))

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            outlets = {}
            for name, bus in self._buses.items():
                outlets[name] = make_outlet(name, bus, keep_port=self._keep_ports)
                stack.callback(outlets[name].close)
            self._server = Server(self.plant.world, self.wires, outlets)
            self._lock, self._keep_up = self._server.lock, self._server.keep_up
            stack.pop_all()
        self.ports = {name: outlet.port for name, outlet in outlets.items()}
        self._keep_up()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.close()

    @property
    def time_s(self) -> float:
        return self.plant.world.now_s

    def advance(self, time_s: float) -> None:
        """Let the plant run until this time. An earlier one does nothing."""
        with self._lock:
            self._advance(time_s)
        self._keep_up()

    def follow(self, clock: Callable[[], float]) -> None:
        """Also advance to the clock's time at each request, and reply as slowly as a real bench."""
        self._server.timed = True
        self._server.before_request = lambda: self._advance(clock())

    def attend_ports(self) -> None:
        """Call this now and then for clients other than hil's drivers."""
        self._server.attend_ports()

    def truth(self) -> dict[str, float]:
        """The states and outputs by symbol, and "volume_ml"."""
        inputs = self._experiment.model.inputs if self._experiment.model else {}
        with self._lock:
            values = self._culture_values().items()
            truth = {name: value for name, value in values if name not in inputs and math.isfinite(value)}
            return truth | {"volume_ml": self.plant.vessel.volume_ml}

    def totals_ml(self) -> dict[str, float]:
        """What has really flowed through each pump."""
        with self._lock:
            return {name: tube.total_ml for name, tube in self.plant.vessel.tubes.items()}

    def running(self) -> list[str]:
        """The pumps that are turning."""
        with self._lock:
            return [name for name, tube in self.plant.vessel.tubes.items() if tube.motor.running]

    def doses(self) -> dict[str, list[dict[str, Any]]]:
        """Each pump's latest starts: `start_s`, `asked_ml` (None for a speed), `rate_ml_min`, `turned_ml`."""
        with self._lock:
            tubes = self.plant.vessel.tubes
            return {name: [dict(vars(dose)) for dose in tube.motor.doses] for name, tube in tubes.items()}

    def report(self) -> dict[str, Any]:
        """All that a test might judge a controller by, at one instant."""
        with self._lock:
            return {
                "time_s": self.time_s,
                "truth": self.truth(),
                "greatest_volume_ml": self.plant.vessel.greatest_ml,
                "spilt_ml": self.plant.vessel.spilt_ml,
                "totals_ml": self.totals_ml(),
                "running": self.running(),
                "requests": {name: wire.requests for name, wire in self.wires.items()},
                "doses": self.doses(),
            }

    def inject(self, fault: str, target: str, duration_s: float | None = None, **details: Any) -> None:
        """Begin one of FAULTS now. Raises InputError for a bad one."""
        if found := mistake(self._experiment, fault, target, details):
            raise InputError(f"{found[0]}: {found[1]}")
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"a fault cannot last {duration_s} s; give a time above 0, or none")
        with self._lock:
            self.plant.inject(make_fault(fault, target, self.time_s, duration_s, details))
        self._keep_up()

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            return self.plant.snapshot() | {"mean_feeds": dict(self._mean_feeds)}

    def restore(self, data: Mapping[str, Any]) -> None:
        with self._lock:
            try:
                self.plant.restore(data)
            except ValueError as error:
                raise InputError(f"the emulated plant cannot be restored: {error}; upgrade hil") from None
            feeds = self._experiment.feed_pumps
            self._mean_feeds = {name: flow for name, flow in data["mean_feeds"].items() if name in feeds}
        self._keep_up()

    def _advance(self, time_s: float) -> None:
        elapsed_s = time_s - self.time_s
        before = {name: tube.total_ml for name, tube in self.plant.vessel.tubes.items() if tube.feeds}
        try:
            self.plant.advance(float(time_s))
        except CultureError as error:
            raise HilError(f"the emulated culture failed: {error}; check the model and [emulator]") from None
        if elapsed_s > 0:
            # An output that depends on the dilution rate sees its mean, not the pause between two doses.
            tubes = self.plant.vessel.tubes
            self._mean_feeds = {name: (tubes[name].total_ml - ml) / elapsed_s for name, ml in before.items()}

    def _culture_values(self) -> dict[str, float]:
        vessel = self.plant.vessel
        return self._culture.values(vessel.state, self._mean_feeds, vessel.volume_ml) if self._culture else {}
