"""How a run's numbers and state are put into words. The plain lines and the screens share these."""

import math
import time
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Literal, NamedTuple

from hil.record.entries import Event
from hil.record.status import AlarmStatus, BottleStatus, Manifest, PumpStatus, Status
from hil.text import duration, volume

Tone = Literal["good", "quiet", "warning", "critical"]
SEVERITIES = ("info", "warning", "critical")
_CAUSES_OF_LOSS = ("the controller died", "the controller is silent")
SIGNS = {"info": "·", "warning": "▲", "critical": "✖"}


def number(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    if 10**digits <= abs(value) + 0.5 < 1e6:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}".replace("e+0", "e").replace("e-0", "e-").replace("e+", "e")


def bounds(lower: float, upper: float) -> str:
    """Rounded outwards, so that what is shown is guaranteed too."""
    ends = ((lower, ROUND_FLOOR), (upper, ROUND_CEILING))
    low, high = (number(float(Context(3, way).create_decimal(repr(end))), 3) for end, way in ends)
    return f"[{low}, {high}]"


def rate(value: float, manifest: Manifest) -> str:
    return f"{number(value, 3)} /{manifest['time_unit']}"


def run_time(time_s: float, manifest: Manifest) -> str:
    """In the model's time unit, as in exported tables."""
    return f"{time_s / manifest['seconds_per_unit']:.2f} {manifest['time_unit']}"


def clock(utc: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(utc))


def age(seconds: float) -> str:
    """A coarse duration, which holds still on the screen."""
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def unit_of(symbol: str, manifest: Manifest) -> str:
    unit = manifest["variables"][symbol]["unit"] if symbol in manifest["variables"] else ""
    return "" if unit == "1" else unit


def is_lost(status: Status) -> bool:
    """Whether the controller died or fell silent, so that nobody knows what the pumps are doing."""
    return status["state"] == "faulted" and status["cause"].startswith(_CAUSES_OF_LOSS)


def is_live(status: Status) -> bool:
    return status["alive"] and not is_lost(status)


def unknown_flow(status: Status) -> str:
    """What stands in for a pump's rate when there is no controller to vouch for it."""
    return "" if is_live(status) else "?" if is_lost(status) else "-"


def state(status: Status) -> tuple[str, Tone]:
    """One or two words for how the run stands."""
    if is_lost(status):
        return ("no contact" if status["alive"] else "dead"), "critical"
    if status["finished"]:
        return "finished", "quiet"
    tones: dict[str, Tone] = {"running": "good", "idle": "quiet", "faulted": "critical"}
    word = "starting" if status["state"] == "idle" else status["state"]
    return word, tones.get(status["state"], "warning")


def progress(status: Status) -> str:
    elapsed, left_s = duration(status["time_s"]), status["profile"]["remaining_s"]
    return elapsed if left_s is None or status["finished"] else f"{elapsed}, {duration(left_s)} left"


def subject(event: Event) -> str:
    """What an event is about, unless its message says so already."""
    return "" if event.kind in ("state", "step") or event.source in event.message else event.source


def by_urgency(alarms: list[AlarmStatus]) -> list[AlarmStatus]:
    return sorted(
        alarms,
        key=lambda a: (not a["active"], -SEVERITIES.index(a["severity"]), a["acknowledged"], -a["time_s"]),
    )


def alarm_standing(alarm: AlarmStatus) -> str:
    if not alarm["active"]:
        return "over, not acknowledged"
    return "acknowledged" if alarm["acknowledged"] else "new"


def bottle(level: BottleStatus) -> tuple[str, str]:
    """What is left, and the forecast."""
    left = volume(float(f"{level['left_ml']:.3g}")) + (" free" if level["waste"] else " left")
    if level["time_left_s"] is None:
        return left, ""
    return left, f"{'full' if level['waste'] else 'empty'} in {age(level['time_left_s'])}"


class Figure(NamedTuple):
    """The latest value of a variable from one sensor or observer."""

    symbol: str
    value: str
    uncertainty: str
    unit: str
    age: str
    trouble: str


