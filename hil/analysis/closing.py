"""What is printed when a run ends: each observer's error, and what was pumped."""

from collections.abc import Iterable, Mapping

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.table import Column, Table
from rich.text import Text

from hil.record.directory import RunDirectory
from hil.record.export import Columns, RunTables, open_log
from hil.text import duration, printable, volume

_SETTLING = 0.15  # of the run
_WIDEST_NAME = 24  # a longer one is folded before the table is split


class _WholeTable(Table):
    """Too wide for the terminal, it goes on in a further table below, so that no number loses a digit."""

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        def width(column: Column) -> int:
            lines = (line for cell in (column.header, *column.cells) for line in str(cell).split("\n"))
            return max(map(cell_len, lines)) + 2

        names, *others = self.columns
        room = options.max_width - min(width(names), _WIDEST_NAME) - 1
        groups: list[list[Column]] = [[]]
        for column in others:
            if groups[-1] and sum(map(width, [*groups[-1], column])) > room:
                groups.append([])
            groups[-1].append(column)
        for group in groups:
            title = self.title if group is groups[0] else None
            columns = [names, *group]
            part = Table(
                *(column.copy() for column in columns),
                box=box.SIMPLE_HEAD,
                title=title,
                title_justify="left",
                min_width=min(len(str(title or "")), options.max_width),
                collapse_padding=True,
                padding=(0, 0, 0, 1),
            )
            for cells in zip(*(column.cells for column in columns), strict=True):
                part.add_row(*cells)
            if sum(map(width, group)) > room:  # a single column that is too wide can only be folded
                part.columns[-1].no_wrap = False
            yield part


def plain_table(title: str, *headings: str) -> Table:
    """The look of all of hil's tables: names on the left, and numbers to the right."""
    table = _WholeTable(title=Text(title))
    for index, heading in enumerate(headings):
        text = Text(printable(heading).replace(" [", "\n["))
        table.add_column(text, justify="right" if index else "left", overflow="fold", no_wrap=bool(index))
    return table


def add_row(table: Table, *cells: str) -> None:
    table.add_row(*(Text(printable(cell)) for cell in cells))


def with_unit(symbol: str, unit: str | None) -> str:
    return symbol if unit in (None, "", "1") else f"{symbol} [{unit}]"


def _against_truth(
    columns: Columns, observers: Iterable[str], units: Mapping[str, str], time_unit: str
) -> Table | None:
    """RMS errors over the whole run, and once the observers have had time to find the plant."""
    times = columns["time"]
    errors = {
        name: {
            symbol: columns[f"{name}.{symbol}"] - columns[f"truth.{symbol}"]
            for symbol in units
            if f"{name}.{symbol}" in columns and f"truth.{symbol}" in columns
        }
        for name in observers
    }
    symbols = [symbol for symbol in units if any(symbol in row for row in errors.values())]
    if not symbols or len(times) < 2:
        return None
    headings = (with_unit(symbol, units[symbol]) for symbol in symbols)
    table = plain_table("RMS error against the truth", "observer", f"time [{time_unit}]", *headings)
    for start in (float(f"{_SETTLING * times[-1]:.1g}"), 0.0):
        for name, row in errors.items():
            late = [
                row[s][(times >= start) & ~np.isnan(row[s])] if s in row else np.empty(0) for s in symbols
            ]
            cells = (f"{np.sqrt(np.mean(values**2)):.3g}" if len(values) else "" for values in late)
            add_row(table, name, f"{start:g} to {times[-1]:.4g}", *cells)
    return table


def summarise(run: RunDirectory) -> RenderableType:
    manifest = run.manifest()
    with open_log(run) as connection:
        log = RunTables(connection, manifest)
        columns = {"time": log.times, **log.estimates(), **log.truth()}
        pumped = [f"{pump} {volume(total_ml)}" for pump, total_ml in log.pumped_ml().items()]
    elapsed_s = log.times[-1] * manifest["seconds_per_unit"] if len(log.times) else 0.0
    lines = [f"{manifest['name']}: {duration(elapsed_s)} in {len(log.times):,} cycles"]
    lines += [f"Pumped: {', '.join(pumped)}"] if pumped else []
    shown = {s: v["unit"] for s, v in manifest["variables"].items() if v["kind"] in ("state", "output")}
    table = _against_truth(columns, manifest["observers"], shown, manifest["time_unit"])
    return Group(*(Text(printable(line)) for line in lines), *([table] if table else []))
