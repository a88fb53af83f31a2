"""A driver's settings, and their mistakes in words that a user can act on."""

import typing
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from drivers.errors import Problem, SettingsError, nearest

_KINDS = {
    "bool_type": "true or false",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list like [1, 2]",
    "string_type": "text in quotes",
}


class Settings(BaseModel):
    """The keys of a device's table. Each field's docstring is its entry in the manual."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )


S = TypeVar("S", bound=Settings)


def validate(model: type[S], table: Mapping[str, Any]) -> S:
    """Raises SettingsError with every mistake in the table."""
    try:
        return model.model_validate(dict(table))
    except ValidationError as error:
        raise SettingsError(_explain(model, detail) for detail in error.errors()) from None


def _explain(model: type[Settings], detail: ErrorDetails) -> Problem:
    path = tuple(part for part in detail["loc"] if part != "[key]")
    fields = _fields_beside(model, path)
    match detail["type"]:
        case "extra_forbidden":
            cure = nearest(str(path[-1]), fields) if fields else "this driver takes no settings"
            return path, f"unknown setting; {cure}"
        case "missing":
            meaning = fields.get(str(path[-1]), "")
            return path, f"missing; {meaning[:1].lower()}{meaning[1:]}"
        case "value_error":
            return path, str(detail["ctx"]["error"])
        case "model_type" | "dict_type":
            return path, f"should be a table like {{ key = value }}, not {detail['input']!r}"
    kind = _KINDS.get(detail["type"])
    demand = f"should be {kind}" if kind else detail["msg"].replace("Input should", "should")
    return path, f"{demand}, not {detail['input']!r}"


def _fields_beside(model: type[Settings], path: tuple[str | int, ...]) -> dict[str, str]:
    """The keys of the table that holds the last key of `path`, with their descriptions."""
    for part in path[:-1]:
        for name, field in model.model_fields.items():
            if (field.alias or name) == part:
                model = next(_tables_in(field.annotation), model)
                break
    return {field.alias or name: field.description or "" for name, field in model.model_fields.items()}


def _tables_in(annotation: object) -> Iterator[type[Settings]]:
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _tables_in(argument)
