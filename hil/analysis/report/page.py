"""The page. It holds no script and loads nothing, and all text in it is escaped in one place."""

import base64
import html
from collections.abc import Iterable, Iterator, Sequence

from hil.analysis.closing import with_unit
from hil.analysis.evaluation.trials import compare
from hil.analysis.lab_results import lab_sd
from hil.analysis.report import figures
from hil.analysis.report.content import Content
from hil.analysis.signals import Signal
from hil.text import printable

MOST_ROWS = 2000
_HEAD = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
img { width: 100%; display: block; break-inside: avoid }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem 1.4rem .15rem 0; text-align: left; vertical-align: top }
th, td:not(:last-child) { white-space: nowrap }
tr + tr { border-top: 1px solid #eee }
.warning { background: #fff4d6 }
.critical { background: #fde0d9 }
.wide { overflow-x: auto }
summary { cursor: pointer; margin: .8rem 0 }
pre { font-size: 13px; background: #f6f6f6; padding: .8rem; white-space: pre-wrap }
</style>"""


def render(content: Content) -> str:
    return "\n".join([_HEAD, *_body(content), "</html>\n"])


def _text(text: str) -> str:
    return html.escape("\n".join(map(printable, text.expandtabs(4).split("\n"))))


def _tag(name: str, text: str) -> str:
    return f"<{name}>{_text(text)}</{name}>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], classes: Iterable[str] = ()) -> str:
    marks = iter(classes)
    lines = ["<tr>" + "".join(_tag("th", heading) for heading in headings)] if headings else []
    lines += [f'<tr class="{_text(next(marks, ""))}">' + "".join(_tag("td", c) for c in row) for row in rows]
    return '<div class="wide"><table>' + "\n".join(lines) + "</table></div>"


def _image(content: Content, panel: figures.Panel) -> str:
    data = base64.b64encode(figures.draw(content, [panel], "svg")).decode()
    return f'<img alt="{_text(panel.title)}" src="data:image/svg+xml;base64,{data}">'


def _body(content: Content) -> Iterator[str]:
    yield from (_tag("title", content.title), _tag("h1", content.title))
    if content.experiment and content.experiment.file.description:
        yield _tag("p", content.experiment.file.description)
    yield _table((), content.facts.items())
    panels = figures.panels(content)
    yield _tag("h2", "Measurements and estimates")
    yield from (_image(content, panel) for panel in panels if not panel.minor)
    if minor := [_image(content, panel) for panel in panels if panel.minor]:
        yield from ("<details>", _tag("summary", "Estimated parameters"), *minor, "</details>")
    yield from _errors(content)
    yield from _lab(content)
    yield from _events(content)
    if experiment := content.experiment:
        yield from (_tag("h2", "Configuration"), _tag("pre", experiment.text))
        if model := experiment.model:
            yield from (
                "<details>",
                _tag("summary", f"The model: {model.name}"),
                _tag("pre", model.source),
                "</details>",
            )


def _errors(content: Content) -> Iterator[str]:
    rows = []
    for observer in content.observers:
        own = content.of_observer(observer)
        for symbol in filter(own.__contains__, content.symbols):
            references = {"lab": content.lab[symbol]} if symbol in content.lab else {}
            if (true := content.columns.get(f"truth.{symbol}")) is not None:
                references["truth"] = Signal.of_column(content.times, true + 0 * own[symbol])
            for against, reference in references.items():
                experiment = content.experiment if against == "lab" else None
                doubt = lab_sd(experiment, symbol, reference.values) if experiment else 0.0
                if error := compare(content.times, own, symbol, reference, doubt):
                    covered = "" if error.covered is None else f"{error.covered / error.count * 100:.0f} %"
                    label = with_unit(symbol, content.about(symbol)[1])
                    rows.append([observer, label, against, f"{error.count:,}", f"{error.rms:.3g}", covered])
    if rows:
        yield _tag("h2", "Errors")
        yield _table(["observer", "variable", "against", "values", "RMS error", "within the band"], rows)
        if content.lab and content.series:
            yield _tag("p", "The observers were given the lab results, so these are no test of them.")


def _lab(content: Content) -> Iterator[str]:
    results: dict[tuple[float, int], dict[str, str]] = {}
    for symbol, signal in content.lab.items():
        for time, value in zip(signal.times[:MOST_ROWS], signal.values, strict=False):
            replicate = next(n for n in range(MOST_ROWS) if symbol not in results.get((time, n), ()))
            results.setdefault((time, replicate), {})[symbol] = f"{value:.4g}"
    if results:
        headings = [
            with_unit("time", content.time_unit),
            *(with_unit(s, content.about(s)[1]) for s in content.lab),
        ]
        rows = ([f"{key[0]:.4g}", *(results[key].get(s, "") for s in content.lab)] for key in sorted(results))
        yield from (_tag("h2", "Lab samples"), _table(headings, rows))


def _events(content: Content) -> Iterator[str]:
    events = content.events[-MOST_ROWS:]
    if events:
        yield _tag("h2", "Events")
        if len(events) < len(content.events):
            yield _tag("p", f"The last {MOST_ROWS:,} of {len(content.events):,}; hil export writes them all.")
        rows = ([f"{e.time:.4g}", e.utc, e.severity, e.source, e.message] for e in events)
        headings = [with_unit("time", content.time_unit), "UTC", "severity", "source", "message"]
        yield _table(headings, rows, (event.severity for event in events))
