"""The bench's part of `hil check`: who answers, what they read, and what the pumps can do. Moves nothing."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from rich.console import Console
from rich.table import Table
from rich.text import Text

import drivers
from hil.bench.client import BenchClient
from hil.bench.messages import Attach, Survey, Surveyed
from hil.commission import verdicts
from hil.commission.access import attach, part_of
from hil.experiment.equipment import split_source
from hil.experiment.profile.schedule import pump_flows_ml_s
from hil.experiment.schema import Experiment
from hil.experiment.wiring import assemble, sensor_units
from hil.text import printable

_STYLES = {"ok": "green", "note": "yellow", "FAULT": "bold red", "": ""}


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "note", "FAULT", ""]
    subject: str
    text: str


def inspect_bench(
    experiment: Experiment, ports: Mapping[str, str], console: Console, bench: BenchClient
) -> bool:
    """Print what was found, and say whether a run could start. `ports` replace the file's."""
    file, terms = experiment.file, part_of(experiment, ports, experiment.file.devices)
    attach(bench, experiment, Attach("hil check", terms, passive=True, trace=bench.is_tracing))
    sources = [split_source(each.source) for each in file.sensors.values() if each.source]
    for name in file.devices:
        bench.send(
            Survey(name, sorted({channel for owner, channel in sources if owner == name}), advise=True)
        )
    surveys = {(found := bench.expect(Surveyed)).device: found for _ in file.devices}
    limits: dict[str, drivers.PumpLimits] = {}
    findings: list[Finding] = []
    for bus, settings in terms["buses"].items():
        on_it = [surveys[name] for name, device in file.devices.items() if device.bus == bus]
        findings += _inspect_bus(experiment, bus, settings["port"], on_it, limits) if on_it else ()
    for name in (name for name in experiment.file.pumps if name in limits):
        findings += _judge_pump(experiment, name, limits[name])
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(no_wrap=True)
    table.add_column(no_wrap=True)
    for finding in findings:
        cells = (Text(printable(cell), overflow="fold") for cell in (finding.subject, finding.text))
        table.add_row(Text(finding.verdict, _STYLES[finding.verdict]), *cells)
    console.print(table)
    return all(finding.verdict != "FAULT" for finding in findings)


def _inspect_bus(
    experiment: Experiment,
    name: str,
    port: str,
    surveys: list[Surveyed],
    limits: dict[str, drivers.PumpLimits],
) -> Iterator[Finding]:
    """Adds the limits of the pumps that it finds to `limits`."""
    if error := surveys[0].port_error:
        yield Finding("FAULT", f"bus {name}", error)
        return
    yield Finding("ok", f"bus {name}", port if "://" in port else f"{port} at {surveys[0].line}")
    for survey in surveys:
        if error := survey.error or survey.port_error:
            yield Finding("FAULT", f"  {survey.device}", error)
        else:
            yield from _inspect_device(experiment, survey, limits)
    if any(survey.echoes for survey in surveys) and not experiment.file.buses[name].echo:
        cure = f"switch that off on the adapter, or add echo = true to the bus {name}"
        yield Finding("note", f"bus {name}", f"the adapter echoes each request; {cure}")


def _inspect_device(
    experiment: Experiment, survey: Surveyed, limits: dict[str, drivers.PumpLimits]
) -> Iterator[Finding]:
    file, name, identity = experiment.file, survey.device, drivers.Identity(**survey.identity)
    labelled = {"serial number": identity.serial_number, "firmware": identity.firmware}
    parts = [identity.model, *(f"{label} {text}" for label, text in labelled.items() if text)]
    yield Finding("ok", f"  {name}", ", ".join(parts))
    yield from (Finding("note", "", advice) for advice in survey.advice)
    sources = {sensor: split_source(each.source) for sensor, each in file.sensors.items() if each.source}
    used = {sensor: channel for sensor, (owner, channel) in sources.items() if owner == name}
    readings = {
        channel: drivers.Reading(value, unit, 0.0, drivers.Quality(quality), detail)
        for channel, (value, unit, quality, detail) in survey.readings.items()
    }
    for sensor, channel in used.items():
        yield _judge_reading(experiment, sensor, readings[channel])
        given, taken = readings[channel].unit, assemble(file).devices[name].channels[channel]
        if given != taken and not file.sensors[sensor].unit:
            cure = f'set the device to {taken}, or give it unit = "{given}"'
            yield Finding("note", "", f"it reports in {given}, but the file expects {taken}; {cure}")
    for channel in readings.keys() - used.values():
        yield Finding("", f"    {channel}", f"{_spell(readings[channel])} (no sensor uses it)")
    driven = {each: split_source(s.source) for part in (file.pumps, file.outputs) for each, s in part.items()}
    for each, channel in ((each, channel) for each, (owner, channel) in driven.items() if owner == name):
        if holder := survey.holders.get(channel):
            yield Finding("note", f"    {each}", f"is in use by {holder}, so no other run can have it now")
        if each in file.pumps and channel not in survey.pumps:
            yield Finding("FAULT", f"    {each}", f"this {identity.model} has no channel {channel}")
        elif each in file.pumps:
            fields = survey.pumps[channel]
            limits[each] = replace(
                drivers.PumpLimits(**fields), protection=drivers.Protection(fields["protection"])
            )


def _spell(reading: drivers.Reading) -> str:
    return reading.detail if reading.value is None else f"{reading.value:.5g} {reading.unit}".strip()


def _judge_reading(experiment: Experiment, name: str, reading: drivers.Reading) -> Finding:
    sensor, subject = experiment.file.sensors[name], f"    {name}"
    if reading.value is None:
        return Finding("note", subject, f"no good reading: {reading.detail}")
    value, text = sensor.calibration.apply(reading.value), _spell(reading)
    if value != reading.value:
        text = f"{value:.5g} {sensor_units(experiment)[name]}".strip() + f", from {text}"
    doubt = reading.detail
    if sensor.range and not sensor.range[0] <= value <= sensor.range[1]:
        doubt = f"outside its range of {sensor.range[0]:g} to {sensor.range[1]:g}"
    return Finding("note", subject, f"{text}; {doubt}") if doubt else Finding("ok", subject, text)


def _judge_pump(experiment: Experiment, name: str, limits: drivers.PumpLimits) -> Iterator[Finding]:
    file, cycle_s = experiment.file, experiment.file.timing.cycle_s
    limits = verdicts.calibrated(limits, file.pumps[name].factor)
    least, certain = pump_flows_ml_s(experiment, feedback=False).get(name, (0.0, 0.0))
    _, possible = pump_flows_ml_s(experiment).get(name, (0.0, 0.0))
    if fast := verdicts.too_fast(limits, certain, "the profile needs"):
        yield Finding("FAULT", f"pump {name}", fast)
    else:
        yield Finding("ok", f"pump {name}", verdicts.describe_range(limits))
        if fast := verdicts.too_fast(limits, possible, "feedback may ask for"):
            yield Finding("note", "", fast)
    if slow := verdicts.too_slow(limits, least, cycle_s):
        yield Finding("note", "", slow)
    if name not in experiment.feed_pumps:  # it may be making up for earlier cycles, or adding at once
        possible = limits.max_rate_ml_min / 60
    protection = verdicts.describe_protection(limits, possible, cycle_s, file.safety.guard_timeout_s)
    yield Finding("note" if limits.protection == drivers.Protection.NONE else "", "", protection)
