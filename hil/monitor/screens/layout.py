"""Lines of styled text, and the widget that shows them.

Every word from a run reaches the screen through `text`, so it is never markup or an escape code.
"""

import re
from collections.abc import Sequence

from rich.cells import set_cell_size
from rich.console import Console
from rich.text import Text
from textual.widgets import Static

from hil.monitor import palette
from hil.text import printable

_CONSOLE = Console()  # Rich wants one to wrap text, and prints nothing
_NUMBER = re.compile(r"[-+±]?\d(?:[\d.:]*\d)?(?:e[-+]?\d+)?")
Part = str | tuple[str, str] | Text


def text(*parts: Part) -> Text:
    """Join words, each alone or with its style."""
    line = Text()
    for part in parts:
        if isinstance(part, Text):
            line.append_text(part)
        else:
            words, style = (part, "") if isinstance(part, str) else part
            line.append(printable(words), style)
    return line


def muted(words: str) -> Text:
    return text((words, palette.MUTED))


def clipped(line: Text, width: int) -> Text:
    """A line that is too long ends in an ellipsis. A number is shown whole or not at all."""
    if line.cell_len <= width:
        return line
    end = len(set_cell_size(line.plain, max(width - 1, 0)).rstrip())
    end = next((n.start() for n in _NUMBER.finditer(line.plain) if n.start() < end < n.end()), end)
    return text(line[:end], muted("…"))


def flowed(items: Sequence[Text], width: int) -> list[Text]:
    """Several to a line, as far as they fit."""
    lines: list[Text] = []
    for item in items:
        if lines and lines[-1].cell_len + 2 + item.cell_len <= width:
            lines[-1] = text(lines[-1], "  ", item)
        else:
            lines.append(item)
    return lines


def spread(left: Text, right: Text, width: int, filler: str = " ") -> Text:
    """One line with text at either end. The left gives way if both do not fit."""
    left = clipped(left, max(width - right.cell_len - bool(right), 1))
    return text(left, (filler * (width - left.cell_len - right.cell_len), palette.RULE), right)


def heading(title: str, width: int, aside: Text | None = None, colour: str = palette.TEXT) -> Text:
    right = text(" ", aside) if aside else Text()
    return spread(text((title, f"bold {colour}"), " "), right, width, "─")


def columns(rows: Sequence[Sequence[Part]], alignment: str, gap: int = 1) -> list[Text]:
    """A table without rules. `alignment` has < or > for each column, and empty columns take no room."""
    cells = [[text(part) for part in row] for row in rows]
    widths = [max(cell.cell_len for cell in column) for column in zip(*cells, strict=True)]
    for row in cells:
        for cell, width, side in zip(row, widths, alignment, strict=True):
            (cell.pad_right if side == "<" else cell.pad_left)(width - cell.cell_len)
    lines = [Text(" " * gap).join(cell for cell in row if cell) for row in cells]
    for line in lines:
        line.rstrip()
    return lines


def hanging(head: Text, body: Text, width: int) -> list[Text]:
    """`body` wrapped to the right of `head`."""
    lines = body.wrap(_CONSOLE, max(width - head.cell_len, 10))
    return [text(" " * head.cell_len if number else head, line) for number, line in enumerate(lines)]


def keys(*hints: tuple[str, str]) -> Text:
    return Text("  ").join(
        text((key, f"bold {palette.ACCENT}"), (f" {does}", palette.MUTED)) for key, does in hints
    )


class Lines(Static):
    """Repaints only what has changed, which keeps an idle monitor idle."""

    _lines: Sequence[Text] = ()

    def show(self, lines: Sequence[Text]) -> None:
        if lines != self._lines:
            reflow = len(lines) != len(self._lines)
            self._lines = lines
            self._paint(reflow=reflow)

    def on_resize(self) -> None:
        self._paint(reflow=False)

    def _paint(self, *, reflow: bool) -> None:
        width = self.size.width
        lines = [clipped(line, width) for line in self._lines] if width else self._lines
        self.update(Text("\n").join(lines), layout=reflow)
