"""The words in which events go to a service, cut to the size that it takes."""

import socket
from typing import NamedTuple

from hil.record import wording
from hil.record.entries import Event, Severity
from hil.record.status import Manifest
from hil.text import printable

_MOST_LINES = 20
_LONGEST_TITLE = 200
_LONGEST_LINE = 500
_MARKUP = 16  # what Apprise may put between a title and its body


class Message(NamedTuple):
    title: str
    body: str
    severity: Severity


def foremost(events: list[Event], count: int = _MOST_LINES) -> list[Event]:
    """The gravest and latest, in the order in which they happened."""
    ranked = sorted(range(len(events)), key=lambda n: wording.SEVERITIES.index(events[n].severity))
    return [events[n] for n in sorted(ranked[-count:])]


def compose(events: list[Event], manifest: Manifest, room: int) -> Message:
    """The gravest event heads the message, and as many are listed as fit. Title and body share the `room`."""
    (gravest,) = foremost(events, 1)
    title = _title(_words(gravest), manifest, room)
    room -= len(title.encode()) + _MARKUP
    for count in range(min(len(events), _MOST_LINES), 0, -1):
        lines = [
            _cut(f"{wording.run_time(event.time_s, manifest)}: {_words(event)}", _LONGEST_LINE)
            for event in foremost(events, count)
        ]
        if len(events) > count:
            lines.append(f"and {len(events) - count} more, which are in the run's log")
        lines.append(f"From {_host()}; the last of these was at {wording.clock(events[-1].utc)}.")
        if len("\n".join(lines).encode()) <= room:
            break
    return Message(title, _shortened("\n".join(lines), room), gravest.severity)


def stand_in(events: list[Event], manifest: Manifest, room: int) -> Message:
    """For events that a service will not take. It holds none of their words, as any may be the reason."""
    severity = foremost(events, 1)[0].severity
    title = _title(f"{severity.upper()} message refused", manifest, room)
    body = f"See hil status on {_host()}. This service did not take the text of a message."
    return Message(title, _shortened(body, room - len(title.encode()) - _MARKUP), severity)


def _title(words: str, manifest: Manifest, room: int) -> str:
    label = "[EMULATED] " * manifest["options"]["emulate"]
    return _cut(f"{label}{manifest['name']}: {words}", min(_LONGEST_TITLE, room // 2))


def _words(event: Event) -> str:
    return event.message if event.severity == "info" else f"{event.severity.upper()} {event.message}"


def _host() -> str:
    return printable(socket.gethostname())


def _cut(line: str, size: int) -> str:
    return _shortened(printable(line), size)


def _shortened(text: str, size: int) -> str:
    """Counted in bytes, since some services count those and none counts more."""
    data = text.encode()
    return text if len(data) <= size else data[: size - 3].decode(errors="ignore") + "..."
