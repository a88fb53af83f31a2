"""The experiment file as a whole, and an experiment once it is loaded."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, field_validator

import observers
from hil.errors import InputError, suggest
from hil.experiment.analytes import AnalyteSection
from hil.experiment.buses import BusSection
from hil.experiment.data import DataSection
from hil.experiment.derived import DeriveSection
from hil.experiment.dissolved import dissolved_inputs
from hil.experiment.emulation import EmulatorSection
from hil.experiment.equipment import DeviceSection, PumpSection, SensorSection
from hil.experiment.estimation import ModelSection, ObserverSection
from hil.experiment.feedback import SafetyFilterSection
from hil.experiment.files import Files
from hil.experiment.loops import ActionSection, LoopSection
from hil.experiment.outputs import OutputSection
from hil.experiment.outreach import MqttSection, NotifySection
from hil.experiment.safety import BottleSection, LimitSection, SafetySection, VesselSection
from hil.experiment.steps import Step
from hil.section import Section
from hil.tables.layout import Zone
from hil.units import DURATION, Duration

FORMAT = 1
_RESERVED = ("time", "truth", "lab", "volume")


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w -]{0,39}", name):
        raise ValueError("a name has at most 40 letters, digits, spaces, _ and -; rename it")
    if name in _RESERVED:
        raise ValueError("this name heads a column of every exported table; choose another")
    return name


Name = Annotated[str, AfterValidator(_check_name)]


class TimingSection(Section):
    cycle_s: Duration = Field(default=60.0, alias="cycle")
    """How often the sensors are read and the pumps are dosed: from 0.1 s to 1 d."""
    estimate_every_s: Duration | None = Field(default=None, alias="estimate_every", gt=0)
    """How often the observers get a sample. By default every cycle."""
    profile_runs_in_outage: bool = False
    """Whether the profile's clock runs on while the controller is down. Missed doses are never made up."""
    timezone: Zone | None = None
    """The zone of `daily` actions, such as `Europe/Berlin`. By default the PC's."""

    @field_validator("cycle_s")
    @classmethod
    def _workable(cls, cycle_s: float) -> float:
        if not 0.1 <= cycle_s <= 86400:
            raise ValueError('a cycle lasts from "0.1 s" to "1 d"')
        return cycle_s


class ExperimentFile(Section):
    format: int = Field(default=FORMAT, ge=1)
    """The version of the file's format."""
    name: str = Field(default="", max_length=200)
    """Shown by the monitor. By default, the name of the file."""
    description: str = ""
    """A line about the experiment."""
    vessel: VesselSection | None = None
    """Its volume and limits. Needed if there are pumps."""
    timing: TimingSection = TimingSection()
    """The pace of the controller."""
    model: ModelSection | None = None
    """The culture's equations. Without them, a run only doses and records."""
    buses: dict[Name, BusSection] = Field(default_factory=dict)
    """The ports."""
    devices: dict[Name, DeviceSection] = Field(default_factory=dict)
    """The instruments on them."""
    sensors: dict[Name, SensorSection] = Field(default_factory=dict)
    """What is measured."""
    pumps: dict[Name, PumpSection] = Field(default_factory=dict)
    """What feeds and harvests."""
    outputs: dict[Name, OutputSection] = Field(default_factory=dict)
    """What holds a level: a stirrer, a gas flow, a jacket, a lamp."""
    bottles: dict[Name, BottleSection] = Field(default_factory=dict)
    """Medium and waste."""
    profile: list[Step] = Field(default_factory=list)
    """The steps of the feed, in order. Without any, nothing is fed."""
    loops: dict[Name, LoopSection] = Field(default_factory=dict)
    """What holds pH, oxygen, temperature or anything else beside the feed."""
    actions: list[ActionSection] = Field(default_factory=list, max_length=1000)
    """Additions, samples and settings, at a time or on a condition."""
    observers: dict[Name, ObserverSection] = Field(default_factory=dict)
    """What estimates the hidden states."""
    safety: SafetySection = SafetySection()
    """Limits on every pump command."""
    safety_filter: SafetyFilterSection | None = None
    """Keeps the feed provably within limits on the states."""
    limits: list[LimitSection] = Field(default_factory=list)
    """Alarms and interlocks on any variable."""
    analytes: dict[Name, AnalyteSection] = Field(default_factory=dict)
    """What the lab measures, and what is biomass, substrate and product."""
    data: DataSection = DataSection()
    """How to read recorded files."""
    notify: NotifySection | None = None
    """Where alarms are sent."""
    mqtt: MqttSection | None = None
    """Where live values are published."""
    emulator: EmulatorSection = EmulatorSection()
    """The hidden truth of an emulated run."""

    @property
    def derived(self) -> dict[str, DeriveSection]:
        return {name: sensor.derive for name, sensor in self.sensors.items() if sensor.derive}


