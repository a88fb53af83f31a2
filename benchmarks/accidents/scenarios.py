"""From a seed to a bench, what befalls it, and the verdict."""

from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

import tomlkit

from benchmarks.accidents.benches import Builder, Document
from hil.experiment.faults import FAULTS
from hil.experiment.load import parse_experiment
from hil.rehearsal.evidence import Evidence, gather, scratch
from hil.rehearsal.invariants import Violation, violations

_OF_FRAMES = [name for name, kind in FAULTS.items() if kind.lasts == "frames"]
_DEEDS = [
    "kill",
    "kill-service",
    "hang",
    "pc-off",
    "power-cut",
    "pause",
    "stop",
    "set",
    "sample",
    "refill",
    "edit",
]


@dataclass(frozen=True)
class Scenario:
    """A `neighbour` is a second run, on a spare channel of one of this run's pumps."""

    seed: int
    file: Document
    until_s: float
    neighbour: Document | None = None

    def texts(self) -> dict[str, str]:
        files = {f"seed-{self.seed}.toml": self.file, f"seed-{self.seed}-neighbour.toml": self.neighbour}
        return {name: tomlkit.dumps(_without_empty(file)) for name, file in files.items() if file}

    def play(self) -> list[Evidence]:
        experiments = [parse_experiment(text, Path(name)) for name, text in self.texts().items()]
        with scratch() as folder:
            return gather(experiments, self.seed, self.until_s, folder)

    def violations(self) -> list[Violation]:
        return violations(self.play()[0])


