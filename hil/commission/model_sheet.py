"""`hil models`: the shipped models in a list, or one in full."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

import observers
from hil.text import printable


def catalogue() -> Table:
    rows = []
    for name in observers.shipped_models():
        model = observers.load_model(name)
        shown: dict[str, Any] = {**model.states, **model.outputs}
        symbols = ", ".join(f"{s} [{entry.unit}]" if entry.unit else s for s, entry in shown.items())
        rows.append((name, model.time_unit, f"{model.description}\n{symbols}"))
    return _table(("model", "time", "process; states and outputs"), rows)


def sheet(model: observers.Model) -> Iterator[RenderableType]:
    title = ": ".join(filter(None, [model.name, model.description]))
    yield Text(printable(f"{title}. Time is in {model.time_unit}."), style="bold")
    sections: dict[str, Mapping[str, Any]] = {
        "state": model.states,
        "parameter": model.parameters,
        "input": model.inputs,
        "output": model.outputs,
    }
    for kind, entries in sections.items():
        if entries:
            value = {"state": "at the start", "output": ""}.get(kind, "value")
            rows = [(name, _value(entry), entry.unit, entry.description) for name, entry in entries.items()]
            yield from ("", _table((kind, value, "unit", "meaning"), rows))
    written = tomllib.loads(model.source)  # as the author spelt them
    equations = [(f"d{name}/dt", f"= {text}") for name, text in written["derivatives"].items()]
    for name, entry in (written.get("rates", {}) | written.get("outputs", {})).items():
        equations.append((name, f"= {entry['value'] if isinstance(entry, dict) else entry}"))
    yield from ("", _table(("equation", ""), equations))


def _value(entry: Any) -> str:
    if (value := getattr(entry, "value", None)) is None:
        return ""
    text = "from the pumps" if getattr(entry, "role", None) else str(value)
    text += "" if value.best is None else f", likeliest {value.best:g}"
    return text + (f" +- {100 * share:g} %" if (share := getattr(entry, "tolerance", 0)) else "")


def _table(headings: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> Table:
    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(heading, no_wrap=not index, overflow="fold")
    for row in rows:
        table.add_row(*(Text("\n".join(map(printable, cell.split("\n")))) for cell in row))
    return table
