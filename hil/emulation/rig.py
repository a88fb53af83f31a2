"""The plant and instruments of one or several experiments, emulated behind real ports."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

from hil.emulation.culture import TrueCulture
from hil.emulation.instruments import SharedInstruments
from hil.emulation.parts import make_outlet, make_vessel
from hil.emulation.reactor import Parts
from hil.emulation.signals import Playback, attach_probes
from hil.emulation.view import VesselView, culture_failed
from hil.errors import InputError
from hil.experiment.schema import Experiment
from plant_emulator.growth import CultureError
from plant_emulator.plant import Plant
from plant_emulator.server import Server
from plant_emulator.world import World


def vessel_name(experiment: Experiment) -> str:
    return experiment.path.stem.removesuffix(".emulated")


class Rig:
    """Its time stands still between calls to `advance`.

    While it is entered, a thread serves it at real ports. An `EmulatedPc` reaches it without any.
    Given several experiments it is a shared bench, with a view of each in `vessels`, by its file's stem.
    Its wires and twins are then called `stem.name`, after the first file that has them.
    """

    def __init__(
        self,
        experiment: Experiment | Sequence[Experiment],
        *,
        seed: int,
        playback: Playback | None = None,
        keep_ports: bool = False,
    ) -> None:
        experiments = _by_prefix([experiment] if isinstance(experiment, Experiment) else experiment)
        world = World(seed)
        bench = SharedInstruments(experiments, world)
        self._buses, self.wires, self._keep_ports = bench.buses, bench.wires, keep_ports
        self.file_ports = {name: bus.port for name, bus in bench.buses.items()}
        self.ports: dict[str, str] = {}
        self._lock = threading.RLock()
        self._server: Server | None = None
        vessels, parts = {}, {prefix: Parts(each) for prefix, each in experiments.items()}
        # Last to first, so that a channel that several files read measures the first one's vessel.
        for prefix, each in reversed(experiments.items()):
            twins = {name: bench.twins[called] for name, called in bench.names[prefix].devices.items()}
            culture = TrueCulture(each, world, prefix) if each.model and playback is None else None
            vessels[prefix] = make_vessel(each, twins, world, culture, parts[prefix], prefix)
            attach_probes(each, world, vessels[prefix], twins, parts[prefix], playback)
        self.plant = Plant(world, [vessels[prefix] for prefix in experiments], bench.twins)
        self.vessels = {
            vessel_name(each): VesselView(
                each,
                self.plant,
                vessels[key],
                self.wires,
                bench.names[key],
                parts[key],
                lambda: self._lock,
                self._keep_up,
            )
            for key, each in experiments.items()
        }
        for view in self.vessels.values():
            for entry in view.experiment.file.emulator.faults:
                view.schedule(entry.fault, entry.target, entry.at_s, entry.for_s, entry.details)
        self.advance(0.0)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            outlets = {}
            for name, bus in self._buses.items():
                outlets[name] = make_outlet(name, bus, self.wires[name].twins, keep_port=self._keep_ports)
                stack.callback(outlets[name].close)
            self._server = Server(self.plant.world, self.wires, outlets)
            self._lock = self._server.lock
            stack.pop_all()
        self.ports = {name: outlet.port for name, outlet in outlets.items()}
        for view in self.vessels.values():
            view.ports = {name: self.ports[called] for name, called in view.names.buses.items()}
        self._keep_up()
        return self

    def __exit__(self, *_: object) -> None:
        self._serving.close()

    @property
    def time_s(self) -> float:
        return self.plant.world.now_s

    def advance(self, time_s: float) -> None:
        """Let the plant run until this time. An earlier one does nothing."""
        with self._lock:
            self._advance(time_s)
        if self._server:
            self._server.keep_up()

    def follow(self, clock: Callable[[], float]) -> None:
        """Also advance to the clock's time at each request, and reply as slowly as a real bench."""
        self._serving.timed = True
        self._serving.before_request = lambda: self._advance(clock())

    def attend_ports(self) -> None:
        """Call this now and then for clients other than hil's drivers."""
        self._serving.attend_ports()

    def truth(self) -> dict[str, float]:
        return self._only.truth()

    def totals_ml(self) -> dict[str, float]:
        return self._only.totals_ml()

    def levels(self) -> dict[str, float | None]:
        return self._only.levels()

    def running(self) -> list[str]:
        return self._only.running()

    def doses(self) -> dict[str, list[dict[str, Any]]]:
        return self._only.doses()

    def inject(self, fault: str, target: str, duration_s: float | None = None, **details: Any) -> None:
        self._only.inject(fault, target, duration_s, **details)

    def report(self) -> dict[str, Any]:
        """The only vessel's report, or each one's under "vessels"."""
        if len(self.vessels) == 1:
            return self._only.report()
        with self._lock:
            reports = {name: {"ports": view.ports} | view.report() for name, view in self.vessels.items()}
            return {"time_s": self.time_s, "vessels": reports}

    def snapshot(self) -> dict[str, Any]:
        if len(self.vessels) == 1:
            return self._only.snapshot()
        with self._lock:
            vessels = {name: view.vessel.snapshot() for name, view in self.vessels.items()}
            return self.plant.snapshot() | {"vessels": vessels}

    def restore(self, data: Mapping[str, Any]) -> None:
        with self._lock:
            try:
                self.plant.restore(data)
            except ValueError as error:
                raise InputError(f"the emulated plant cannot be restored: {error}; upgrade hil") from None
            for name, view in self.vessels.items():
                stored = data["vessel"] if len(self.vessels) == 1 else data["vessels"][name]
                view.vessel.restore(stored, data.get("mean_feeds", {}))
        self._keep_up()

    @property
    def _only(self) -> VesselView:
        if len(self.vessels) > 1:
            raise TypeError("this rig has several vessels; ask one of its `vessels`")
        return next(iter(self.vessels.values()))

    @property
    def _serving(self) -> Server:
        if self._server is None:
            raise TypeError("this rig has no ports until it is entered")
        return self._server

    def _keep_up(self) -> None:
        if self._server:
            self._server.keep_up()

    def _advance(self, time_s: float) -> None:
        try:
            self.plant.advance(float(time_s))
        except CultureError as error:
            raise culture_failed(error) from None


def _by_prefix(experiments: Sequence[Experiment]) -> dict[str, Experiment]:
    found: dict[str, Experiment] = {}
    for experiment in experiments:
        prefix = f"{vessel_name(experiment)}." if len(experiments) > 1 else ""
        if prefix in found:
            raise InputError(
                f"{experiment.path}: has the same name as {found[prefix].path}; "
                "each vessel is called after its file, so rename one"
            )
        found[prefix] = experiment
    return found
