"""The lines at the top of every page, which say at a glance whether all is well."""

import time

from rich.text import Text

from hil.monitor import palette
from hil.monitor.palette import TONES
from hil.monitor.plain import fate_of_pumps
from hil.monitor.reactors import View
from hil.monitor.screens.layout import clipped, muted, spread, text
from hil.record import wording
from hil.record.entries import Event
from hil.record.status import AlarmStatus, Manifest, Status

_STATE_SIGNS = {"running": "●", "starting": "○", "paused": "‖", "stopped": "■", "finished": "✓"}


def state_chip(status: Status) -> Text:
    word, tone = wording.state(status)
    return text((f" {_STATE_SIGNS.get(word, '✖')} {word.upper()} ", palette.chip(TONES[tone])))


def title(status: Status, place: str, width: int, *, read_only: bool) -> Text:
    labels = text(
        (" EMULATED " * status["emulated"], palette.chip(palette.EMULATED)),
        muted(" read-only" * read_only),
    )
    right = clipped(text(labels, f" {wording.progress(status)} "), width - state_chip(status).cell_len - 2)
    return spread(text(state_chip(status), (f" {status['name']} ", "bold"), muted(place)), right, width)


def verdict(view: View, width: int, most: int) -> list[Text]:
    """Why the run is not running, and its alarms, on up to `most` lines."""
    status = view.status
    lines = _lost(view, width) if wording.is_lost(status) else []
    if not lines and status["cause"] and status["state"] != "running":
        word, tone = wording.state(status)
        since = "" if status["alive"] else f" {wording.clock(status['updated_utc'])} "
        why = status["cause"] if status["cause"].startswith(word) else f"{word}: {status['cause']}"
        lines.append(spread(text((f" {_sentence(why)}", TONES[tone])), muted(since), width))
    alarms = wording.by_urgency(status["alarms"])
    shown = alarms[: max(most - len(lines), 1)]
    for alarm in shown:
        more = f", {len(alarms) - len(shown)} more" if alarm is shown[-1] and alarms != shown else ""
        lines.append(
            spread(text(*alarm_parts(alarm)), muted(f"{wording.alarm_standing(alarm)}{more} "), width)
        )
    return lines or [text((" ✓ No alarms", TONES["good"]))]


def _sentence(words: str) -> str:
    return words[:1].upper() + words[1:]


def _lost(view: View, width: int) -> list[Text]:
    status = view.status
    old = wording.age(time.time() - status["updated_utc"])
    lines = (
        f" {_sentence(status['cause'])}.",
        f" What is shown is at least {old} old. {fate_of_pumps(status, view.halted)}",
    )
    return [text((line.ljust(width), palette.chip(TONES["critical"]))) for line in lines]


def alarm_parts(alarm: AlarmStatus) -> tuple[Text, Text]:
    """The label, which stands out until the alarm is acknowledged, and the message."""
    colour = TONES[alarm["severity"]] if alarm["active"] else palette.MUTED
    label = f" {wording.SIGNS[alarm['severity']]} {alarm['severity'].upper()} "
    calling = alarm["active"] and not alarm["acknowledged"]
    return text((label, palette.chip(colour) if calling else colour), " "), text((alarm["message"], colour))


def event_parts(event: Event, manifest: Manifest) -> tuple[Text, Text]:
    """The time and kind, and the message."""
    subject = "" if event.kind in ("alarm", "cleared") else wording.subject(event)
    colour = palette.TEXT if event.severity == "info" else TONES[event.severity]
    kind = (f"{wording.SIGNS[event.severity]} {event.kind:<8} ", TONES[event.severity])
    return (
        text(muted(f"{wording.run_time(event.time_s, manifest):>9} "), kind),
        text(muted(f"{subject}: " if subject else ""), (event.message, colour)),
    )
