"""What went wrong in a run, and how much of it the bench could see. Here are the invariants' assumptions."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection
from dataclasses import dataclass

from hil.experiment.equipment import split_source
from hil.experiment.faults import FAULTS
from hil.experiment.schema import ExperimentFile
from hil.experiment.wiring import sensor_units
from hil.rehearsal.evidence import Evidence, Frame

LIES = ("frozen", "zero", "offset", "drift", "spikes")
OF_THE_LINE = ("blocked", "wear", "bottle-dry")
OF_THE_MOTOR = ("stall", "jammed", "stop-key")
OUT_OF_REACH = ("silent", "unplug", "port-taken", "swap", "power-off")
_CANNOT_TELL = ("waveshare-ao", "waveshare-relay")  # whether their motor turns
_RECONNECTS_WITHIN_S = 30.0
_RUNS_ON_BY = 0.05  # of the volume, beyond which a pump that nothing could stop counts as a fault of its own
_SCATTER_ML = 0.02
_SIGMAS = 5


@dataclass(frozen=True)
class Spell:
    """A fault of the file, with the time at which it is over."""

    kind: str
    target: str
    start_s: float
    end_s: float


def has_finite_doses(file: ExperimentFile, pump: str) -> bool:
    """Whether the pump ends a dose by itself."""
    name, channel = split_source(file.pumps[pump].source)
    device, settings = file.devices[name], file.devices[name].settings
    if device.driver in ("modbus", "opc-ua"):
        return "volume" in settings["pumps"][channel]
    if device.driver == "longer":
        return bool(settings["model"] == "BT100-1F" and settings.get("dispensing", True))
    return device.driver != "waveshare-ao" and settings.get("model") != "323Du"


class Circumstances:
    def __init__(self, evidence: Evidence) -> None:
        self.experiment, self.frames = evidence.experiment, evidence.frames
        self.file = file = evidence.experiment.file
        self.cycle_s = file.timing.cycle_s
        self._times_s = [frame.time_s for frame in self.frames]
        self.spells = [
            Spell(each.fault, each.target, each.at_s, each.at_s + (each.for_s or _lasts_s(each.fault)))
            for each in file.emulator.faults
        ]
        self.vessel_gauge = file.vessel.sensor if file.vessel else None
        self.bottle_gauges = {pump: each.sensor for pump, each in file.bottles.items() if each.sensor}
        self.gauges = [*filter(None, [self.vessel_gauge]), *self.bottle_gauges.values()]
        self.has_dip_tube = bool(file.vessel and file.vessel.harvest == "dip-tube")
        units = sensor_units(self.experiment) if self.gauges else {}
        self.scatter_ml = {name: self._scatter_ml(name, units[name]) for name in self.gauges}
        self._runaways = {pump: self._out_of_reach(pump) for pump in file.pumps}
        self._deeds = [frame for frame in self.frames if frame.deed[0]]

    def before(self, time_s: float) -> Frame:
        return self.frames[max(bisect_right(self._times_s, time_s) - 1, 0)]

    def after(self, time_s: float) -> Frame:
        return self.frames[min(bisect_left(self._times_s, time_s), len(self.frames) - 1)]

    def deeds(self, *kinds: str, by_s: float = math.inf) -> list[Frame]:
        return [frame for frame in self._deeds if frame.deed[0] in kinds and frame.time_s <= by_s]

    def befell(
        self, targets: Collection[str], start_s: float, end_s: float, kinds: Collection[str] = FAULTS
    ) -> list[Spell]:
        return [
            each
            for each in self.spells
            if each.target in targets
            and each.kind in kinds
            and each.start_s <= end_s
            and each.end_s >= start_s
        ]

    def path(self, source: str | None) -> list[str]:
        """The device and the bus through which a sensor, pump or output is reached."""
        device = split_source(source)[0] if source else ""
        return [device, self.file.devices[device].bus] if device else []

    def is_sound(self, sensor: str | None, by_s: float) -> bool:
        """Whether there is such a sensor, and nothing has yet befallen it or the way to it."""
        if sensor is None:
            return False
        return not self.befell([sensor, *self.path(self.file.sensors[sensor].source)], 0.0, by_s)

    def silent_faults(self, pump: str, by_s: float) -> list[Spell]:
        """Those of which the pump itself says nothing."""
        path = self.path(self.file.pumps[pump].source)
        if self.file.devices[path[0]].driver in _CANNOT_TELL:
            lost_power = self.befell(path, 0.0, by_s, ["reboot"])
            return self.befell([pump], 0.0, by_s, OF_THE_LINE + OF_THE_MOTOR) + lost_power
        return self.befell([pump], 0.0, by_s, OF_THE_LINE)

    def has_restarted(self, sensor: str, by_s: float) -> bool:
        """A balance then takes a new zero, and so forgets what it knew."""
        path = self.path(self.file.sensors[sensor].source)
        return bool(
            self.deeds("power-cut", by_s=by_s) or self.befell(path, 0.0, by_s, ["reboot", "power-off"])
        )

    def is_weighed(self, pump: str, by_s: float) -> bool:
        return self.is_sound(self.bottle_gauges.get(pump), by_s)

    def can_know_volume(self, by_s: float) -> bool:
        """No two faults hide each other, and no pump has failed unseen."""
        liars = {each.target for each in self.befell(self.gauges, 0.0, by_s, LIES)}
        failed = [pump for pump in self.file.pumps if self.silent_faults(pump, by_s)]
        ran_on_ml = sum(self.runaway_ml(pump, 0.0, by_s) for pump in self.file.pumps) if liars else 0.0
        if ran_on_ml > _RUNS_ON_BY * self.frames[0].volume_ml:
            return False
        if len(liars) + len(failed) > 1 or any(self.has_restarted(each, by_s) for each in liars):
            return False
        return self.is_sound(self.vessel_gauge, by_s) or all(self.is_weighed(each, by_s) for each in failed)

    def unseen_ml(self, frame: Frame) -> float:
        """By how much the volume may differ from all that sound instruments say."""
        unseen_ml = sum(self.scatter_ml.values()) + 0.001 * frame.volume_ml + self.drifted_ml(frame.time_s)
        if self.is_sound(self.vessel_gauge, frame.time_s):
            return unseen_ml
        errors = {name: abs(gain / self.file.pumps[name].calibration - 1) for name, gain in self._gains()}
        unseen_ml += sum(error * frame.turned_ml[name] for name, error in errors.items())
        return unseen_ml + frame.evaporated_ml + self.untold_ml(frame.time_s)

    def drifted_ml(self, by_s: float) -> float:
        """A balance that creeps looks just like a pump that wears, or like a leak."""
        drifts = [x for x in self.file.emulator.faults if x.fault == "drift" and x.target in self.gauges]
        return (
            sum(
                abs(each.details.get("per_h", 0.1))
                * min(max(by_s - each.at_s, 0.0), each.for_s or math.inf)
                / 3600
                for each in drifts
            )
            / self.file.safety.density_g_ml
        )

    def untold_ml(self, time_s: float) -> float:
        """Drawn by hand, and not yet typed in."""
        drawn_ml = self.drawn_ml(time_s)
        return drawn_ml - float(sum(frame.deed[2] for frame in self.deeds("typed", by_s=time_s - 1e-6)))

    def drawn_ml(self, by_s: float) -> float:
        faults = [
            each for each in self.file.emulator.faults if each.fault == "withdraw" and each.at_s <= by_s
        ]
        unasked_ml = sum(each.details.get("volume_ml", 10.0) for each in faults)
        return float(unasked_ml + sum(frame.deed[2] for frame in self.deeds("sample", by_s=by_s)))

    def runaway_ml(self, pump: str, start_s: float, end_s: float, follower: str = "") -> float:
        """What a pump that does not stop by itself, or its follower, turned while nothing could stop it."""
        return sum(
            self.after(min(until_s, end_s)).turned_ml[follower or pump]
            - self.before(max(since_s, start_s)).turned_ml[follower or pump]
            for since_s, until_s in self._runaways[pump]
            if since_s <= end_s and until_s >= start_s
        )

    def _out_of_reach(self, pump: str) -> list[tuple[float, float]]:
        if has_finite_doses(self.file, pump):
            return []
        spells = self.befell(self.path(self.file.pumps[pump].source), 0.0, math.inf)
        spans = [(each.start_s, each.end_s + _RECONNECTS_WITHIN_S) for each in spells]
        for index, frame in enumerate(self.frames):
            if frame.deed[0] == "kill-service":
                spans.append((frame.time_s, frame.time_s + _RECONNECTS_WITHIN_S))
            elif frame.deed[0] == "hang":
                spans.append((frame.time_s, frame.time_s + self.file.safety.guard_timeout_s))
            elif frame.deed[0] == "pc-off":
                back = (later.time_s for later in self.frames[index:] if later.deed[0] == "up")
                spans.append((frame.time_s, next(back, math.inf) + _RECONNECTS_WITHIN_S))
        return spans

    def _gains(self) -> list[tuple[str, float]]:
        return list(self.file.emulator.pumps.items())

    def _scatter_ml(self, sensor: str, unit: str) -> float:
        noise = self.file.emulator.noise.get(sensor, self.file.sensors[sensor].noise)
        volumes = [each.volume_ml for each in self.file.bottles.values() if each.sensor == sensor]
        load_ml = volumes[0] if volumes else self.file.vessel.highest_ml if self.file.vessel else 0.0
        floor_ml = noise.floor * self.file.safety.ml_per(unit)
        return _SIGMAS * max(floor_ml, noise.relative * load_ml, _SCATTER_ML)


def _lasts_s(fault: str) -> float:
    """Of a fault without a duration. A bottle stays dry."""
    return math.inf if FAULTS[fault].lasts == "state" or fault == "bottle-dry" else 0.0
