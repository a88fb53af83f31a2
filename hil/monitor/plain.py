"""A run as plain lines, for `hil status`, logs and pipes. Imports nothing heavy."""

from collections.abc import Collection, Iterator

from hil.record import wording
from hil.record.entries import Event
from hil.record.status import Manifest, Status
from hil.record.wording import Figure
from hil.text import printable, volume


def status_line(status: Status, manifest: Manifest) -> str:
    """The state, the dilution rate, the readings and the first observer's states, on one line."""
    parts = [f"{wording.run_time(status['time_s'], manifest):>9}", _state(status)]
    if not wording.is_lost(status):
        if status["pumps"] and status["state"] in ("running", "paused"):
            parts.append(f"dilution {wording.rate(status['delivered_dilution'], manifest)}")
        parts += [f"{f.symbol}={f.value}{_aside(f.trouble)}" for f in wording.measured(status)]
        for observer in list(status["estimates"])[:1]:
            figures = wording.estimated(status, manifest, observer)
            states = [f for f in figures if f.symbol in wording.main_symbols(observer, manifest)]
            parts += [f"{observer}: {' '.join(f'{f.symbol}={f.value}' for f in states)}"] if states else []
    if status["alarms"]:
        parts.append(f"ALARMS: {len(status['alarms'])}")
    return printable("  ".join(parts))


def event_line(event: Event, manifest: Manifest) -> str:
    severity = "" if event.severity == "info" else f"{event.severity.upper()} "
    topic = "" if event.kind in ("state", "step") else f"{event.kind} {wording.subject(event)}".strip() + ": "
    return printable(f"{wording.run_time(event.time_s, manifest):>9}  {severity}{topic}{event.message}")


def fate_of_pumps(status: Status, halted: Collection[str]) -> str:
    """For a run whose controller is lost. `halted` names the pumps that the bench service has stopped."""
    if not status["alive"] and all(pump in halted for pump in status["pumps"]):
        return "All pumps have been stopped."
    return "A pump may still be running."


def describe(status: Status, manifest: Manifest, halted: Collection[str] = ()) -> str:
    """All that is known of how the run stands."""
    lines = [f"{status['name']}: {_state(status)}"]
    if wording.is_lost(status) and status["pumps"]:
        lines.append(f"  {fate_of_pumps(status, halted)}")
    lines += [f"  {label:<14} {text}".rstrip() for label, text in _facts(status, manifest)]
    return "\n".join(map(printable, lines))


def _state(status: Status) -> str:
    cause = f": {status['cause']}" if status["cause"] and status["state"] != "running" else ""
    word = status["state"] if wording.is_lost(status) else wording.state(status)[0]
    return f"{word}{_aside('emulated' * status['emulated'])}{cause}"


def _aside(text: str) -> str:
    return f" ({text})" if text else ""


def _age(figure: Figure, status: Status) -> str:
    return "never read" if figure.age == "never" else "" if status["finished"] else f"{figure.age} old"


def _figure(figure: Figure) -> str:
    uncertainty = figure.uncertainty.replace("±", "+-")  # a pipe may not take more than ASCII
    return " ".join(filter(None, (figure.symbol, "=", figure.value, uncertainty, figure.unit)))


def _facts(status: Status, manifest: Manifest) -> Iterator[tuple[str, str]]:
    profile = status["profile"]
    if not wording.is_live(status):
        yield "not live", f"what follows is from {wording.clock(status['updated_utc'])}"
    for alarm in wording.by_urgency(status["alarms"]):
        yield alarm["severity"].upper(), alarm["message"] + _aside(wording.alarm_standing(alarm))
    yield "time", wording.progress(status)
    if profile["steps"]:
        yield f"step {profile['step']} of {profile['steps']}", profile["label"]
    notes = {"override": profile["override"], "next": profile["next_label"]}
    yield from ((label, text) for label, text in notes.items() if text)
    if status["pumps"] and wording.is_live(status):
        requested = wording.rate(status["requested_dilution"], manifest)
        yield "dilution", f"{wording.rate(status['delivered_dilution'], manifest)} ({requested} requested)"
    if status["pumps"]:
        doubt = wording.doubt_of_volume(status)
        yield "volume", volume(status["volume_ml"]) + f" +- {doubt}" * bool(doubt)
    for figure in wording.measured(status):
        yield (
            "measured",
            _figure(figure) + _aside(", ".join(filter(None, (_age(figure, status), figure.trouble)))),
        )
    for loop in wording.loops(status, manifest):
        target = f"{loop.set_point} {loop.unit}".strip()
        yield "loop", f"{loop.name}: {loop.value} for {target}, {loop.mode}; {', '.join(loop.outputs)}"
    for name in wording.outputs_without_a_loop(status):
        yield "output", f"{name}: {wording.level(status, name)}"
    for observer, estimate in status["estimates"].items():
        figures = wording.estimated(status, manifest, observer)
        standing = estimate["status"] + _aside(estimate["message"])
        yield observer, ", ".join(filter(None, (standing, *(_age(figure, status) for figure in figures[:1]))))
        yield from (("", _figure(figure)) for figure in figures)
    for name, pump in status["pumps"].items():
        flow = f"{wording.number(pump['rate_ml_min'], 3)} mL/min, " if wording.is_live(status) else ""
        yield (
            "pump",
            "; ".join((f"{name}: {flow}{volume(pump['total_ml'])} in all", *wording.pump_remarks(pump))),
        )
    for name, level in status["bottles"].items():
        yield "bottle", f"{name}: {', '.join(filter(None, wording.bottle(level)))}"
    for name, device in status["devices"].items():
        health = "ok" if device["ok"] else f"FAILING: {device['detail']}"
        yield "device", f"{name}: {health} ({device['errors']} errors in {device['requests']} requests)"
