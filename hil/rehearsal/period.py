"""The part of an experiment that is rehearsed. The run up to it is made once, and resumed many times."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

from hil.errors import InputError
from hil.experiment.load import parse_experiment
from hil.experiment.schema import Experiment
from hil.rehearsal.accidents import Accident, steering
from hil.rehearsal.evidence import Evidence, gather, scratch
from hil.text import duration

_SETTLES_IN_CYCLES = 3
_LEAD_IN_STEP_CYCLES, _LONGEST_LEAD_IN_CYCLES = 100, 6000
_CYCLES = (60, 300)


@dataclass(frozen=True)
class Period:
    """Plain data, for other processes. `lead_in` is the run directory as it is just before `at_s`."""

    path: Path
    document: dict[str, Any]
    lead_in: Path
    at_s: float
    length_s: float

    def play(self, accident: Accident | None = None) -> Evidence:
        emulator = self.document["emulator"] | {"faults": []}  # the saved plant has the file's own already
        if accident:
            emulator[accident.table] = [accident.entry | {"at": f"{self.at_s:.3f} s"}]
        experiment = parse_experiment(tomlkit.dumps(self.document | {"emulator": emulator}), self.path)
        with scratch() as folder:
            shutil.copytree(self.lead_in, folder / "runs")
            return gather([experiment], 0, self.at_s + self.length_s, folder / "runs")[0]


def _for_rehearsal(experiment: Experiment) -> dict[str, Any]:
    """Without any way to the outside, the file's own accidents, or observers that nothing acts on."""
    document = tomlkit.parse(experiment.text).unwrap()
    is_steered = experiment.file.safety_filter or any("." in name for name in steering(experiment))
    for key in ("notify", "mqtt", *(() if is_steered else ("observers",))):
        document.pop(key, None)
    emulator = document.setdefault("emulator", {})
    emulator["faults"] = [each for each in emulator.get("faults", []) if each["fault"] == "parameter"]
    emulator["script"] = []
    return document


def lead_up(given: Experiment, folder: Path, at_s: float | None, length_s: float | None) -> Period:
    """By default to where the feed has just begun, and for as long as it takes to feed one vessel volume."""
    document, cycle_s = _for_rehearsal(given), given.file.timing.cycle_s
    experiment = parse_experiment(tomlkit.dumps(document), given.path)
    least_s = _SETTLES_IN_CYCLES * cycle_s

    def run_until(until_s: float) -> Evidence:
        (evidence,) = gather([experiment], 0, max(round(until_s / cycle_s), 1) * cycle_s, folder)
        if evidence.failure:
            raise InputError(f"{given.path}: fails without any accident: {evidence.failure}")
        return evidence

    def is_over(evidence: Evidence, until_s: float) -> bool:
        return evidence.frames[-1].time_s < until_s - cycle_s

    evidence = run_until(until_s := max((at_s or 0.0) - least_s, least_s))
    if at_s and is_over(evidence, until_s):
        raise InputError(
            f"--at: the run is over after {duration(evidence.frames[-1].time_s)}; give an earlier time"
        )
    while at_s is None and experiment.file.profile and experiment.feed_pumps and not _flow_ml_s(evidence):
        evidence = run_until(until_s := until_s + _LEAD_IN_STEP_CYCLES * cycle_s)
        if is_over(evidence, until_s) or until_s > _LONGEST_LEAD_IN_CYCLES * cycle_s:
            shutil.rmtree(folder)
            evidence, at_s = run_until(until_s := least_s), 0.0
    last, flow_ml_s = evidence.frames[-1], _flow_ml_s(evidence)
    turnover_s = last.volume_ml / flow_ml_s if flow_ml_s else _CYCLES[1] * cycle_s
    length_s = length_s or min(max(round(turnover_s / cycle_s), _CYCLES[0]), _CYCLES[1]) * cycle_s
    begins_s = max(round(until_s / cycle_s), 1) * cycle_s + least_s + cycle_s / 4
    return Period(given.path, document, folder, begins_s, length_s)


def _flow_ml_s(evidence: Evidence) -> float:
    first, last = evidence.frames[0], evidence.frames[-1]
    fed_ml = sum(last.flowed_ml[pump] - first.flowed_ml[pump] for pump in evidence.experiment.feed_pumps)
    return fed_ml / (last.time_s - first.time_s) if fed_ml else 0.0
