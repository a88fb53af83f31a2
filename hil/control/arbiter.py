"""Who has the say over an output: a stop, an interlock that names it, the operator, and last its loop."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar, get_args

from hil.control.alarms import Condition
from hil.experiment.safety import Action

Source = Literal["stop", "interlock", "operator", "loop", "profile"]
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Request(Generic[_Value]):
    source: Source
    value: _Value


def arbitrate(**values: _Value | None) -> Request[_Value] | None:
    """From what each source asks for, by its name. One that asks for nothing gives None."""
    ranked = ((source, values.get(source)) for source in get_args(Source))
    return next((Request(source, value) for source, value in ranked if value is not None), None)


def gravest(conditions: Iterable[Condition]) -> Condition | None:
    """The one whose action prevails: stop over pause over fallback. None if all only warn."""
    order = get_args(Action)
    acting = [condition for condition in conditions if condition.action != "warn"]
    return max(acting, key=lambda condition: order.index(condition.action), default=None)
