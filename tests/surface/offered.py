"""All that programs may rely on, one fact to a line. `python -m tests.surface.offered` prints it."""

import dataclasses
import enum
import importlib
import inspect
import sqlite3
import typing

import typer
from pydantic import BaseModel

import drivers
import observers
from drivers.registry import driver_class
from hil.cli import _application
from hil.experiment.files import shipped_examples
from hil.experiment.schema import ExperimentFile
from hil.record.schema import MIGRATIONS
from hil.record.status import Status
from observers.registry import method_class

PACKAGES = ("observers", "drivers", "drivers.toolkit", "plant_emulator", "hil.control.profile")
SHOWN_IN_THE_MANUAL = {
    "observers.settings": ["Settings"],
    "observers.shell": ["Shell"],
    "hil.control.feedback.law": ["Memory", "Question"],
}
TABLES = ("cycles", "readings", "doses", "events", "lab_samples", "estimates")


def commands():
    for name, command in typer.main.get_command(_application()).commands.items():
        yield f"command {name}"
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            places = [f"argument {arguments.index(each)}"] if each in arguments else each.opts
            yield from (f"command {name} {place}{' (required)' * each.required}" for place in places)


def within(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from within(argument)


def keys(table, path, outer=()):
    for name, field in table.model_fields.items():
        key = f"{path}{field.alias or name}"
        yield f"key {key}"
        for part in within(field.annotation):
            if typing.get_origin(part) is typing.Literal:
                yield from (f"key {key} = {choice}" for choice in typing.get_args(part))
            elif inspect.isclass(part) and issubclass(part, BaseModel) and part not in (*outer, table):
                yield from keys(part, f"{key}.", (*outer, table))


def parameters(name, function):
    for index, each in enumerate(inspect.signature(function).parameters.values()):
        place = index if each.kind <= each.POSITIONAL_OR_KEYWORD else each.kind.description
        needed = each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        yield f"parameter {name} {each.name} {place}{' (required)' * needed}"


def api(name, thing):
    yield f"name {name}"
    if inspect.isfunction(thing):
        yield from parameters(name, thing)
    elif inspect.isclass(thing) and issubclass(thing, enum.Enum):
        yield from (f"name {name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing):
        ours = [kind for kind in thing.__mro__ if kind.__module__.startswith((*PACKAGES, "hil"))]
        members = {key for kind in ours for key in vars(kind) if key == "__init__" or key[0] != "_"}
        members |= (
            {each.name for each in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
        )
        for key in sorted(members):
            member = getattr(thing, key, None)
            yield from api(
                f"{name}.{key}", None if inspect.isclass(member) else getattr(member, "__func__", member)
            )


def status_keys(shape, path):
    for key, annotation in typing.get_type_hints(shape).items():
        yield f"status {path}{key}"
        for part in filter(typing.is_typeddict, within(annotation)):
            yield from status_keys(part, f"{path}{key}.")


def columns():
    log = sqlite3.connect(":memory:")
    log.executescript(";".join(MIGRATIONS))
    found = [f"column {t}.{row[1]}" for t in TABLES for row in log.execute(f"PRAGMA table_info({t})")]
    log.close()
    return found


def offered():
    facts = [*commands(), *keys(ExperimentFile, ""), *status_keys(Status, ""), *columns()]
    facts += [f"example {name}" for name in shipped_examples()]
    facts += [f"model {name}" for name in observers.shipped_models()]
    for name in drivers.driver_names():
        facts += [f"driver {name}", *keys(driver_class(name).settings_model, f"driver {name}: ")]
    for name in observers.methods():
        facts += [f"observer {name}", *keys(method_class(name).Settings, f"observer {name}: ")]
    public = {package: importlib.import_module(package).__all__ for package in PACKAGES}
    for module, names in (public | SHOWN_IN_THE_MANUAL).items():
        for name in names:
            facts += api(f"{module}.{name}", getattr(importlib.import_module(module), name))
    return set(facts)


if __name__ == "__main__":
    print(*sorted(offered()), sep="\n")
