"""The help screen's text."""

from rich.text import Text

from hil.monitor import palette
from hil.monitor.charts.traces import MARKS_KEY
from hil.monitor.screens.layout import Part, columns, muted, text

_RUN = (
    ("s", "stop all pumps at once"),
    ("ctrl+s", "the same, while typing"),
    ("p  r", "pause, resume"),
    ("o", "override, or give a dose"),
    ("l", "enter a lab sample"),
    ("n", "add a note"),
    ("b", "mark a bottle refilled"),
    ("a", "acknowledge an alarm"),
    ("f", "inject a fault (emulated)"),
    ("q", "leave; the run goes on"),
)
_LOOK = (
    ("1 2 3 4", "turn the page"),
    ("+ -  0", "zoom; the whole run"),
    ("← →", "pan; also home, end"),
    ("v", "choose variables"),
    ("c", "compare observers"),
    ("e", "residuals and status"),
    ("g", "log scale"),
    ("↑ ↓", "scroll"),
    ("/", "search the events"),
    ("esc", "back to all reactors"),
)


def help_lines() -> list[Text]:
    key = f"bold {palette.ACCENT}"
    rows: list[list[Part]] = [[("Act", "bold"), "", ("Look", "bold"), ""]]
    rows += [[(a, key), does, (b, key), shows] for (a, does), (b, shows) in zip(_RUN, _LOOK, strict=True)]
    return [
        *columns(rows, "<<<<", gap=2),
        Text(),
        text("Whatever can start a pump asks first. A stop never asks."),
        muted("After a value, ± is one standard deviation and [ ] are bounds."),
        muted("On the time axis:"),
        muted(MARKS_KEY),
    ]
