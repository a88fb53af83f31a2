"""What is printed when a run or a replay ends: each observer's error, and what was pumped."""

from collections.abc import Iterable, Mapping

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from hil.record.directory import RunDirectory
from hil.record.export import Columns, RunTables, open_log
from hil.text import duration, printable, volume


def plain_table(title: str, *headings: str) -> Table:
    """The look of all of hil's tables: names on the left, and numbers to the right."""
    table = Table(box=box.SIMPLE_HEAD, title=Text(title), title_justify="left", min_width=len(title))
    for index, heading in enumerate(headings):
        table.add_column(Text(printable(heading)), justify="right" if index else "left", overflow="fold")
    return table


def add_row(table: Table, *cells: str) -> None:
    table.add_row(*(Text(printable(cell)) for cell in cells))


def error_table(title: str, errors: Mapping[str, Mapping[str, float]], units: Mapping[str, str]) -> Table:
    symbols = list(dict.fromkeys(symbol for row in errors.values() for symbol in row))
    table = plain_table(title, "observer", *(f"{s} [{units[s]}]" if units.get(s) else s for s in symbols))
    for name, row in errors.items():
        add_row(table, name, *(f"{row[symbol]:.3g}" if symbol in row else "" for symbol in symbols))
    return table


def against_truth(
    columns: Columns, observers: Iterable[str], units: Mapping[str, str], time_unit: str
) -> Table | None:
    """RMS errors over all times at which every observer had an estimate."""
    differences = {
        (name, symbol): columns[f"{name}.{symbol}"] - columns[f"truth.{symbol}"]
        for name in observers
        for symbol in units
        if f"{name}.{symbol}" in columns and f"truth.{symbol}" in columns
    }
    differences = {key: values for key, values in differences.items() if not np.isnan(values).all()}
    shared = np.all([~np.isnan(values) for values in differences.values()], axis=0)
    if not differences or not shared.any():
        return None
    errors: dict[str, dict[str, float]] = {}
    for (name, symbol), values in differences.items():
        errors.setdefault(name, {})[symbol] = float(np.sqrt(np.mean(values[shared] ** 2)))
    times = columns["time"][shared]
    span = f"{len(times)} samples from {times[0]:.4g} to {times[-1]:.4g} {time_unit}"
    return error_table(f"RMS error against the truth, over {span}", errors, units)


def summarise(run: RunDirectory) -> RenderableType:
    manifest = run.manifest()
    with open_log(run) as connection:
        log = RunTables(connection, manifest)
        columns = {"time": log.times, **log.estimates(), **log.truth()}
        query = "SELECT pump, total(delivered_ml) FROM doses GROUP BY pump ORDER BY pump"
        pumped = [f"{pump} {volume(total_ml)}" for pump, total_ml in connection.execute(query)]
    elapsed_s = log.times[-1] * manifest["seconds_per_unit"] if len(log.times) else 0.0
    lines = [f"{manifest['name']}: {duration(elapsed_s)} in {len(log.times):,} cycles"]
    lines += [f"Pumped: {', '.join(pumped)}"] if pumped else []
    shown = {s: v["unit"] for s, v in manifest["variables"].items() if v["kind"] in ("state", "output")}
    table = against_truth(columns, manifest["observers"], shown, manifest["time_unit"])
    return Group(*(Text(printable(line)) for line in lines), *([table] if table else []))
