"""The overview's figures, as lines of a given width."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

from rich.text import Text

from hil.monitor import palette
from hil.monitor.charts.traces import observer_colour
from hil.monitor.palette import TONES
from hil.monitor.reactors import View
from hil.monitor.screens.layout import Part, clipped, columns, flowed, hanging, heading, muted, spread, text
from hil.record import wording
from hil.record.status import BottleStatus, EstimateStatus
from hil.record.wording import Figure
from hil.text import typeset, volume

_LEVELS = "▁▂▃▄▅▆▇█"
_FEW_SENSORS = 4


def figures(view: View, observers: Sequence[str], width: int, height: int) -> list[Text]:
    """With room to spare come the other observers, the parameters and some air."""
    live = wording.is_live(view.status)
    for shown, parameters in (
        (list(view.manifest["observers"]), True),
        (observers, True),
        (observers, False),
    ):
        sections = _sections(view, shown, width, parameters=parameters)
        lines = [line for section in sections for line in (Text(), *section)][1:]
        if len(lines) + (not live) <= height:
            break
    else:
        lines = [line for section in sections for line in section]
        if len(lines) + (not live) > height and _is_crowded(view):
            sections = _sections(view, observers, width, parameters=False, packed=True)
            lines = [line for section in sections for line in section]
    if live:
        return lines
    colour = TONES["critical" if wording.is_lost(view.status) else "warning"]
    return [heading("NOT LIVE: last known", width, colour=colour), *(muted(line.plain) for line in lines)]


def _is_crowded(view: View) -> bool:
    return len(view.status["sensors"]) > _FEW_SENSORS or bool(
        view.status.get("outputs") or view.status.get("loops")
    )


def _sections(
    view: View, observers: Sequence[str], width: int, *, parameters: bool, packed: bool = False
) -> list[list[Text]]:
    sections = [
        _profile(view, width, packed),
        _loops(view, width),
        _measured(view, width, packed),
        *(_estimated(view, observer, width, parameters) for observer in observers),
        _dosing(view, width, packed),
        _bottles(view, width),
        _devices(view, width),
    ]
    return [lines for section in sections if (lines := list(section))]


def _profile(view: View, width: int, packed: bool) -> Iterator[Text]:
    profile = view.status["profile"]
    if not profile["steps"]:
        return
    yield heading(f"Step {profile['step']} of {profile['steps']}", width)
    if profile["override"]:
        yield from hanging(Text(), text((f"▲ override: {profile['override']}", TONES["warning"])), width)
    yield from hanging(Text(), text(profile["label"]), width)
    if packed:
        return
    if profile["next_label"]:
        yield muted(f"next: {profile['next_label']}")
    if outline := _outline(view, width):
        yield outline


def _outline(view: View, width: int) -> Text | None:
    """The whole profile in one line, with a diamond at the present. Feedback shows as a tilde."""
    plan = view.manifest["plan"]
    if len(plan) < 2 or plan[-1][0] <= 0:
        return None
    times, end_s = [time_s for time_s, _ in plan], plan[-1][0]
    top = max(rate or 0.0 for _, rate in plan) or 1.0
    bars = ""
    for column in range(width):
        time_s = (column + 0.5) / width * end_s
        index = max(bisect_right(times, time_s), 1)
        (start_s, before), (stop_s, after) = plan[index - 1], plan[index]
        if before is None or after is None:
            bars += "~"
        else:
            rate = before + (after - before) * max(time_s - start_s, 0) / ((stop_s - start_s) or 1)
            bars += _LEVELS[round(max(rate, 0) / top * (len(_LEVELS) - 2))]
    now = min(int(view.status["profile"]["elapsed_s"] / end_s * width), width - 1)
    return text((bars[:now], palette.FLOW), ("◆", "bold"), (bars[now + 1 :], palette.RULE))


def _table(rows: Sequence[Figure], width: int) -> Iterator[Text]:
    """Where room is short, the name gives way before the value."""
    asides = [
        text((f"▲ {row.trouble} " * bool(row.trouble), TONES["warning"]), muted(row.age)) for row in rows
    ]
    room = max(width - 12 - max((aside.cell_len for aside in asides), default=0), 6)
    cells: list[list[Part]] = [
        [clipped(text(f.symbol), room), (f.value.rjust(6), "bold"), f.uncertainty, muted(typeset(f.unit))]
        for f in rows
    ]
    for line, aside in zip(columns(cells, "<><<"), asides, strict=True):
        yield spread(line, aside, width)


def _loops(view: View, width: int) -> Iterator[Text]:
    status = view.status
    loops, others = wording.loops(status, view.manifest), wording.outputs_without_a_loop(status)
    if loops or others:
        yield heading("Loops" if loops else "Outputs", width)
    rows: list[list[Part]] = [
        [clipped(text(x.name), 8), (x.value, "bold"), text(f"→ {x.set_point} ", muted(typeset(x.unit)))]
        for x in loops
    ]
    for line, loop in zip(columns(rows, "<><"), loops, strict=True):
        is_usual = loop.mode in ("auto", "waiting", "off")
        yield spread(
            line, muted(loop.mode) if is_usual else text((f"▲ {loop.mode}", TONES["warning"])), width
        )
        yield from (text(" ", line) for line in flowed([muted(typeset(x)) for x in loop.outputs], width - 1))
    yield from flowed(
        [text(f"{name} ", (typeset(wording.level(status, name)), "bold")) for name in others], width
    )


def _measured(view: View, width: int, packed: bool) -> Iterator[Text]:
    """Packed, a reading that is not in trouble has no age and shares a line, unless a loop shows it."""
    shown = {loop["variable"] for loop in view.status.get("loops", {}).values() if packed}
    if rows := [row for row in wording.measured(view.status) if row.trouble or row.symbol not in shown]:
        brief = [row for row in rows if packed and not row.trouble]
        full = [row for row in rows if row not in brief]
        yield heading("Measured", width, muted("age") if full else None)
        yield from _table(full, width)
        items = [
            text(f"{f.symbol} ", (f.value, "bold"), muted(f" {typeset(f.unit)}".rstrip())) for f in brief
        ]
        yield from flowed(items, width)


def _standing(estimate: EstimateStatus | None) -> Text:
    standing = estimate["status"] if estimate else "starting"
    return muted(standing) if standing in ("ok", "starting") else text((f"▲ {standing}", TONES["warning"]))


def observer_standing(view: View, observer: str) -> Text:
    """Its name in its colour, and the status of its latest estimate."""
    name = (observer, f"bold {observer_colour(view, observer)}")
    return text(name, " ", _standing(view.status["estimates"].get(observer)))


def _estimated(view: View, observer: str, width: int, parameters: bool) -> Iterator[Text]:
    estimate = view.status["estimates"].get(observer)
    rows = wording.estimated(view.status, view.manifest, observer)
    doubtful = estimate is not None and estimate["status"] != "ok"
    aside = text(
        "" if doubtful else _standing(estimate),
        muted(f"{'' if doubtful else ' · '}{rows[0].age}" if rows else ""),
    )
    yield heading(observer, width, aside, observer_colour(view, observer))
    shown = [row for row in rows if parameters or row.symbol in wording.main_symbols(observer, view.manifest)]
    yield from _table([row._replace(age="") for row in shown], width)
    if estimate and doubtful:
        yield text(_standing(estimate), " ", muted(estimate["message"]))


def _dosing(view: View, width: int, packed: bool) -> Iterator[Text]:
    """Packed, the pumps that a loop shows are left out, and so are those that have given nothing."""
    status, manifest = view.status, view.manifest
    if not status["pumps"]:
        return
    unknown = wording.unknown_flow(status)
    doubt = wording.doubt_of_volume(status)
    yield heading(
        "Vessel", width, text((volume(status["volume_ml"]), "bold"), muted(f" ±{doubt}" * bool(doubt)))
    )
    delivered = unknown or wording.rate(status["delivered_dilution"], manifest)
    dilution, requested = (
        text("dilution ", (delivered, "bold")),
        wording.number(status["requested_dilution"], 3),
    )
    word = "requested" if dilution.cell_len + len(f" {requested} requested") <= width else "asked"
    yield spread(dilution, muted(f"{requested} {word}"), width)
    in_loops = {name for loop in status.get("loops", {}).values() for name in loop["outputs"]}
    pumps = {
        name: pump
        for name, pump in status["pumps"].items()
        if not packed or (name not in in_loops and (pump["total_ml"] or pump["rate_ml_min"]))
    }
    rows: list[list[Part]] = [
        [name, (unknown or wording.number(pump["rate_ml_min"], 3), "bold"), muted("mL/min")]
        for name, pump in pumps.items()
    ]
    for line, pump in zip(columns(rows, "<><"), pumps.values(), strict=True):
        yield spread(line, muted(f"Σ {volume(pump['total_ml'])}"), width)
        yield from (muted(f" {remark}") for remark in wording.pump_remarks(pump))


def _bottles(view: View, width: int) -> Iterator[Text]:
    bottles = view.status["bottles"]
    if not bottles:
        return
    yield heading("Bottles", width)
    gauge_cells = width - 40 if width >= 44 else 0
    rows: list[list[Part]] = [
        [name, _gauge(level, min(gauge_cells, 10)), wording.bottle(level)[0]]
        for name, level in bottles.items()
    ]
    for line, level in zip(columns(rows, "<<<"), bottles.values(), strict=True):
        forecast = wording.bottle(level)[1]
        if line.cell_len + len(forecast) >= width:
            forecast = forecast.removeprefix("empty in ").removeprefix("full in ")
        yield spread(line, muted(forecast), width)


def _gauge(level: BottleStatus, cells: int) -> Text:
    left = round(min(max(level["left_ml"] / (level["volume_ml"] or 1), 0), 1) * cells)
    return text(("━" * left, palette.FLOW), ("┄" * (cells - left), palette.RULE))


def _devices(view: View, width: int) -> Iterator[Text]:
    devices = view.status["devices"]
    failing = {name: device for name, device in devices.items() if not device["ok"]}
    if failing:
        aside = text((f"✖ {len(failing)} of {len(devices)} failing", f"bold {TONES['critical']}"))
    elif wording.is_live(view.status):
        aside = text((f"✓ {len(devices)} of {len(devices)} ok", TONES["good"]))
    else:
        aside = muted("not in contact")
    yield heading("Devices", width, aside)
    for name, device in failing.items():
        yield text((f"{name}: ", TONES["critical"]), muted(device["detail"]))
