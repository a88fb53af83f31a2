"""The base of every method's settings, and the wording of mistakes in them."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from observers.errors import ObserverError, suggest


class Settings(BaseModel):
    """What every method accepts. Times are in the model's time unit."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)

    max_gap: float | None = Field(None, gt=0)
    """A longer time without a measurement is reported as a gap. By default, five usual spacings."""


SettingsT = TypeVar("SettingsT", bound=Settings)


def validate(kind: type[SettingsT], given: Mapping[str, Any]) -> SettingsT:
    """Settings from what the user gave. Raises ObserverError with every mistake."""
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        problems: dict[str, str] = {}
        # A union fails once for each alternative. The one that got past its type says the most.
        for detail in sorted(error.errors(), key=lambda detail: detail["type"].endswith("_type")):
            key = str(detail["loc"][0]) if detail["loc"] else "settings"
            cause = detail["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            if detail["type"] == "extra_forbidden":
                cause = f"not a setting of this method; {suggest(key, kind.model_fields)}"
            elif detail["type"] == "missing":
                cause = f"missing. {kind.model_fields[key].description}"
            elif detail["loc"]:
                cause = f"{detail['input']!r} cannot be used; {cause}"
            problems.setdefault(key, f"{key}: {cause}")
        raise ObserverError(*problems.values()) from None


def check_symbols(setting: str, given: Iterable[str], known: Collection[str], kind: str) -> None:
    """Refuse a setting that names something other than the `known` symbols, each of which is a `kind`."""
    if wrong := [name for name in given if name not in known]:
        raise ObserverError(*(f'{setting}: "{name}" is not {kind}; {suggest(name, known)}' for name in wrong))
