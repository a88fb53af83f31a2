"""The model and the observers, as the experiment file chooses and sets them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import ConfigDict, Field, PlainValidator

import observers
from hil import units
from hil.errors import suggest
from hil.experiment.files import Files
from hil.section import Problem, Section


def _bounds(value: Any) -> tuple[float | str, ...]:
    ends = value if isinstance(value, list) else [value, value]
    if len(ends) not in (2, 3) or not all(type(end) in (int, float, str) for end in ends):
        raise ValueError(f"{value!r} should be a number, or an interval such as [0.8, 1.5]")
    for end in ends:
        units.split(str(end))
    return tuple(ends)


Bounds = Annotated[tuple[float | str, ...], PlainValidator(_bounds)]


class ModelSection(Section):
    """A value is a number in the model's unit, a quantity such as `"2 /d"`, or an interval of either.

    A parameter or an initial value may be `[lower, best guess, upper]`.
    """

    use: str
    """A shipped model, or the path of a model file."""
    parameters: dict[str, Bounds] = Field(default_factory=dict)
    """Values that replace the model's own."""
    initial: dict[str, Bounds] = Field(default_factory=dict)
    """The state at the start."""
    inputs: dict[str, Bounds] = Field(default_factory=dict)
    """Inputs that stay constant."""
    schedule: dict[str, list[tuple[units.Duration, float]]] = Field(default_factory=dict)
    """Inputs that change at known run times: `{ s_in = [["0 d", 80], ["5 d", 100]] }`."""
    input_tolerance: dict[str, Annotated[float, Field(ge=0, lt=1)]] = Field(default_factory=dict)
    """The share by which an input may differ from its stated value: `{ s_in = 0.05 }`."""
    correlations: dict[str, dict[str, Annotated[float, Field(ge=-1, le=1)]]] = Field(default_factory=dict)
    """Between parameters and initial values, as `hil fit` writes them: `{ mu_max = { K_S = 0.8 } }`."""
    drift: dict[str, Annotated[float, Field(ge=0, le=100)]] = Field(default_factory=dict)
    """How wrong the equations are, as `hil fit` writes it: the default `state_drift` or `parameter_drift`."""


class ObserverSection(Section):
    """Any further keys are the method's settings."""

    model_config = ConfigDict(extra="allow")

    method: str | None = None
    """By default, the observer's name."""


def resolve_model(section: ModelSection, files: Files) -> tuple[observers.Model | None, list[Problem]]:
    """The model with the file's values in it, as far as they are right."""
    try:
        model = observers.load_model(_model_source(section.use, files))
    except observers.ModelError as error:
        return None, [Problem(("model", "use"), problem) for problem in error.problems]
    except ValueError as error:
        return None, [Problem(("model", "use"), str(error))]
    problems = []
    symbols: dict[str, Mapping[str, Any]] = {"parameters": model.parameters, "initial": model.states}
    for key in ("parameters", "initial", "inputs", "input_tolerance", "schedule"):
        known = symbols.get(key, model.inputs)
        for symbol, given in getattr(section, key).items():
            try:
                if symbol not in known:
                    raise ValueError(f"the model has no such symbol here; {suggest(symbol, known)}")
                if key == "schedule":
                    check_schedule(given)
                else:
                    value = given if key == "input_tolerance" else to_interval(given, known[symbol].unit)
                    change: dict[str, Any] = {key: {symbol: value}}
                    model = model.with_values(**change)
            except (ValueError, observers.ModelError) as error:
                problems.append(Problem(("model", key, symbol), str(error)))
    pairs = {(a, b): value for a, others in section.correlations.items() for b, value in others.items()}
    return replace(model, correlations=pairs, drift=section.drift), problems


def _model_source(use: str, files: Files) -> str:
    shipped = list(observers.shipped_models())
    if use in shipped and use not in files.used:
        return use
    if use in files.used or (files.folder / use).is_file() or "." in use:
        return str(files.find(use))
    raise ValueError(f'"{use}" is neither a file nor a shipped model; {suggest(use, shipped)}')


def to_interval(bounds: tuple[float | str, ...], unit: str) -> observers.Interval:
    ends = [float(units.in_unit(end, unit)) for end in bounds]
    if ends != sorted(ends):
        cause = "the interval is backwards" if len(ends) == 2 else "the best guess goes between the limits"
        raise ValueError(f"{cause}; write [{', '.join(f'{end:g}' for end in sorted(ends))}]")
    return observers.Interval(ends[0], ends[-1], *ends[1:-1])


def check_schedule(changes: list[tuple[float, float]]) -> None:
    times = [time_s for time_s, _ in changes]
    if not times or times[0] != 0 or times != sorted(set(times)):
        raise ValueError('start at "0 d" and list the later changes in order of time')