def _without_empty(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    kept = {key: _without_empty(value) for key, value in table.items()}
    return {key: value for key, value in kept.items() if value not in ({}, [])}


def scenario(seed: int) -> Scenario:
    dice = Random(seed)
    bench = Builder(dice, quiet=False)
    file = bench.build()
    last = 0.55 * bench.cycles
    for _ in range(dice.choice([0, 1, 1, 1, 1, 2, 2, 3])):
        file["emulator"]["faults"].append(_fault(bench, dice.uniform(1, last)))
    for _ in range(dice.choice([0, 0, 1, 1, 2, 3])):
        file["emulator"]["script"].append(_deed(bench, dice.uniform(0.5, last)))
    if dice.random() < 0.3:
        _put_right(bench, 0.65 * bench.cycles)
    return Scenario(seed, file, bench.cycles * bench.cycle_s, _neighbour(bench))


def quiet_scenario(seed: int) -> Scenario:
    """Noise, pumps that are 1 % off, evaporation, samples, and each bottle changed by hand."""
    dice = Random(f"quiet {seed}")
    bench = Builder(dice, quiet=True)
    file = bench.build()
    for bottle in file["bottles"]:
        change = {"do": "refill", "target": bottle, "for": f"{dice.randint(20, 150)} s"}
        file["emulator"]["script"].append(change | {"at": bench.time(dice.uniform(5, 45))})
    if dice.random() < 0.5:
        sample = {"do": "sample", "value": "3 mL", "for": f"{dice.randint(20, 600)} s"}
        file["emulator"]["script"].append(sample | {"at": bench.time(dice.uniform(5, 45))})
    return Scenario(seed, file, bench.cycles * bench.cycle_s)


def _fault(bench: Builder, at: float) -> Document:
    dice, file = bench.dice, bench.file
    kind = dice.choice(["pump", "pump", "wire", "wire", *["sensor"] * 3 * bool(file["sensors"])])
    details: Document = {}
    if kind == "pump":
        target = dice.choice(list(file["pumps"]))
        name = dice.choice(["stall", "jammed", "stop-key", "blocked", "blocked", "wear", "wear"])
        details = {"loss": dice.choice([0.1, 0.3, 0.6])} if name == "wear" else {}
        if target == "feed" and dice.random() < 0.1:
            name, details = "bottle-dry", {}
    elif kind == "sensor":
        target = dice.choice(list(file["sensors"]))
        name = dice.choice(["frozen", "zero", "offset", "drift", "spikes", "dropout"])
        size = (
            dice.choice([-1, 1]) * dice.choice([0.1, 0.3, 1.0]) * {"OD": 0.5, "pH": 2, "T": 5}.get(target, 60)
        )
        drift = {"per_h": round(size * 3600 / (10 * bench.cycle_s), 3)}
        details = {"offset": {"by": round(size, 3)}, "drift": drift}.get(name, {})
    else:
        name = dice.choice(
            [dice.choice(_OF_FRAMES), "lost-ack", "flaky", "silent", "unplug", "reboot", "power-off"]
        )
        name = "port-taken" if name == "unplug" and dice.random() < 0.2 else name
        target = dice.choice(list(file["buses" if FAULTS[name].target == "bus" else "devices"]))
        details = {"count": dice.randint(1, 4)} if name in _OF_FRAMES else {}
    fault = {"fault": name, "target": target, "at": bench.time(at)} | details
    if FAULTS[name].lasts == "state" and dice.random() < 0.65:
        fault["for"] = bench.time(dice.choice([0.3, 1, 3, 8]) * dice.uniform(0.5, 1.5))
    return fault


def _deed(bench: Builder, at: float) -> Document:
    dice, file = bench.dice, bench.file
    if dice.random() < 0.3:  # just as a cycle's doses are sent
        at = round(at) + dice.uniform(0, 1.5) / bench.cycle_s
    deed: Document = {"do": dice.choice(_DEEDS), "at": bench.time(at)}
    if deed["do"] != "kill-service":
        deed["for"] = bench.time(dice.choice([0.2, 1, 4]) * dice.uniform(0.5, 1.5))
    match deed["do"]:
        case "set":
            choices = [{"value": bench.rate(dice.choice([0, 0.3, 1]))}]
            choices += [{"target": name, "value": "manual"} for name in file["loops"]]
            choices += [{"target": "lamp", "value": "on"}] * ("lamp" in file["outputs"])
            deed |= dice.choice(choices)
        case "sample":
            deed["value"] = f"{dice.choice([2, 5, 12])} mL"
        case "refill":
            deed["target"] = dice.choice([*file["bottles"], "vessel"])
        case "edit":
            last = len(file["profile"])
            is_held = "hold" in file["profile"][-1] and "harvest" in file["pumps"]
            edit = (f"profile.{last}.hold", bench.rate()) if is_held else ("description", "edited")
            deed["target"], deed["value"] = edit
    return deed


def _put_right(bench: Builder, at: float) -> None:
    """The operator comes by, changes the bottles, says what the vessel holds, and resumes."""
    script = bench.file["emulator"]["script"]
    script += [
        {"do": "refill", "target": each, "at": bench.time(at)} for each in (*bench.file["bottles"], "vessel")
    ]
    script.append({"do": "resume", "at": bench.time(at + 0.1)})


def _neighbour(bench: Builder) -> Document | None:
    dice, file = bench.dice, bench.file
    shared = [name for name, device in file["devices"].items() if device["driver"] == "ismatec-reglo-icc"]
    if not shared or dice.random() > 0.2:
        return None
    device = file["devices"][shared[0]]
    deed = {"do": dice.choice(["kill", "hang", "pause", "stop"]), "at": bench.time(dice.uniform(1, 20))}
    return {
        "vessel": {"volume": "200 mL", "max_volume": "1 L"},
        "timing": {"cycle": bench.time(dice.choice([1, 1.5]))},
        "buses": {device["bus"]: file["buses"][device["bus"]]},
        "devices": {shared[0]: device},
        "pumps": {"feed": {"source": f"{shared[0]}.4"}},
        "profile": [{"hold": "100 mL/h"}],
        "emulator": {"script": [deed | {"for": bench.time(2)}]},
    }
