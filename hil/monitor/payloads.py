"""Checks what comes from a broker, on which anyone may publish anything, before the screens rely on it."""

import json
import types
import typing
from functools import cache
from typing import Any, Literal, get_args, get_origin

from hil.record.directory import FORMAT
from hil.record.status import Manifest, Status

SHAPES = {"run": Manifest, "status": Status, "online": bool}  # by topic
_LARGEST_BYTES = 1_000_000
_fields = cache(typing.get_type_hints)


def _conforms(value: Any, shape: Any) -> bool:
    """Whether parsed JSON has a type's shape. pydantic takes these TypedDicts only from Python 3.12 on."""
    origin, inner = get_origin(shape), get_args(shape)
    if typing.is_typeddict(shape):
        fields = _fields(shape).items()
        return isinstance(value, dict) and all(
            _conforms(value[key], s) if key in value else key in shape.__optional_keys__ for key, s in fields
        )
    if origin is Literal:
        return value in inner
    if origin is types.UnionType:
        return any(_conforms(value, option) for option in inner)
    if origin is dict:
        return isinstance(value, dict) and all(_conforms(item, inner[1]) for item in value.values())
    if origin is list:
        return isinstance(value, list) and all(_conforms(item, inner[0]) for item in value)
    if origin is tuple:
        return isinstance(value, list) and len(value) == len(inner) and all(map(_conforms, value, inner))
    if shape in (int, float):
        return isinstance(value, shape | int) and abs(value) < 1e300
    return shape is Any or isinstance(value, shape)


def parse(topic: str, payload: bytes | bytearray) -> Any:
    """None for anything that this version of hil would not have sent."""
    try:
        value: Any = json.loads(payload) if len(payload) <= _LARGEST_BYTES else None
    except (ValueError, RecursionError):
        return None
    if not _conforms(value, SHAPES[topic]) or (topic != "online" and value["format"] > FORMAT):
        return None
    if topic == "run" and not (value["seconds_per_unit"] > 0 and all(t >= 0 for t, _ in value["plan"])):
        return None
    if topic == "status" and not (0 <= value["updated_utc"] < 1e10 and value["profile"]["elapsed_s"] >= 0):
        return None
    return value
