"""From an experiment's pumps, outputs and sensors to the parts that they play in the emulated reactor."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import get_args

from drivers.levels import Level
from hil.experiment.derived import ml_s_per
from hil.experiment.equipment import split_source
from hil.experiment.reactor import OutputPart, PumpPart, SensorPart
from hil.experiment.schema import Experiment
from hil.experiment.wiring import assemble
from plant_emulator import physics
from plant_emulator.reactor import Design

# A word of its name, in the order in which they are tried.
_PUMPS = {"ammonia": "ammonia|nh3|nh4oh", "base": "base|naoh|koh|alkali", "acid": "acid|hcl|h2so4|h3po4"}
_OUTPUTS = {
    "O2": "o2|oxygen",
    "CO2": "co2",
    "N2": "n2|nitrogen",
    "air": r"air\w*|gas|aeration|sparg\w+",
    "stirrer": r"stir\w*|agitat\w+|impeller",
    "heater": r"heat\w*|blanket",
    "cooler": r"cool\w*|chill\w*",
}
_PROBES = ("hamilton", "atlas", "ika", "heidolph", "julabo", "lauda", "huber")
_CHANNELS = {
    "ph": "pH",
    "oxygen": "DO",
    "saturation": "DO",
    "temperature": "T",
    "external": "T",
    "bath": "bath",
}
_SENSORS = {"ph": "pH", "do": "DO", "po2": "DO", "do2": "DO", "t": "T", "temp": "T", "temperature": "T"}
_MOVED_BY = {
    "pH": {"base", "ammonia", "acid", "CO2"},
    "DO": {"stirrer", "air", "O2", "N2"},
    "T": {"jacket", "heater", "cooler"},
    "bath": {"jacket"},
}
_FULL_SCALE_VVM = {"air": 2.0, "O2": 1.0, "N2": 1.0, "CO2": 0.1}
_FULL_SCALE_RPM = 1200.0


class Parts:
    """By name. `sensors` holds only those that something moves, or that the file names outright."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, file = experiment, experiment.file
        self._said = file.emulator.reactor.parts
        devices = assemble(file).devices if file.outputs else {}
        sources = {name: split_source(output.source) for name, output in file.outputs.items()}
        self.levels: dict[str, Level] = {n: devices[device].levels[at] for n, (device, at) in sources.items()}
        pumps = {
            n: _by_word(n, _PUMPS) if experiment.roles[n] == "additive" else "" for n in experiment.inflows
        }
        self.pumps = self._as_said(pumps, get_args(PumpPart))
        self.outputs = self._as_said(
            {name: self._output(name) for name in file.outputs}, get_args(OutputPart)
        )
        model, movers = experiment.model, {*self.pumps.values(), *self.outputs.values()}
        known = {*file.emulator.signals, *(model.states if model else ()), *(model.outputs if model else ())}
        guessed = {n: self._sensor(n) for n, each in file.sensors.items() if each.source and n not in known}
        moved = {name: part if movers & _MOVED_BY.get(part, set()) else "" for name, part in guessed.items()}
        self.sensors = self._as_said(moved, get_args(SensorPart))

    def design(self) -> Design | None:
        """None if nothing plays a part."""
        if not (self.pumps or self.outputs or self.sensors):
            return None
        file = self._experiment.file
        given, size_ml = file.emulator.reactor, file.vessel.volume_ml if file.vessel else 1e3
        usual = {"stirrer": given.speed_rpm, "air": given.air_ml_s or size_ml / 60}
        is_salty = given.liquid == "salts"
        kla_per_s = physics.kla_per_s(usual["stirrer"], usual["air"], size_ml, is_salty=is_salty)
        jacket_w_k = given.jacket_w_k or 18 * (size_ml / 1350) ** (2 / 3)
        brings = {
            "base": (given.base_mol_l, 0.0),
            "ammonia": (0.0, given.base_mol_l),
            "acid": (-given.acid_mol_l, 0.0),
        }
        plain = {
            name: None if role == "feed" else (0.0, 0.0) for name, role in self._experiment.roles.items()
        }
        return Design(
            size_ml=size_ml,
            drives={name: (part, *self._scale(name, part, size_ml)) for name, part in self.outputs.items()},
            idle={part: value for part, value in usual.items() if part not in self.outputs.values()},
            reagents=plain | {name: brings[part] for name, part in self.pumps.items()},
            start_ph=given.start_ph,
            start_c=given.start_c,
            room_c=given.room_c,
            condenser_c=given.condenser_c,
            phosphate=given.buffer_mmol_l / 1000,
            ammonium=given.ammonium_mmol_l / 1000,
            protons_mol_g=given.protons_mmol_g / 1000,
            is_salty=is_salty,
            kla_factor=(given.kla_per_s or kla_per_s) / kla_per_s,
            probe_lag_s=given.probe_lag_s,
            jacket_w_k=jacket_w_k,
            loss_w_k=jacket_w_k / 30 if given.loss_w_k is None else given.loss_w_k,
            heater_w=given.heater_w or size_ml / 10,
            tick_s=min(max(file.timing.cycle_s / 10, 10.0), 30.0),
        )

    @property
    def is_gassed(self) -> bool:
        """Whether the file says what gas passes through, without which nothing is taken to evaporate."""
        has_air = self._experiment.file.emulator.reactor.air_ml_s is not None
        return has_air or any(part in _FULL_SCALE_VVM for part in self.outputs.values())

    def _as_said(self, guessed: Mapping[str, str], possible: tuple[str, ...]) -> dict[str, str]:
        said = {name: part for name, part in self._said.items() if part in (*possible, "none")}
        parts = {name: said.get(name, part) for name, part in guessed.items()}
        return {name: part for name, part in parts.items() if part in possible}

    def _output(self, name: str) -> str:
        unit = self.levels[name].unit
        if unit in ("degC", "°C"):
            return "jacket"
        return _by_word(name, _OUTPUTS) or ("stirrer" if unit == "rpm" else "")

    def _sensor(self, name: str) -> str:
        device, channel = split_source(self._experiment.file.sensors[name].source or "")
        is_probe = self._experiment.file.devices[device].driver.startswith(_PROBES)
        by_channel = _CHANNELS.get(channel, "") if is_probe else ""
        return _SENSORS.get(name.casefold(), by_channel)

    def _scale(self, name: str, part: str, size_ml: float) -> tuple[float, float]:
        """A level in a unit that says nothing of its part, such as % or mA, is a share of a full scale."""
        unit, (low, high) = self.levels[name].unit, self.levels[name].range
        if part == "jacket" or (part, unit) == ("stirrer", "rpm"):
            return 0.0, 1.0
        if part in _FULL_SCALE_VVM:
            with suppress(ValueError):
                return 0.0, ml_s_per(unit)
            return low, _FULL_SCALE_VVM[part] * size_ml / 60 / (high - low)
        return low, (_FULL_SCALE_RPM if part == "stirrer" else 1.0) / (high - low)


def _by_word(name: str, patterns: Mapping[str, str]) -> str:
    words = re.split(r"[\W_]+", name.casefold())
    found = (part for part, pattern in patterns.items() if any(re.fullmatch(pattern, word) for word in words))
    return next(found, "")
