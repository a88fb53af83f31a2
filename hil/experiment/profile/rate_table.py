"""A profile's table of rates, read from its file."""

import math

from hil.errors import InputError
from hil.experiment.profile.waves import Lines, stairs
from hil.experiment.schema import Experiment
from hil.experiment.steps import RatesSection
from hil.units import factor

MOST_ROWS = 100_000
_INSIDE = {"dilution": "1/s", "feed_flow": "mL/s"}


def read_rates(experiment: Experiment, section: RatesSection) -> tuple[Lines, bool, dict[str, Lines]]:
    """The feed, whether it is a flow, and any inlet concentration. Raises InputError."""
    from hil.tables.reader import read_table

    declared = experiment.model.inputs if experiment.model else {}
    per_time = f"/{experiment.time_unit}"
    feeds = {"rate": (f"1{per_time}", "1/s"), "flow": (f"mL{per_time}", "mL/s")}
    feeds |= {name: (d.unit, _INSIDE[d.role]) for name, d in declared.items() if d.role in _INSIDE}
    mixable = {symbol for pump in experiment.file.pumps.values() for symbol in pump.medium}
    wanted = {name: unit for name, (unit, _) in feeds.items()}
    wanted |= {name: d.unit for name, d in declared.items() if name in mixable}
    try:
        table = read_table(section.file, wanted, experiment.time_unit, section)
    except InputError as error:  # the reader's cures name the place where recorded data are described
        raise InputError(*(p.replace("[data]", "table = { file = ... }") for p in error.problems)) from None
    if len(table.times) > MOST_ROWS:
        raise InputError(f"{section.file}: has more than {MOST_ROWS} rows; thin it out")
    found = [name for name in table.columns if name in feeds]
    if len(found) != 1 or len(table.columns) > 2:
        raise InputError(
            f"{section.file}: has the columns {', '.join(table.columns)}; "
            f"it needs one of {', '.join(feeds)}, and may have one inlet concentration"
        )

    def column(name: str, scale: float) -> Lines:
        rows = zip(table.times.tolist(), table.columns[name].tolist(), strict=True)
        points = [(time, value) for time, value in rows if not math.isnan(value)]
        if not points or points[0][0] != 0:
            raise InputError(f"{section.file}: has no {name} at time 0, where the step begins; add that row")
        for time, value in points:
            if not 0 <= value < math.inf:
                when = f"{time:g} {experiment.time_unit}"
                raise InputError(f"{section.file}: {name} is {value:g} at {when}; it must be zero or more")
        points.append((float(table.times[-1]), points[-1][1]))
        points = [(time * experiment.seconds_per_unit, value * scale) for time, value in points]
        return Lines(points if section.interpolate else stairs(points))

    unit, inside = feeds[found[0]]
    inlet = {name: column(name, 1.0) for name in table.columns if name not in feeds}
    return column(found[0], factor(unit, inside)), inside == "mL/s", inlet
