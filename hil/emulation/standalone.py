"""`hil emulate`: a rig that runs by the real clock until it is interrupted."""

import json
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit

import drivers
from hil.emulation.rig import Rig
from hil.errors import InputError, suggest
from hil.experiment.load import parse_experiment
from hil.experiment.schema import Experiment
from hil.interruption import Interruption
from hil.record.directory import write_atomically

TRUTH_VERSION = 1
_TICK_S = 0.05
_HEADING = "# Written by `hil emulate`, with the emulator's ports. It is written again each time.\n"

# What a driver must be told because no factory decides it.
SAMPLE_SETTINGS: dict[str, dict[str, Any]] = {
    "modbus": {
        "channels": {"value": {"register": 0, "type": "float32"}},
        "pumps": {
            "1": {"rate": {"register": 2, "scale": 0.01}, "run": {"register": 3}, "max_rate_ml_min": 100}
        },
    },
    "opc-ua": {
        "channels": {"value": {"node": "ns=2;s=Unit1.pH"}},
        "allow_writes": True,
        "pumps": {"1": {"node": "nsu=urn:maker;s=Unit1.Feed", "unit": "mL/h", "max_rate_ml_min": 10}},
    },
    "masterflex": {"ml_per_rev": 0.8},
    "masterflex-usb": {"ml_per_rev": 0.8},
    "watson-marlow": {"model": "520Du", "ml_per_rev": 0.44, "pulses_per_rev": 10982},
    "longer": {"model": "WT600-2J", "ml_per_rev": 0.8},
    "alicat": {"unit": "SCCM"},
    "alicat-modbus": {"unit": "SCCM"},
    "waveshare-ao": {"signal": "4-20mA", "pumps": {"1": {"max_rate_ml_min": 30}}},
}
SAMPLE_PORTS = {"bluesens-bluevary": "tcp://localhost", "opc-ua": "opc.tcp://localhost"}


def lone_device(driver: str) -> Experiment:
    """An experiment of one instrument at its factory settings."""
    if driver not in drivers.driver_names():
        raise InputError(
            f'--device: there is no driver "{driver}"; {suggest(driver, drivers.driver_names())}'
        )
    port = SAMPLE_PORTS.get(driver, "COM1")
    device = {"driver": driver, "bus": "port", **SAMPLE_SETTINGS.get(driver, {})}
    text = tomlkit.dumps({"buses": {"port": {"port": port}}, "devices": {driver: device}})
    return parse_experiment(text, Path("--device"))


def offer_lone_device(rig: Rig, driver: str) -> list[str]:
    """Make it easy for any client to reach, and say how. Some take only ports in /dev."""
    wire, port = rig.wires["port"], rig.ports["port"]
    wire.any_baud = True
    what = f"An emulated {driver} {SAMPLE_SETTINGS.get(driver, {}).get('model', '')}".strip()
    if "://" in port:
        return [port, f"{what}."]
    return [os.path.realpath(port), f"{what}. A real one needs {wire.baud} baud; this takes any."]


def offer_vessels(rig: Rig, copies: Mapping[str, Path]) -> list[str]:
    """Write each vessel's copy of its file, and say how to run it."""
    lines = [f"{bus} = {port}" for bus, port in rig.ports.items()]
    for name, view in rig.vessels.items():
        write_copy(view.experiment, view.ports, copies[name])
        lines.append(f"Emulating {view.experiment.name}. In another terminal: hil run {copies[name]}")
    return lines


def require_replaceable(path: Path) -> None:
    """Only an earlier copy of ours may be overwritten."""
    if path.exists():
        with path.open("rb") as stream:
            if stream.readline(200).rstrip() != _HEADING.rstrip().encode():
                raise InputError(
                    f"{path}: exists, and `hil emulate` did not write it; give another with --out"
                )


def write_copy(experiment: Experiment, ports: Mapping[str, str], path: Path) -> None:
    """The experiment file with the emulator's ports, and the files that it names found from anywhere."""
    document: Any = tomlkit.parse(experiment.text.removeprefix(_HEADING))
    for name, port in ports.items():
        document["buses"][name]["port"] = port
        for key in ("certificate", "username_env", "password_env"):  # the emulator's server asks for none
            document["buses"][name].pop(key, None)
    if path.parent.resolve() != experiment.path.parent.resolve():
        _anchor(document, {name: found.resolve().as_posix() for name, found in experiment.files.used.items()})
    path.write_text(_HEADING + tomlkit.dumps(document), encoding="utf-8")


def _anchor(node: Any, paths: Mapping[str, str]) -> None:
    for key, value in list(node.items() if isinstance(node, dict) else enumerate(node)):
        if isinstance(value, dict | list):
            _anchor(value, paths)
        elif isinstance(value, str) and (found := paths.get(value) or paths.get(Path(value).as_posix())):
            node[key] = found


def write_truth(rig: Rig, path: Path) -> None:
    """Replaced whole, so that a reader never sees half of it."""
    content = json.dumps({"version": TRUTH_VERSION, "ports": rig.ports, **rig.report()})
    with suppress(PermissionError):  # on Windows, while it is being read
        write_atomically(path, content.encode(), patience_s=0.0)


def require_truth_replaceable(path: Path) -> None:
    if path.exists() and path.stat().st_size:
        with path.open("rb") as stream:
            if b', "ports": {' not in stream.read(40):
                raise InputError(f"{path}: exists, and `hil emulate` did not write it; give --truth another")


def serve(rig: Rig, speed: float, truth: Path | None, interruption: Interruption) -> None:
    started = time.monotonic()

    def clock() -> float:
        return (time.monotonic() - started) * speed

    rig.follow(clock)
    while not interruption.seen:
        time.sleep(_TICK_S)
        rig.advance(clock())
        rig.attend_ports()
        if truth:
            write_truth(rig, truth)
