"""One experiment file's part of a rig, under the names that the file uses."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from hil.emulation.injection import make_fault
from hil.emulation.instruments import Names
from hil.emulation.metabolism import measured
from hil.emulation.reactor import Parts
from hil.emulation.signals import true_values
from hil.errors import HilError, InputError
from hil.experiment.checks.emulator import mistake
from hil.experiment.equipment import split_source
from hil.experiment.faults import FAULTS
from hil.experiment.schema import Experiment
from hil.experiment.wiring import sensor_units
from plant_emulator.growth import CultureError
from plant_emulator.plant import Plant
from plant_emulator.surroundings import true_level
from plant_emulator.vessel import Vessel
from plant_emulator.wire import Wire


def culture_failed(error: CultureError) -> HilError:
    return HilError(f"the emulated culture failed: {error}; check the model and [emulator]")


class VesselView:
    """On a shared bench, one `EmulatedPc` serves every run, and each run is judged by its own view:

        rig = Rig([a, b], seed=0)
        with EmulatedPc(rig) as pc:
            ...  # each run opens the ports that its own file names, with `host=pc`
            pc.catch_up()  # the plant moves only when it is asked to
            rig.vessels["a"].inject("blocked", "feed")
            rig.vessels["b"].truth()

    A fault of a shared bus or device befalls all who use it. Time belongs to the whole rig, and so does
    `restore`: a run that resumes beside others finds its vessel as it is, and restores nothing.
    """

    def __init__(
        self,
        experiment: Experiment,
        plant: Plant,
        vessel: Vessel,
        wires: Mapping[str, Wire],
        names: Names,
        parts: Parts,
        held: Callable[[], AbstractContextManager[object]],
        keep_up: Callable[[], None],
    ) -> None:
        self.experiment, self.vessel, self.names = experiment, vessel, names
        self._plant, self._held, self._keep_up = plant, held, keep_up
        self.wires = {name: wires[called] for name, called in names.buses.items()}
        self.twins = {name: plant.twins[called] for name, called in names.devices.items()}
        units = sensor_units(experiment) if parts.sensors else {}
        self._sensors = {name: (part, units[name]) for name, part in parts.sensors.items()}
        self.ports: dict[str, str] = {}

    def truth(self) -> dict[str, float]:
        """The states and outputs by symbol, the reactor's sensors by name, and "volume_ml"."""
        inputs = self.experiment.model.inputs if self.experiment.model else {}
        with self._looking():
            values = true_values(self.vessel).items()
            truth = {name: value for name, value in values if name not in inputs and math.isfinite(value)}
            if reactor := self.vessel.reactor:
                truth |= {name: measured(reactor.broth, *sensor) for name, sensor in self._sensors.items()}
            return truth | {"volume_ml": self.vessel.volume_ml}

    def levels(self) -> dict[str, float | None]:
        """What each output gives at this instant, in its device's unit. None for a circulator at rest."""
        sources = {name: split_source(output.source) for name, output in self.experiment.file.outputs.items()}
        with self._held():
            return {name: true_level(self.twins[device], level) for name, (device, level) in sources.items()}

    def totals_ml(self) -> dict[str, float]:
        """What has really flowed through each pump."""
        with self._held():
            return {name: tube.total_ml for name, tube in self.vessel.tubes.items()}

    def running(self) -> list[str]:
        """The pumps that are turning."""
        with self._held():
            return [name for name, tube in self.vessel.tubes.items() if tube.motor.running]

    def doses(self) -> dict[str, list[dict[str, Any]]]:
        """Each pump's latest starts: `start_s`, `asked_ml` (None for a speed), `rate_ml_min`, `turned_ml`."""
        with self._held():
            tubes = self.vessel.tubes
            return {name: [dict(vars(dose)) for dose in tube.motor.doses] for name, tube in tubes.items()}

    def report(self) -> dict[str, Any]:
        """All that a test might judge a controller by, at one instant."""
        with self._held():
            return {
                "time_s": self._plant.world.now_s,
                "truth": self.truth(),
                "greatest_volume_ml": self.vessel.greatest_ml,
                "least_volume_ml": self.vessel.least_ml,
                "spilt_ml": self.vessel.spilt_ml,
                "evaporated_ml": self.vessel.evaporated_ml,
                "totals_ml": self.totals_ml(),
                "running": self.running(),
                "levels": self.levels(),
                "requests": {name: wire.requests for name, wire in self.wires.items()},
                "doses": self.doses(),
            }

    def inject(self, fault: str, target: str, duration_s: float | None = None, **details: Any) -> None:
        """Begin one of FAULTS now. Raises InputError for a bad one."""
        if found := mistake(self.experiment, fault, target, details):
            raise InputError(f"{found[0]}: {found[1]}")
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"a fault cannot last {duration_s} s; give a time above 0, or none")
        with self._looking():
            self.schedule(fault, target, self._plant.world.now_s, duration_s, details)
        self._keep_up()

    def schedule(
        self, fault: str, target: str, start_s: float, duration_s: float | None, details: Mapping[str, Any]
    ) -> None:
        """Hand the plant a fault that has been checked."""
        if "with" in details:
            details = {**details, "with": self.names.buses[details["with"]]}
        kinds = ("bus", "device", "own") if FAULTS[fault].target == "anything" else (FAULTS[fault].target,)
        for called in dict.fromkeys(self.names.of(kind, target) for kind in kinds):
            self._plant.inject(make_fault(fault, called, start_s, duration_s, details))

    def snapshot(self) -> dict[str, Any]:
        """What a rig of this file alone can restore."""
        with self._held():
            data, names = self._plant.snapshot(), self.names
            own = {called: name for name, called in (*names.buses.items(), *names.devices.items())}
            data["twins"] = {name: data["twins"][called] for name, called in names.devices.items()}
            faults, data["faults"] = data["faults"], []
            for fault in faults:
                target, other = fault["target"], fault["details"].get("with")
                if (target in own or target.startswith(names.prefix)) and other in (None, *own):
                    fault["target"] = own.get(target, target.removeprefix(names.prefix))
                    fault["details"] |= {"with": own[other]} if other else {}
                    data["faults"].append(fault)
            return data | {"vessel": self.vessel.snapshot(), "mean_feeds": self.vessel.mean_inflows()}

    @contextmanager
    def _looking(self) -> Iterator[None]:
        with self._held():
            try:
                yield
                self.vessel.growth.raise_failure()
            except CultureError as error:
                raise culture_failed(error) from None