@dataclass(frozen=True)
class Experiment:
    """A checked experiment file, with its model loaded. One without a model only doses and records."""

    path: Path
    text: str
    file: ExperimentFile
    files: Files
    model: observers.Model | None

    @property
    def name(self) -> str:
        return self.file.name or self.path.stem

    @property
    def time_unit(self) -> str:
        return self.model.time_unit if self.model else "h"

    @property
    def seconds_per_unit(self) -> float:
        return self.model.seconds_per_unit if self.model else 3600.0

    @cached_property
    def roles(self) -> dict[str, str]:
        """Of each pump: feed, harvest, additive or sampler."""
        return {
            name: pump.role or ("harvest" if name.casefold().startswith("harvest") else "feed")
            for name, pump in self.file.pumps.items()
        }

    @cached_property
    def harvest_pumps(self) -> list[str]:
        return [name for name, role in self.roles.items() if role == "harvest"]

    @cached_property
    def feed_pumps(self) -> list[str]:
        return [name for name, role in self.roles.items() if role == "feed"]

    @cached_property
    def inflows(self) -> list[str]:
        """The pumps that add to the vessel. All others draw from it."""
        return [name for name, role in self.roles.items() if role in ("feed", "additive")]

    @cached_property
    def dissolved(self) -> set[str]:
        """The model's inputs that come in with the flow, as substrate does and light does not."""
        return dissolved_inputs(self.model) if self.model else set()

    def in_bottle(self, pump: str, symbol: str, usual: float) -> float:
        """An input of the model, in what a pump gives. `usual` is its value in medium."""
        is_plain = self.roles[pump] == "additive" and symbol in self.dissolved
        return self.file.pumps[pump].medium.get(symbol, 0.0 if is_plain else usual)

    @property
    def noise(self) -> dict[str, observers.Noise]:
        """The noise of each sensor that measures a state or an output of the model."""
        measurable = {*self.model.states, *self.model.outputs} if self.model else set()
        sensors = self.file.sensors.items()
        return {name: s.noise.as_noise() for name, s in sensors if name in measurable}

    def require_model(self) -> observers.Model:
        if self.model is None:
            raise InputError(f'{self.path}: this needs a model; add [model] with use = "monod"')
        return self.model

    def observer_settings(self, name: str) -> tuple[str, dict[str, Any]]:
        """An observer's method and settings, with durations in the model's unit and files found."""
        section = self.file.observers[name]
        settings = dict(section.model_extra or {})
        for key, value in settings.items():
            if isinstance(value, str) and key == "map":
                settings[key] = str(self.files.find(value))
            elif isinstance(value, str) and value[:1].isdigit():
                settings[key] = DURATION.parse(value) / self.seconds_per_unit
        return section.method or name, settings

    def create_observer(self, name: str) -> observers.Observer:
        if name not in self.file.observers:
            raise InputError(
                f'{self.path}: there is no observer "{name}"; {suggest(name, self.file.observers)}'
            )
        method, settings = self.observer_settings(name)
        return observers.create_observer(method, self.require_model(), self.noise, **settings)

    def estimated_by(self, observer: str) -> tuple[str, ...]:
        """Raises as `create_observer` does."""
        if observer not in self._estimated:
            self._estimated[observer] = self.create_observer(observer).variables
        return self._estimated[observer]

    @cached_property
    def _estimated(self) -> dict[str, tuple[str, ...]]:
        return {}

    def scheduled_inputs(self, start_s: float, end_s: float) -> dict[str, float]:
        """The mean of each scheduled input between two run times, or its value if they are the same."""
        means = {}
        for symbol, changes in (self.file.model.schedule if self.file.model else {}).items():
            mean = next(value for time_s, value in reversed(changes) if time_s <= max(start_s, 0))
            for (_, before), (time_s, after) in pairwise(changes):
                if start_s < time_s < end_s:
                    mean += (after - before) * (end_s - time_s) / (end_s - start_s)
            means[symbol] = mean
        return means
