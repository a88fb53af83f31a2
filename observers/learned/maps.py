"""The stored form of a trained observer: JSON with a version, and nothing in it but names and numbers."""

import hashlib
import json
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from observers.errors import ObserverError
from observers.learned.curve import Curve
from observers.model.definition import Model
from observers.model.expression import show

VERSION = 1
MAX_WINDOW = 100
MAX_BYTES = 5_000_000
RETRAIN = "make a new one with `hil train`"

Span = tuple[float, float]


class LearnedMap(BaseModel):
    """A curve for each target, and what they were trained on.

    A sample is the `signals` and then the `inputs`, each sorted by name, as JSON keeps no order of keys.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    format: Literal["learned-mho"] = "learned-mho"
    version: int = Field(default=VERSION, ge=1, le=VERSION)
    model: str
    equations: str  # a digest
    time_unit: str
    period: float = Field(gt=0)
    values: dict[str, Span]  # of the parameters and initial states
    signals: dict[str, Span] = Field(min_length=1)
    inputs: dict[str, Span]
    targets: dict[str, Curve] = Field(min_length=1)

    @field_validator("signals", "inputs")
    @classmethod
    def _by_name(cls, spans: dict[str, Span]) -> dict[str, Span]:
        return dict(sorted(spans.items()))

    @model_validator(mode="after")
    def _whole_windows(self) -> Self:
        for name, curve in self.targets.items():
            if len(curve.weights) % self.width or len(curve.weights) > MAX_WINDOW * self.width:
                raise ValueError(f"the weights of {name} do not fit its signals")
        return self

    @property
    def width(self) -> int:
        """The count of numbers in one sample."""
        return len(self.signals) + len(self.inputs)

    @property
    def longest_window(self) -> int:
        """The greatest N."""
        return max(map(self.window, self.targets))

    def window(self, target: str) -> int:
        """N."""
        return len(self.targets[target].weights) // self.width

    def differences(self, model: Model) -> list[str]:
        """What in a model lies outside the training."""
        changed = [] if digest(model) == self.equations else ["equations"]
        for name, (lower, upper) in declared_values(model).items():
            least, most = self.values.get(name, (lower, upper))
            if max(least - lower, upper - most) > 1e-9 * max(abs(least), abs(most)):
                changed.append(name)
        return changed


def declared_values(model: Model) -> dict[str, Span]:
    """The intervals of a model's parameters and initial states."""
    return {name: (value.lower, value.upper) for name, value in model.values.items()}


def digest(model: Model) -> str:
    """A short text that changes with the equations."""
    trees = {**model.definitions, **{name: state.derivative for name, state in model.states.items()}}
    text = "\n".join(f"{name}: {show(tree)}" for name, tree in sorted(trees.items()))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def read_map(path: Path) -> LearnedMap:
    """Raises ObserverError if the file is not a map, is damaged, or is newer than this program."""
    if not path.is_file():
        raise ObserverError(f"map: there is no file {path}; {RETRAIN}")
    if path.stat().st_size > MAX_BYTES:
        raise ObserverError(f"map: {path} is over the limit of {MAX_BYTES // 10**6} MB; is it a map?")
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise ObserverError(f"map: {path} cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != "learned-mho":
        raise ObserverError(f"map: {path} is not a whole map; {RETRAIN}")
    if isinstance(version := document.get("version"), int) and version > VERSION:
        raise ObserverError(f"map: {path} has version {version}, and this reads {VERSION}; upgrade hil")
    try:
        return LearnedMap.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        cause = ": ".join([*map(str, first["loc"]), first["msg"].removeprefix("Value error, ")])
        raise ObserverError(f"map: {path} is damaged ({cause}); {RETRAIN}") from None
