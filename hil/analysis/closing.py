"""What is printed when a run ends: each observer's error, and what was pumped."""

from collections.abc import Iterable, Mapping

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from hil.analysis.plain_table import add_row, plain_table, with_unit
from hil.record.directory import RunDirectory
from hil.record.export import Columns, RunTables, open_log
from hil.text import duration, printable, volume

_SETTLING = 0.15  # of the run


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
