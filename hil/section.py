"""What all sections of the experiment file share."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ModelWrapValidatorHandler, ValidationError, model_validator
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

from hil.errors import suggest

Place = tuple[str | int, ...]

_EXPECTED = {
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "dict_type": "a table of keys and values",
    "finite_number": "a finite number",
    "float_parsing": "a plain number",
    "float_type": "a plain number",
    "int_from_float": "a whole number",
    "int_parsing": "a whole number",
    "int_type": "a whole number",
    "list_type": "a list: [a, b], or [[name]] for a list of tables",
    "model_type": "a table of keys and values",
    "string_type": "text in quotes",
    "tuple_type": "a list in square brackets",
}


@dataclass(frozen=True)
class Problem:
    """One mistake. It goes unsaid if it merely follows from a mistake at the place it `relies_on`.

    That may begin with a choice of tables, as in "loops|outputs".
    """

    place: Place
    message: str
    relies_on: Place | None = None


class Section(BaseModel):
    """A table of the file. Each field's docstring is its entry in the reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="wrap")
    @classmethod
    def _explain_mistakes(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        try:
            return validate(data)
        except ValidationError as error:
            keys = [field.alias or name for name, field in cls.model_fields.items()]
            raise ValidationError.from_exception_data(cls.__name__, [*_explain(error, keys)]) from None


def _explain(error: ValidationError, keys: list[str]) -> Iterator[InitErrorDetails]:
    messages = [(detail, _message(detail, keys)) for detail in error.errors()]
    for detail, message in messages:
        misspelt = detail["type"] == "missing" and any(
            other.endswith(f'did you mean "{detail["loc"][-1]}"?') for _, other in messages
        )
        if not misspelt:
            explained = PydanticCustomError("explained", "{message}", {"message": message})
            yield InitErrorDetails(type=explained, loc=detail["loc"], input=detail["input"])


def _message(detail: ErrorDetails, keys: list[str]) -> str:
    kind, given = detail["type"], repr(detail["input"])[:60]
    if kind == "explained":
        return detail["msg"]
    if kind == "extra_forbidden":
        return f"unknown key; {suggest(str(detail['loc'][-1]), keys)}"
    if kind == "missing":
        return "this is required; add it"
    if kind == "value_error":
        return detail["msg"].removeprefix("Value error, ")
    if kind in _EXPECTED:
        return f"{given} should be {_EXPECTED[kind]}"
    return f"{given} {detail['msg'].removeprefix('Input ')}"
