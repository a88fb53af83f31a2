"""The bench's part of `hil check`: who answers, what they read, and what the pumps can do. Moves nothing."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal

from rich.console import Console
from rich.table import Table
from rich.text import Text

import drivers
from hil.bench import verdicts
from hil.control.profile import Profile
from hil.experiment.equipment import Bench, assemble, split_source
from hil.experiment.schema import Experiment
from hil.text import printable

_STYLES = {"ok": "green", "note": "yellow", "FAULT": "bold red", "": ""}


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "note", "FAULT", ""]
    subject: str
    text: str


def inspect_bench(experiment: Experiment, ports: Mapping[str, str], console: Console) -> bool:
    """Print what was found, and say whether a run could start. `ports` replace the file's."""
    bench = assemble(experiment.file, ports)
    limits: dict[str, drivers.PumpLimits] = {}
    with ThreadPoolExecutor(max(len(bench.buses), 1)) as threads:
        by_bus = threads.map(lambda bus: list(_inspect_bus(experiment, bench, bus, limits)), bench.buses)
        findings = [finding for found in by_bus for finding in found]
    findings += _judge_pumps(experiment, limits)
    table = Table(box=None, show_header=False, pad_edge=False)
    for finding in findings:
        cells = (Text(printable(cell), overflow="fold") for cell in (finding.subject, finding.text))
        table.add_row(Text(finding.verdict, _STYLES[finding.verdict]), *cells)
    console.print(table)
    return all(finding.verdict != "FAULT" for finding in findings)


def _inspect_bus(
    experiment: Experiment, bench: Bench, name: str, limits: dict[str, drivers.PumpLimits]
) -> Iterator[Finding]:
    """Adds the limits of the pumps that it finds to `limits`."""
    with bench.buses[name] as bus:
        try:
            bus.open()
        except drivers.DeviceError as error:
            yield Finding("FAULT", f"bus {name}", str(error))
            return
        yield Finding("ok", f"bus {name}", bus.port if "://" in bus.port else f"{bus.port} at {bus.line}")
        for device, section in experiment.file.devices.items():
            try:
                if section.bus == name:
                    yield from _inspect_device(experiment, bench, device, limits)
            except drivers.DeviceError as error:
                yield Finding("FAULT", f"  {device}", str(error))
        if bus.echoes and not experiment.file.buses[name].echo:
            cure = f"switch that off on the adapter, or add echo = true to the bus {name}"
            yield Finding("note", f"bus {name}", f"the adapter echoes each request; {cure}")


def _inspect_device(
    experiment: Experiment, bench: Bench, name: str, limits: dict[str, drivers.PumpLimits]
) -> Iterator[Finding]:
    file, device = experiment.file, bench.devices[name]
    identity = device.survey()
    labelled = {"serial number": identity.serial_number, "firmware": identity.firmware}
    parts = [identity.model, *(f"{label} {text}" for label, text in labelled.items() if text)]
    yield Finding("ok", f"  {name}", ", ".join(parts))
    sources = {sensor: split_source(each.source) for sensor, each in file.sensors.items() if each.source}
    used = {sensor: channel for sensor, (owner, channel) in sources.items() if owner == name}
    readings = device.read(set(used.values()) or list(device.channels)[:1])
    for sensor, channel in used.items():
        yield _judge_reading(experiment, sensor, readings[channel])
    for channel in readings.keys() - used.values():
        yield Finding("", f"    {channel}", f"{_spell(readings[channel])} (no sensor uses it)")
    for pump, section in file.pumps.items():
        owner, channel = split_source(section.source)
        if owner == name:
            limits[pump] = device.pumps[channel].limits


def _spell(reading: drivers.Reading) -> str:
    return reading.detail if reading.value is None else f"{reading.value:.5g} {reading.unit}".strip()


def _judge_reading(experiment: Experiment, name: str, reading: drivers.Reading) -> Finding:
    sensor, subject = experiment.file.sensors[name], f"    {name}"
    if reading.value is None:
        return Finding("note", subject, f"no good reading: {reading.detail}")
    value, text = sensor.calibration.apply(reading.value), _spell(reading)
    if value != reading.value:
        text = f"{value:.5g} {sensor.unit or ''}".strip() + f", from {text}"
    doubt = reading.detail
    if sensor.range and not sensor.range[0] <= value <= sensor.range[1]:
        doubt = f"outside its range of {sensor.range[0]:g} to {sensor.range[1]:g}"
    return Finding("note", subject, f"{text}; {doubt}") if doubt else Finding("ok", subject, text)


def _planned_flows_ml_s(experiment: Experiment) -> tuple[list[float], bool]:
    """The feed's flows at the profile's corners, and whether feedback may ask for others."""
    vessel = experiment.file.vessel
    rates = [rate for _, rate in Profile(experiment, lambda *_: None).plan()]
    scale = (vessel.volume_ml if vessel else 0.0) / experiment.seconds_per_unit
    return [rate * scale for rate in rates if rate], None in rates


def _judge_pumps(experiment: Experiment, limits: Mapping[str, drivers.PumpLimits]) -> Iterator[Finding]:
    file, cycle_s = experiment.file, experiment.file.timing.cycle_s
    feed_flows, open_ended = _planned_flows_ml_s(experiment)
    excess = file.vessel.excess if file.vessel and file.vessel.harvest == "dip-tube" else 1.0
    for names, share in ((experiment.feed_pumps, 1.0), (experiment.harvest_pumps, excess)):
        flows = [flow * share for flow in feed_flows]
        known = {name: (limits[name], file.pumps[name].factor) for name in names if name in limits}
        for name, (each, factor) in known.items():
            yield Finding("ok", f"pump {name}", verdicts.describe_range(each, factor))
            protection = verdicts.describe_protection(
                each, None if open_ended else max(flows, default=0), cycle_s
            )
            yield Finding("note" if each.protection == drivers.Protection.NONE else "", "", protection)
            if flows and (slow := verdicts.too_slow(each, factor, min(flows), cycle_s)):
                yield Finding("note", "", slow)
        if (
            flows
            and known
            and len(known) == len(names)
            and (fast := verdicts.too_fast(known.values(), max(flows)))
        ):
            yield Finding("FAULT", f"pump {', '.join(names)}", fast)