def measured(status: Status) -> list[Figure]:
    return [
        Figure(
            name,
            number(sensor["value"]),
            "",
            "" if sensor["unit"] == "1" else sensor["unit"],
            _age_of(sensor["time_s"], status),
            "" if sensor["quality"] in ("good", "ok") else sensor["quality"],
        )
        for name, sensor in status["sensors"].items()
    ]


class Loop(NamedTuple):
    name: str
    value: str
    set_point: str
    unit: str
    mode: str
    outputs: list[str]


def loops(status: Status, manifest: Manifest) -> list[Loop]:
    """A pump that a loop doses with is shown by its total."""

    def driven(name: str) -> str:
        pump = status["pumps"].get(name)
        return f"{name} {volume(float(number(pump['total_ml'], 3))) if pump else level(status, name)}"

    def unit(variable: str) -> str:
        sensor = status["sensors"].get(variable)
        return sensor["unit"] if sensor else unit_of(variable.split(".")[:2][-1], manifest)

    return [
        Loop(
            name,
            number(loop["value"]),
            number(loop["set_point"]),
            "" if unit(loop["variable"]) in ("1", name) else unit(loop["variable"]),
            loop["mode"] if is_live(status) else "off",
            [driven(output) for output in loop["outputs"]],
        )
        for name, loop in status.get("loops", {}).items()
    ]


def level(status: Status, name: str) -> str:
    """What an output is at, and who has overruled its loop or the profile."""
    output = status["outputs"][name]
    if is_lost(status) or output["on"] is None:
        return "?"
    value = f"{number(output['value'])} {output['unit']}".strip() if output["on"] else "off"
    return f"{value} ({output['set_by']})" if output["set_by"] in ("operator", "interlock") else value


def outputs_without_a_loop(status: Status) -> list[str]:
    driven = {name for loop in status.get("loops", {}).values() for name in loop["outputs"]}
    return [name for name in status.get("outputs", {}) if name not in driven]


def doubt_of_volume(status: Status) -> str:
    """Said once it is a hundredth of the volume."""
    doubt_ml = status.get("volume_doubt_ml", 0.0)
    return volume(float(f"{doubt_ml:.2g}")) if doubt_ml > 0.01 * status["volume_ml"] else ""


def pump_remarks(pump: PumpStatus) -> list[str]:
    owed_ml, correction = pump.get("owed_ml", 0.0), pump.get("correction", 1.0)
    remarks = [f"owes {volume(float(number(owed_ml, 3)))}"] if owed_ml else []
    return remarks + [f"gives {correction:.0%} of its calibration"] * (abs(correction - 1) > 0.02)


def estimated(status: Status, manifest: Manifest, observer: str) -> list[Figure]:
    """States and outputs, then parameters. The uncertainty is the bounds, or one standard deviation."""
    if (estimate := status["estimates"].get(observer)) is None:
        return []
    figures = []
    for symbol in sorted(estimate["values"], key=lambda symbol: is_parameter(symbol, manifest)):
        if symbol in estimate["lower"] and symbol in estimate["upper"]:
            uncertainty = bounds(estimate["lower"][symbol], estimate["upper"][symbol])
        else:
            uncertainty = f"±{number(estimate['sd'][symbol], 2)}" if symbol in estimate["sd"] else ""
        value, old = number(estimate["values"][symbol]), _age_of(estimate["time_s"], status)
        figures.append(Figure(symbol, value, uncertainty, unit_of(symbol, manifest), old, ""))
    return figures


def is_parameter(symbol: str, manifest: Manifest) -> bool:
    return symbol in manifest["variables"] and manifest["variables"][symbol]["kind"] == "parameter"


def main_symbols(observer: str, manifest: Manifest) -> list[str]:
    """Its states and outputs. If sensors measure all of those, its parameters are what it is there for."""
    symbols = manifest["observers"].get(observer, [])
    variables = [symbol for symbol in symbols if not is_parameter(symbol, manifest)]
    return variables if set(variables) - set(manifest["sensors"]) else symbols


def _age_of(time_s: float | None, status: Status) -> str:
    """Once the controller is gone its run time stands still, but its numbers go on ageing."""
    if time_s is None:
        return "never"
    unattended_s = 0.0 if is_live(status) else max(time.time() - status["updated_utc"], 0.0)
    return age(status["time_s"] - time_s + unattended_s)
