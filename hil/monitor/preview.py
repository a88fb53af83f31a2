"""The profile as `hil check` shows it: a drawing, its steps, the medium it needs, and what to beware of."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import cast

from rich.console import Console
from rich.segment import Segment, Segments
from rich.table import Table
from rich.text import Text

from hil.experiment.places import spell
from hil.experiment.profile.consumption import Use, limits_met, refuse_impossible, uses, washouts
from hil.experiment.profile.labels import limits_in_words, stage_in_words
from hil.experiment.profile.schedule import Leg, lay_out, outline
from hil.experiment.profile.stages import Stage
from hil.experiment.schema import Experiment
from hil.monitor import palette
from hil.monitor.charts.chart import Chart, Span, Trace, draw_chart, draw_time_axis
from hil.monitor.charts.scales import Window
from hil.record.status import Manifest
from hil.text import duration, printable, volume

_WIDEST = 100
_MOST_LISTED = 40
_DAY_S = 86400.0


def show_profile(experiment: Experiment, console: Console) -> None:
    """Raises InputError if the profile cannot be followed."""
    if not experiment.file.profile:
        return
    refuse_impossible(experiment)
    legs = lay_out(experiment)
    console.print()
    for line in _drawing(experiment, legs, min(console.width, _WIDEST), bool(console.color_system)):
        console.print(Segments([*line, Segment.line()]), end="")
    console.print(_steps(experiment, legs))
    used = uses(experiment, legs)
    added = _additions(experiment, legs[-1].start_s + legs[-1].length_s)
    for sentence in _totals(experiment, legs, used, added):
        console.print(Text(printable(sentence)))
    used |= added
    problems = [*washouts(experiment, legs), *(problem for problem, _ in limits_met(experiment, legs))]
    for warning in [*(f"{spell(p.place)}: {p.message}" for p in problems), *_refills(experiment, used)]:
        console.print(Text.assemble(("warning ", "bold yellow"), printable(warning)))
    console.print()


def _drawing(
    experiment: Experiment, legs: Sequence[Leg], width: int, coloured: bool
) -> Iterator[list[Segment]]:
    last, unit_s = legs[-1], experiment.seconds_per_unit
    end_s = last.start_s + (last.shown_s or last.start_s / 4 or unit_s)
    points = outline(legs)
    points.append((end_s, points[-1][1]))
    lines: list[list[Span]] = [[]]
    for time_s, rate in points:
        if rate is not None:
            lines[-1].append(Span(time_s, time_s, rate * unit_s, rate * unit_s))
        elif lines[-1]:
            lines.append([])
    edges_s = [*(leg.start_s for leg in legs), end_s]
    free = [
        Span(*edges, section.min_rate_per_s * unit_s, leg.corners[0][1] * unit_s)
        for leg, edges in zip(legs, pairwise(edges_s), strict=True)
        if (section := leg.stage.step.feedback)
    ]
    floor = Trace("", "line", palette.RULE, [Span(0.0, 0.0, 0.0, 0.0)])  # so that the scale starts at zero
    traces = [floor, *(Trace("", "band", palette.FLOW, [span]) for span in free)]
    traces += [Trace("", "line", palette.FLOW, spans) for spans in lines]
    notes = [f"/{experiment.time_unit}", *(["shaded: feedback chooses"] if free else [])]
    window = Window(0.0, end_s)
    yield from draw_chart(Chart("dilution rate", notes, traces), window, width, 8, coloured=coloured)
    if any(not leg.feed.harvest and leg.fed_ml(leg.shown_s) for leg in legs):
        yield from draw_chart(_volumes(experiment, legs), window, width, 5, coloured=coloured)
    units = cast(Manifest, {"time_unit": experiment.time_unit, "seconds_per_unit": unit_s})
    yield from draw_time_axis(window, width, units, [])


def _volumes(experiment: Experiment, legs: Sequence[Leg]) -> Chart:
    highest_ml = experiment.file.vessel.highest_ml if experiment.file.vessel else math.inf
    shares = [n / 24 for n in range(25)] if len(legs) < _WIDEST else [0.0, 1.0]
    points = [
        (leg.start_s + share * leg.shown_s, min(leg.volume_ml(share * leg.shown_s), highest_ml))
        for leg in legs
        for share in shares
    ]
    return Chart(
        "volume", ["mL"], [Trace("", "line", palette.ACCENT, [Span(t, t, ml, ml) for t, ml in points])]
    )


def _steps(experiment: Experiment, legs: Sequence[Leg]) -> Table:
    table = Table("step", "from", "", box=None, pad_edge=False, header_style="dim")
    table.columns[0].justify = table.columns[1].justify = "right"
    table.columns[0].no_wrap = table.columns[1].no_wrap = True
    seen: set[Stage] = set()
    sure = True
    for number, leg in enumerate(legs, start=1):
        if leg.stage not in seen and len(seen) < _MOST_LISTED:
            seen.add(leg.stage)
            times = math.prod(count for _, count in leg.visit.rounds)
            words = stage_in_words(experiment, leg.stage) + (f", {times} times" if times > 1 else "")
            start = ("" if sure else "<= ") + duration(leg.start_s) if leg.start_s else "0"
            table.add_row(str(number), start, Text(printable(words)))
        sure &= not _may_end_early(leg)
    if unlisted := len({leg.stage for leg in legs} - seen):
        table.add_row("", "", f"and {unlisted} more")
    return table


def _may_end_early(leg: Leg) -> bool:
    return bool(leg.stage.step.until or (leg.stage.step.volumes and leg.stage.feed is None))


def _additions(experiment: Experiment, end_s: float) -> dict[str, Use]:
    """The most that the actions ask of each pump. In an endless run, one that recurs counts by the day."""
    added: dict[str, Use] = {}
    for action in experiment.file.actions:
        every_s = _DAY_S if action.daily else action.every_s
        first_s = action.every_s or 0.0 if action.at_s is None else action.at_s
        if every_s and math.isinf(end_s):
            times, daily = 0, _DAY_S / every_s
        else:
            times, daily = max(math.ceil((end_s - first_s) / every_s), 0) if every_s else first_s < end_s, 0.0
        for pump, dose_ml in action.dose.items():
            so_far = added.get(pump, Use())
            added[pump] = Use(so_far.total_ml + times * dose_ml, so_far.daily_ml + daily * dose_ml)
    return added


def _totals(
    experiment: Experiment, legs: Sequence[Leg], used: dict[str, Use], added: dict[str, Use]
) -> Iterator[str]:
    end_s = legs[-1].start_s + legs[-1].length_s
    if math.isinf(end_s):
        yield "It runs until it is stopped."
    else:
        yield f"It lasts {'at most ' * any(map(_may_end_early, legs))}{duration(end_s)}."
    if section := experiment.file.safety_filter:
        yield f"The safety filter keeps {limits_in_words(section)}."
    most = "" if legs[-1].certain else "at most "
    for pump, use in used.items():
        if amounts := _amounts(use):
            verb = "takes out" if pump in experiment.harvest_pumps else "needs"
            yield f"Pump {pump} {verb} {most}{', and then '.join(amounts)}."
    for pump, use in added.items():
        if amounts := _amounts(use):
            yield f"The actions ask pump {pump} for up to {', and '.join(amounts)}."


def _amounts(use: Use) -> list[str]:
    return [f"{volume(ml)}{period}" for ml, period in ((use.total_ml, ""), (use.daily_ml, " a day")) if ml]


def _refills(experiment: Experiment, used: dict[str, Use]) -> Iterator[str]:
    for pump, bottle in experiment.file.bottles.items():
        usable_ml, use = bottle.volume_ml - bottle.reserve_ml, used[pump]
        verb = "emptied" if experiment.roles[pump] in ("harvest", "sampler") else "refilled"
        if use.total_ml > usable_ml * (1 + 1e-9):
            times = math.ceil(use.total_ml / usable_ml) - 1
            often = "once" if times == 1 else f"{times} times"
            yield f"bottles.{pump}: {volume(usable_ml)} is not enough; it must be {verb} up to {often}"
        if use.daily_ml:
            every = duration(_DAY_S * usable_ml / use.daily_ml)
            yield f"bottles.{pump}: in the last step it must be {verb} as often as every {every}"
