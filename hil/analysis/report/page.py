"""The page. It holds no script and loads nothing, and all text in it is escaped in one place."""

import base64
import html
import re
import tomllib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import tomlkit

from hil.analysis.evaluation.scores import compare
from hil.analysis.plain_table import with_unit
from hil.analysis.recorded.signals import Signal
from hil.analysis.report import figures
from hil.analysis.report.against_dilution import panels_against_dilution
from hil.analysis.report.differences import analytes_of, differences
from hil.analysis.report.figures import Runs
from hil.analysis.report.panels import PARAMETERS, colour
from hil.analysis.summary.results import Results
from hil.analysis.summary.run_data import LoggedEvent, RunData
from hil.analysis.summary.sections import Section, sections
from hil.record.wording import number
from hil.text import printable

MOST_ROWS = 2000
_MOST_ALARMS, _PAPER_CHARACTERS = 20, 90
_HEAD = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
h2, h3, summary, h2 + .aside { break-after: avoid }
h3 { margin: 1.3rem 0 .3rem; font-size: 1rem }
p { margin: .4rem 0 }
img { width: 100%; display: block; break-inside: avoid }
.grid { orphans: 1; widows: 1 }
.grid img { width: 33.3%; display: inline-block }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; break-inside: auto }
section, tr { break-inside: avoid }
th, td { padding: .15rem 1.2rem .15rem 0; text-align: left; vertical-align: top }
th { vertical-align: bottom; white-space: pre-line; overflow-wrap: normal; border-bottom: 1px solid #999 }
td:not(:last-child), .numbers td { white-space: nowrap }
.words td:not(:first-child) { white-space: normal; min-width: 6rem }
tr + tr { border-top: 1px solid #eee }
.warning { background: #fff4d6 }
.critical { background: #fde0d9 }
.wide { overflow-x: auto; margin-bottom: .6rem }
.aside { color: #555 }
summary { cursor: pointer; margin: .8rem 0 }
pre { font-size: 13px; background: #f6f6f6; padding: .8rem; white-space: pre-wrap }
@page { margin: 15mm }
@media print { body { font-size: 9.5pt; margin: 0; padding: 0; print-color-adjust: exact }
               pre { font-size: 8pt } th, td { padding-right: .7rem } .wide { overflow: visible } }
</style>"""


def render(runs: Runs) -> str:
    body = _compared(runs) if len(runs) > 1 else _alone(runs)
    return "\n".join([_HEAD, *body, "</html>\n"])


def _text(text: str) -> str:
    return html.escape("\n".join(map(printable, text.expandtabs(4).split("\n"))))


def _tag(name: str, text: str) -> str:
    return f"<{name}>{_text(text)}</{name}>"


def _aside(text: str) -> str:
    return f'<p class="aside">{_text(text)}</p>'


def _table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], classes: Iterable[str] = (), kind: str = ""
) -> str:
    marks = iter(classes)
    head = "".join(_tag("th", heading.replace(" [", "\n[")) for heading in headings)
    lines = [f'<tr class="{_text(next(marks, ""))}">' + "".join(_tag("td", c) for c in row) for row in rows]
    body = f"<thead><tr>{head}</thead>" * bool(head) + "<tbody>" + "\n".join(lines)
    return f'<div class="wide"><table class="{kind}">{body}</table></div>'


def _folded(title: str, parts: Iterable[str]) -> str:
    return "\n".join(["<details>", _tag("summary", title), *parts, "</details>"])


def _image(title: str, svg: bytes) -> str:
    return f'<img alt="{_text(title)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'


def _alone(runs: Runs) -> Iterator[str]:
    (results,) = runs.values()
    data, experiment = results.data, results.data.experiment
    yield from (_tag("title", data.title), _tag("h1", data.title))
    if experiment.file.description:
        yield _tag("p", experiment.file.description)
    yield _aside(" · ".join(f"{key}: {text}" for key, text in data.facts.items()))
    yield from _alarms(data, "h2", "Alarms")
    yield from (_tag("h2", "Results"), *_results(results))
    yield from _plots(runs)
    yield from _errors(data)
    yield from _lab(data)
    yield from _events(data)
    if experiment.text:
        yield from (_tag("h2", "Configuration"), _tag("pre", experiment.text))
        if (now := analytes_of(experiment)) != tomllib.loads(experiment.text).get("analytes", {}):
            yield _tag("p", "The results rest on these analytes, which were stated later.")
            yield _tag("pre", tomlkit.dumps({"analytes": now}))
    if experiment.file.model and experiment.model:
        yield _folded(f"The model: {experiment.file.model.use}", [_tag("pre", experiment.model.source)])


def _compared(runs: Runs) -> Iterator[str]:
    title, every = f"{len(runs)} runs compared", [results.data for results in runs.values()]
    yield from (_tag("title", title), _tag("h1", title))
    facts = [{"Name": data.title, **data.facts} for data in every]
    keys = dict.fromkeys(key for each in facts for key in each)
    yield _table(["", *runs], ([key, *(each.get(key, "") for each in facts)] for key in keys), kind="words")
    filed = {name: each.data.experiment for name, each in runs.items() if each.data.experiment.text}
    if len(filed) > 1:
        yield _tag("h2", "How their files differ")
        rows = differences(list(filed.values()))
        yield _table(["key", *filed], rows, kind="words") if rows else _tag("p", "Their files say the same.")
    yield _tag("h2", "Alarms")
    for name, results in runs.items():
        yield from _alarms(results.data, "h3", name)
    for name, results in runs.items():
        yield from (_tag("h2", f"Results of {name}"), *_results(results))
    yield from _plots(runs)


def _results(results: Results) -> Iterator[str]:
    for section in sections(results):
        parts = [*_in_parts(section), *(_tag("p", remark) for remark in section.remarks)]
        if section.minor:
            yield _folded(section.title, parts)
        else:
            yield from ("<section>", _tag("h3", section.title), *parts, "</section>")
    yield from map(_aside, (*results.notes, *results.data.notes))


def _in_parts(section: Section) -> Iterator[str]:
    """Paper does not scroll, so a wide table goes on below."""
    rows = section.rows[:MOST_ROWS]
    lines = [[heading.partition(" [")[0] for heading in section.headings], *rows]
    widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
    parts = -(-sum(widths) // _PAPER_CHARACTERS)
    size = -(-(len(widths) - 1) // parts)
    for first in range(1, len(widths), size) if rows else ():
        headings, *cells = ([row[0], *row[first : first + size]] for row in (section.headings, *rows))
        yield _table(headings, cells, kind="numbers")
    if len(rows) < len(section.rows):
        yield _aside(f"The first {MOST_ROWS:,} of {len(section.rows):,}; hil summary writes them all.")


def _alarms(data: RunData, level: str, title: str) -> Iterator[str]:
    """Each once, the gravest first, with how often it came and whether it is over."""
    found: dict[tuple[str, str], list[LoggedEvent]] = defaultdict(list)
    cleared = {event.source: event.time for event in data.events if event.kind == "cleared"}
    for event in (event for event in data.events if event.severity != "info"):
        found[event.source, "" if event.kind == "alarm" else re.sub(r"[\d.]+", "", event.message)].append(
            event
        )
    if data.events:
        yield _tag(level, title)
    if data.events and not found:
        yield _tag("p", "There were no alarms or warnings.")
    groups = sorted(found.values(), key=lambda group: all(e.severity != "critical" for e in group))
    rows = []
    for group in groups[:_MOST_ALARMS]:
        worst = next((event for event in reversed(group) if event.severity == "critical"), group[-1])
        over = cleared.get(worst.source, -1.0)
        ending = "" if worst.kind != "alarm" else number(over) if over >= group[-1].time else "not over"
        rows.append([worst.severity, number(group[0].time), ending, str(len(group)), worst.message])
    if rows:
        times = [with_unit(word, data.time_unit) for word in ("first", "over")]
        yield _table(["severity", *times, "times", "message"], rows, (row[0] for row in rows))
    if len(groups) > len(rows):
        yield _aside(f"And {len(groups) - len(rows):,} more; hil export --table events writes them all.")


def _plots(runs: Runs) -> Iterator[str]:
    if small := panels_against_dilution(runs):
        yield _tag("h2", "Against the dilution rate")
        line = " The line is Pirt's." * any(results.pirt for results in runs.values())
        yield _aside(f"Bars are standard errors. A hollow point is a step that was not steady.{line}")
        if len(runs) > 1:
            keys = (f'<span style="color: {colour(n)}">●</span> {_text(name)}' for n, name in enumerate(runs))
            yield f"<p>{' &nbsp; '.join(keys)}</p>"
        images = (_image(f"{p.title} against D", figures.against_dilution(runs, p)) for p in small)
        yield f'<div class="grid">{"".join(images)}</div>'
    yield _tag("h2", "Over time")
    yield _aside(
        "Dotted lines mark the steps." + " Green is where the culture was steady." * (len(runs) == 1)
    )
    for group, panels in groupby(figures.panels_over_time(runs), lambda panel: panel.group):
        plots = [_image(panel.title, figures.over_time(runs, panel)) for panel in panels]
        yield from [_folded(group, plots)] if group == PARAMETERS else [_tag("h3", group), *plots]


def _errors(data: RunData) -> Iterator[str]:
    rows = []
    for observer in data.observers:
        own = data.of_observer(observer)
        for symbol in filter(own.__contains__, data.symbols):
            references = {"lab": data.lab[symbol]} if symbol in data.lab else {}
            if (true := data.columns.get(f"truth.{symbol}")) is not None:
                references["truth"] = Signal.of_column(data.times, true + 0 * own[symbol])
            for against, reference in references.items():
                doubt = data.lab_sd[symbol] if against == "lab" else 0.0
                if error := compare(data.times, own, symbol, reference, doubt):
                    covered = "" if error.covered is None else f"{error.covered / error.count * 100:.0f} %"
                    label = with_unit(symbol, data.unit(symbol))
                    rows.append([observer, label, against, f"{error.count:,}", f"{error.rms:.3g}", covered])
    if rows:
        yield _tag("h2", "Errors")
        yield _table(["observer", "variable", "against", "values", "RMS error", "within the band"], rows)
        if any(row[2] == "lab" for row in rows) and data.events:
            yield _tag("p", "The observers were given the lab results, so these are no test of them.")


def _lab(data: RunData) -> Iterator[str]:
    results: dict[tuple[float, int], dict[str, str]] = {}
    for symbol, signal in data.lab.items():
        for time, value in zip(signal.times[:MOST_ROWS], signal.values, strict=False):
            replicate = next(n for n in range(MOST_ROWS) if symbol not in results.get((time, n), ()))
            results.setdefault((time, replicate), {})[symbol] = f"{value:.4g}"
    if results:
        headings = [
            with_unit("time", data.time_unit),
            *(with_unit(s, data.unit(s)) for s in data.lab),
        ]
        rows = ([f"{key[0]:.4g}", *(results[key].get(s, "") for s in data.lab)] for key in sorted(results))
        yield from (_tag("h2", "Lab samples"), *_in_parts(Section("", headings, list(rows))))


def _events(data: RunData) -> Iterator[str]:
    events = data.events[-MOST_ROWS:]
    if events:
        yield _tag("h2", "Events")
        if len(events) < len(data.events):
            yield _tag("p", f"The last {MOST_ROWS:,} of {len(data.events):,}; hil export writes them all.")
        rows = ([f"{e.time:.4g}", e.utc, e.severity, e.source, e.message] for e in events)
        headings = [with_unit("time", data.time_unit), "UTC", "severity", "source", "message"]
        yield _table(headings, rows, (event.severity for event in events))
