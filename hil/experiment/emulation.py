"""The hidden truth of an emulated run. Real hardware ignores it."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import ConfigDict, Field

from hil.errors import suggest
from hil.experiment.faults import mistake
from hil.experiment.section import Problem, Section
from hil.experiment.units import Duration

if TYPE_CHECKING:
    from hil.experiment.schema import Experiment


class FaultSection(Section):
    """Any further keys are the fault's details, such as `share` or `count`."""

    model_config = ConfigDict(extra="allow")

    fault: str
    """The kind of fault, such as `unplug`."""
    target: str
    """The bus, device, pump, sensor or parameter that it befalls."""
    at_s: Duration = Field(0.0, alias="at")
    """When it begins."""
    for_s: Duration | None = Field(None, alias="for", gt=0)
    """How long it lasts."""

    @property
    def details(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class EmulatorSection(Section):
    parameters: dict[str, float] = Field(default_factory=dict)
    """The true parameters. Any left out is the middle of its interval."""
    initial: dict[str, float] = Field(default_factory=dict)
    """The true state at the start, likewise."""
    inputs: dict[str, float] = Field(default_factory=dict)
    """The true values of constant inputs, likewise."""
    input_factors: dict[str, float] = Field(default_factory=dict)
    """What an input truly is for each unit stated: `{ s_in = 1.05 }`."""
    pumps: dict[str, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    """The volume that a pump truly delivers for each mL told. By default, its calibration is right."""
    signals: dict[str, float] = Field(default_factory=dict)
    """The true values of sensors that are outside the model. By default, plausible ones."""
    faults: list[FaultSection] = Field(default_factory=list)
    """Faults on a schedule."""


def check_emulator(experiment: "Experiment") -> Iterator[Problem]:
    file, model = experiment.file, experiment.model
    if file.model and not model:
        return
    tables: dict[str, tuple[str, Mapping[str, Any]]] = {
        "parameters": ("model", model.parameters if model else {}),
        "initial": ("model", model.states if model else {}),
        "inputs": ("model", model.inputs if model else {}),
        "input_factors": ("model", model.inputs if model else {}),
        "pumps": ("pumps", file.pumps),
        "signals": ("sensors", file.sensors),
    }
    for key, (home, known) in tables.items():
        for name in getattr(file.emulator, key).keys() - known.keys():
            what = "the model has no such symbol" if home == "model" else f"there is none such in [{home}]"
            yield Problem(("emulator", key, name), f"{what}; {suggest(name, known)}", (home, name))
    for name, value in file.emulator.initial.items():
        state = model.states.get(name) if model else None
        if state and not state.bounds.lower <= value <= state.bounds.upper:
            yield Problem(("emulator", "initial", name), f"is outside the state's bounds {state.bounds}")
    for index, entry in enumerate(file.emulator.faults):
        if found := mistake(experiment, entry.fault, entry.target, entry.details):
            yield Problem(("emulator", "faults", index, found[0]), found[1])
