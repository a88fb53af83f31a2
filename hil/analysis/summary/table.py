"""The results as one table with a row for each step, and the unit and meaning of each column."""

import math
from collections.abc import Iterator

from hil.analysis.summary.rates import units_of
from hil.analysis.summary.results import Results, StepResult
from hil.analysis.summary.run_data import RunData
from hil.analysis.summary.uncertainty import Value
from hil.tables.writer import Rows

Cell = float | str | None
Entry = tuple[str, Cell, str, str]  # the column, the cell, its unit and its meaning
_FIXED = (
    *("step", "D", "label", "kind", "start", "end", "volumes", "steady", "steady_since", "from", "to"),
    *("growth_rate", "doubling_time", "carbon_recovery", "reduction_recovery", "consistency", "suspect"),
)


def column_of(data: RunData, signal: str) -> str:
    """A signal's own name, unless a sensor or one of the summary's columns has that."""
    plain = signal.removeprefix("lab.")
    if signal in _FIXED:
        return f"sensor.{signal}"
    return signal if plain in _FIXED or plain in data.signals else plain


def figure_units(results: Results) -> dict[str, str]:
    return units_of(results.species, results.data.time_unit)


def pirt_units(results: Results, substrate: str) -> tuple[str, str]:
    """Of the true yield and of the maintenance."""
    biomass = next(one.name for one in results.species if one.role == "biomass")
    known = figure_units(results)
    return known[f"yield.{biomass}/{substrate}"], known[f"q.{substrate}"]


def suspects(results: Results, step: StepResult) -> str:
    """A derived gas rate comes with the sensor that it rests on."""
    rules, named = results.data.experiment.file.derived, []
    for name in step.rates.consistency.suspects if step.rates.consistency else ():
        if rule := rules.get(name):
            name += f" (sensor {rule.co2 if rule.rate == 'CER' else rule.o2})"
        elif all(name != one.name for one in results.species):
            name += " (the gas flow or the whole analyser)"
        named.append(name)
    return ", or ".join(named)


def _with_interval(
    name: str, numbers: tuple[float, float, float], unit: str, meaning: str
) -> Iterator[Entry]:
    yield name, numbers[0], unit, meaning
    yield f"{name}.lower", numbers[1], unit, "the lower end of its 95 % interval"
    yield f"{name}.upper", numbers[2], unit, "the upper end of its 95 % interval"


def _figure(name: str, value: Value, unit: str, meaning: str) -> Iterator[Entry]:
    yield from _with_interval(name, (value.mean, *value.interval), unit, meaning)
    yield f"{name}.se", value.se, unit, "its standard error"


def _meaning(figure: str) -> str:
    kind, _, of = figure.partition(".")
    return {
        "yield": f"the yield of {of.replace('/', ' on ')}",
        "q": f"the specific rate of {of}",
        "RQ": "CO2 made for each O2 used",
        "carbon_recovery": "the carbon found in biomass, products and CO2, of that used",
        "reduction_recovery": "the electrons found in biomass and products or given to O2, of those used",
    }[kind]


def _entries(results: Results, step: StepResult) -> Iterator[tuple[int, Entry]]:
    """Each with its rank, which keeps the columns in groups although a step may lack some."""
    data, window = results.data, step.window
    time, rate = data.time_unit, f"1/{data.time_unit or 'time'}"
    head: list[Entry] = [
        ("step", step.span.number, "", "the step, counted from 1"),
        ("D", step.dilution.mean, rate, "the outflow over the volume, in the window"),
        ("label", step.span.label, "", "the step as the profile has it"),
        ("kind", step.kind, "", "batch, fed-batch, chemostat or turbidostat"),
        ("start", step.span.start, time, "when the step began"),
        ("end", step.span.end, time, "when it ended, or the last row so far"),
        ("volumes", step.volumes, "", "the vessel volumes that flowed out in the whole step"),
        ("steady", window.steady, "", "yes, no, assumed after five volumes, or washed out"),
        ("steady_since", window.start if window.settled else None, time, "since when it was steady"),
        ("from", window.start, time, "the start of the window that the means are over"),
        ("to", window.end, time, "the end of that window"),
    ]
    yield from ((0, entry) for entry in head)
    for rank, signal in enumerate(data.signals, start=1):
        if value := step.means.get(signal):
            name, unit = column_of(data, signal), data.unit(signal)
            yield rank, (name, value.mean, unit, f"the mean of {signal} over the window")
            if signal.count(".") < 2:
                yield rank, (f"{name}.se", value.se, unit, "its standard error")
        elif signal.count(".") < 2 and (signal.startswith("lab.") or signal in data.sensors):
            yield (
                rank,
                (column_of(data, signal), None, data.unit(signal), f"the mean of {signal} over the window"),
            )
    yield from ((len(data.signals) + 1 + rank, entry) for rank, entry in _derived_entries(results, step))


def _derived_entries(results: Results, step: StepResult) -> Iterator[tuple[int, Entry]]:
    data, known = results.data, figure_units(results)
    time, rate = data.time_unit, f"1/{data.time_unit or 'time'}"
    if grown := step.growth:
        yield from ((0, e) for e in _figure("growth_rate", grown.rate, rate, f"by {results.biomass}"))
        yield 0, ("growth_rate.from", grown.start, time, "the start of the stretch that it is fitted over")
        yield 0, ("growth_rate.to", grown.end, time, "the end of that stretch")
        if doubling := grown.doubling_time:
            yield from ((1, e) for e in _with_interval("doubling_time", doubling, time, "ln 2 / growth_rate"))
    for rank, name in enumerate(known, start=2):
        if name in step.rates.figures and name not in data.signals:
            yield from (
                (rank, e) for e in _figure(name, step.rates.figures[name], known[name], _meaning(name))
            )
    last = len(known) + 2
    if test := step.rates.consistency:
        yield last, ("consistency", "passed" if test.passed else "failed", "", "whether the balances close")
        yield last, ("consistency.h", test.h, "", "the test's statistic")
        yield last, ("consistency.limit", test.limit, "", "what h stays below in 95 % of sound steps")
        yield last, ("suspect", suspects(results, step), "", "the measurements without which the test passes")
    for substrate, line in results.pirt.items() if step.window.settled else ():
        per_substrate, per_time = pirt_units(results, substrate)
        entries = [
            *_with_interval(
                f"true_yield.{substrate}", line.true_yield, per_substrate, "Pirt's, across steps"
            ),
            *_figure(f"maintenance.{substrate}", line.maintenance, per_time, "Pirt's, across steps"),
        ]
        yield from ((last + 1, entry) for entry in entries)


def tables(results: Results) -> dict[str, Rows]:
    """`steps` and `units`."""
    rows: list[dict[str, Cell]] = []
    legend: dict[str, tuple[int, str, str]] = {}
    for step in results.steps:
        rows.append({})
        for rank, (name, cell, unit, meaning) in _entries(results, step):
            legend.setdefault(name, (rank, unit, meaning))
            rows[-1][name] = (
                (float(f"{cell:.12g}") if math.isfinite(cell) else None) if isinstance(cell, float) else cell
            )
    names = sorted(legend, key=lambda name: legend[name][0])
    return {
        "steps": [names, *([row.get(name) for name in names] for row in rows)],
        "units": [["column", "unit", "meaning"], *([name, *legend[name][1:]] for name in names)],
    }
