"""The observers and settings to compare."""

import math
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from hil.analysis.replay import with_observers
from hil.errors import InputError, suggest
from hil.experiment.estimation import ObserverSection
from hil.experiment.schema import Experiment
from observers import ObserverError
from observers.registry import method_class

MOST_CANDIDATES = 1000


@dataclass(frozen=True)
class Candidate:
    label: str
    method: str
    settings: dict[str, Any]

    def within(self, experiment: Experiment) -> Experiment:
        """The experiment with this as its one observer, named by its label."""
        section = ObserverSection.model_validate({"method": self.method, **self.settings})
        return replace(
            experiment, file=experiment.file.model_copy(update={"observers": {self.label: section}})
        )


def candidates_of(
    experiment: Experiment, names: Sequence[str] | None, sweeps: Sequence[str]
) -> list[Candidate]:
    """Each observer, with every combination of the swept settings that its method has."""
    sections = with_observers(experiment, names).file.observers
    methods = {name: section.method or name for name, section in sections.items()}
    swept: dict[str, dict[str, list[Any]]] = {name: {} for name in sections}
    for sweep in sweeps:
        target, setting, values = _parse_sweep(sweep)
        if target and target not in sections:
            raise InputError(f'--sweep: there is no observer "{target}"; {suggest(target, sections)}')
        offered = {
            name: method_class(methods[name]).Settings.model_fields
            for name in ([target] if target else sections)
        }
        if not (having := [name for name, settings in offered.items() if setting in settings]):
            known = sorted({key for settings in offered.values() for key in settings})
            raise InputError(f'--sweep: no observer has a setting "{setting}"; {suggest(setting, known)}')
        for name in having:
            swept[name][setting] = values
    if sum(math.prod(map(len, grid.values())) for grid in swept.values()) > MOST_CANDIDATES:
        raise InputError(f"--sweep: makes over {MOST_CANDIDATES} candidates; try fewer values")
    found = {}
    for name, grid in swept.items():
        for combination in product(*grid.values()):
            chosen = dict(zip(grid, combination, strict=True))
            label = " ".join([name, *(f"{key}={value}" for key, value in chosen.items())])
            found[label] = Candidate(label, methods[name], {**(sections[name].model_extra or {}), **chosen})
            _check(found[label], experiment)
    return list(found.values())


def _parse_sweep(text: str) -> tuple[str, str, list[Any]]:
    key, equals, listed = text.partition("=")
    target, _, setting = key.strip().rpartition(".")
    if not (equals and listed.strip()):
        raise InputError(f'--sweep: "{text}" should look like horizon=4,8,16')
    try:
        return target, setting, list(tomllib.loads(f"values = [{listed}]")["values"])
    except (ValueError, RecursionError):
        return target, setting, [value.strip() for value in listed.split(",")]


def _check(candidate: Candidate, experiment: Experiment) -> None:
    try:
        candidate.within(experiment).create_observer(candidate.label)
    except ValueError as error:
        problems = error.problems if isinstance(error, ObserverError) else [str(error)]
        raise InputError(*(f"{candidate.label}: {problem}" for problem in problems)) from None
