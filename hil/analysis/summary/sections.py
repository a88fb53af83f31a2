"""The results in words and rounded numbers, as the terminal and the report both show them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from hil.analysis.plain_table import with_unit
from hil.analysis.summary.results import Results, StepResult, in_steps
from hil.analysis.summary.table import column_of, figure_units, pirt_units, suspects
from hil.analysis.summary.uncertainty import Value
from hil.record.wording import number


@dataclass(frozen=True)
class Section:
    """A small table, and sentences to go below it."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = field(default_factory=list)
    minor: bool = False


def plus_minus(value: Value | None) -> str:
    """To the second digit of the error, and never to more than five digits."""
    if value is None:
        return ""
    if not (0 < value.se < math.inf and value.mean):
        return number(value.mean)
    size = math.floor(math.log10(abs(value.mean)))
    digits = min(max(size - math.floor(math.log10(value.se)) + 2, 1), 5)
    if 1e-3 <= abs(value.mean) < 1e5:
        places = max(digits - 1 - size, 0)
        return f"{value.mean:.{places}f} ± {max(value.se, 10**-places):.{places}f}"
    return f"{number(value.mean, digits)} ± {number(value.se, 2)}"


def _rounded(value: float, digits: int) -> str:
    """With its trailing zeros, which say how well it is known."""
    if 1e-3 <= abs(value) < 1e5:
        return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return number(value, digits)


def with_interval(middle: float, lower: float, upper: float) -> str:
    digits = 4 if upper - lower < 0.02 * abs(middle) else 3
    ends = (_rounded(end, digits) if math.isfinite(end) else "?" for end in (lower, upper))
    return f"{_rounded(middle, digits)} ({' to '.join(ends)})"


def sections(results: Results) -> Iterator[Section]:
    data, steps = results.data, results.steps
    yield _steps(results)
    measured = [name for name in data.signals if name.startswith("lab.") or name in data.sensors]
    estimated = [
        name for name in data.signals if name.count(".") == 1 and name.split(".")[0] in data.observers
    ]
    parameters = [name for name in estimated if data.about(name.split(".")[1])[0] == "parameters"]

    def means(title: str, names: Sequence[str], *, minor: bool = False) -> Iterator[Section]:
        headings = {name: with_unit(column_of(data, name), data.unit(name)) for name in names}
        return _values(f"{title}: mean ± standard error", headings, [(s, s.means) for s in steps], minor)

    yield from means("Measured", measured)
    yield from _growth(results)
    known, figures = figure_units(results), [(step, step.rates.figures) for step in steps]
    rates = {name: with_unit(name.replace(".", " "), known[name]) for name in known if "recovery" not in name}
    yield from _values("Yields and specific rates ± standard error", rates, figures, minor=False)
    yield from _balances(results)
    yield from _pirt(results)
    for section in means("Estimated", [name for name in estimated if name not in parameters]):
        yield replace(
            section, remarks=["These errors are the estimates' scatter, and leave out the model's."]
        )
    yield from means("Estimated parameters", parameters, minor=True)


def _label(step: StepResult) -> str:
    return f"{step.span.number}{'' if step.window.settled else '*'}"


def _stretch(start: float, end: float) -> str:
    return f"{number(start)} to {number(end)}"


def _steps(results: Results) -> Section:
    time, rows = results.data.time_unit, []
    reasons: dict[str, list[int]] = {}
    for step in results.steps:
        window, closed = step.window, step.kind in ("batch", "fed-batch")
        steady = "" if closed else window.steady
        dilution, times = number(step.dilution.mean, 3), _stretch(step.span.start, step.span.end)
        rows.append(
            [
                _label(step),
                step.kind,
                times,
                dilution,
                f"{step.volumes:.1f}",
                steady,
                _stretch(window.start, window.end),
            ]
        )
        if window.why:
            reasons.setdefault(f"not steady: {window.why}", []).append(step.span.number)
        elif window.steady == "assumed":
            reasons.setdefault("too little was measured to see it settle", []).append(step.span.number)
    remarks = [f"{in_steps(numbers)}: {text}." for text, numbers in reasons.items()]
    if not all(step.window.settled for step in results.steps):
        remarks.insert(0, "* No steady state: the means are of the step's last part.")
    headings = ["step", "kind", with_unit("time", time), f"D [1/{time or 'time'}]", "volumes", "steady"]
    return Section("Steps", [*headings, with_unit("window", time)], rows, remarks)


def _values(
    title: str,
    headings: Mapping[str, str],
    values: Sequence[tuple[StepResult, Mapping[str, Value]]],
    minor: bool,
) -> Iterator[Section]:
    names = [name for name in headings if any(name in each for _, each in values)]
    rows = [[_label(step), *(plus_minus(each.get(name)) for name in names)] for step, each in values]
    if names:
        yield Section(
            title, ["step", *map(headings.__getitem__, names)], [r for r in rows if any(r[1:])], minor=minor
        )


def _growth(results: Results) -> Iterator[Section]:
    """In a steady chemostat it is just D, and so goes unsaid."""
    time, rows = results.data.time_unit, []
    for step in results.steps:
        if (grown := step.growth) and not (step.kind == "chemostat" and step.window.settled):
            doubling = with_interval(*grown.doubling_time) if grown.doubling_time else ""
            rate = with_interval(grown.rate.mean, *grown.rate.interval)
            rows.append([_label(step), rate, doubling, _stretch(grown.start, grown.end)])
    lacking = [
        s.span.number for s in results.steps if results.biomass and not s.growth and s.kind != "chemostat"
    ]
    remarks = [f"{in_steps(lacking)}: there are too few clear values to tell growth."] if lacking else []
    headings = [
        "step",
        f"growth rate [1/{time or 'time'}]",
        with_unit("doubling time", time),
        with_unit("over", time),
    ]
    if rows or remarks:
        title = f"Growth of {(results.biomass or '').removeprefix('lab.')}, with 95 % intervals"
        yield Section(title, headings, rows, remarks)


def _balances(results: Results) -> Iterator[Section]:
    rows = []
    verdicts: dict[str, list[int]] = {}
    for step in results.steps:
        recoveries = [
            plus_minus(step.rates.figures.get(f"{name}_recovery")) for name in ("carbon", "reduction")
        ]
        if test := step.rates.consistency:
            outcome = "passed" if test.passed else "FAILED"
            rows.append([_label(step), *recoveries, f"{test.h:.2f}", f"{test.limit:.2f}", outcome])
            if not test.passed:
                blame = "no single measurement explains it" if test.dof > 1 else "one balance cannot tell why"
                blame = f"the suspect is {named}" if (named := suspects(results, step)) else blame
                verdicts.setdefault(blame, []).append(step.span.number)
    remarks = [
        f"{in_steps(numbers)}: the balances do not close; {text}." for text, numbers in verdicts.items()
    ]
    if remarks:
        remarks.append("A product that was not measured has the same effect.")
    if rows:
        yield Section(
            "Balances", ["step", "carbon [%]", "reduction [%]", "h", "limit", "test"], rows, remarks
        )


def _pirt(results: Results) -> Iterator[Section]:
    for substrate, line in results.pirt.items():
        per_substrate, per_time = pirt_units(results, substrate)
        rows = [
            ["true yield", with_interval(*line.true_yield), per_substrate],
            ["maintenance", with_interval(line.maintenance.mean, *line.maintenance.interval), per_time],
        ]
        remarks = ["The steps lie further from Pirt's line than their errors allow."] * line.scattered
        yield Section(
            f"Across the steady steps, on {substrate}", ["Pirt", "with 95 % interval", "unit"], rows, remarks
        )
