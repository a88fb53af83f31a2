"""A grid of terminal cells to draw on, with two by four Braille dots in each."""

from functools import cache
from itertools import groupby

from rich.segment import Segment
from rich.style import Style

from hil.monitor.palette import tint

DOTS_ACROSS, DOTS_DOWN = 2, 4
BRAILLE = 0x2800
BITS = ((0x01, 0x02, 0x04, 0x40), (0x08, 0x10, 0x20, 0x80))

Cell = tuple[int, int]


@cache
def ink(colour: str | None, wash: str | None = None, bold: bool = False) -> Style:
    return Style(color=colour, bgcolor=wash, bold=bold or None)


class Canvas:
    """Coordinates are in dots from the top left, and what falls outside is clipped.

    A cell has one colour, so a layer takes over each cell that it touches. Shading lies behind them all.
    """

    def __init__(self, width: int, height: int, *, coloured: bool) -> None:
        self.width, self.height, self._coloured = width, height, coloured
        self._glyphs: dict[Cell, tuple[str, str]] = {}
        self._shades: dict[Cell, tuple[float, str]] = {}
        self._dots: dict[Cell, int] = {}

    def stroke(self, x: int, top: int, bottom: int) -> None:
        """Set a column of dots in the layer being drawn."""
        if 0 <= x < self.width * DOTS_ACROSS:
            column, side = divmod(x, DOTS_ACROSS)
            for y in range(max(top, 0), min(bottom + 1, self.height * DOTS_DOWN)):
                cell = (column, y // DOTS_DOWN)
                self._dots[cell] = self._dots.get(cell, 0) | BITS[side][y % DOTS_DOWN]

    def finish_layer(self, colour: str) -> list[Cell]:
        """Ink the dots that were set since the last layer, and return their cells."""
        dots, self._dots = self._dots, {}
        self._glyphs |= {cell: (chr(BRAILLE + bits), colour) for cell, bits in dots.items()}
        return list(dots)

    def finish_shading(self, colour: str) -> None:
        """Turn those dots into a wash instead, which is fainter in the cells that they cover in part."""
        dots, self._dots = self._dots, {}
        for cell, bits in dots.items():
            covered = bits.bit_count() / (DOTS_ACROSS * DOTS_DOWN)
            if covered >= self._shades.get(cell, (0.0, ""))[0]:
                self._shades[cell] = (covered, colour)

    def put(self, cell: Cell, glyph: str, colour: str) -> None:
        self._glyphs[cell] = (glyph, colour)

    def row(self, y: int) -> list[Segment]:
        cells = (self._cell((x, y)) for x in range(self.width))
        return [
            Segment("".join(glyph for glyph, _ in run), style)
            for style, run in groupby(cells, lambda c: c[1])
        ]

    def _cell(self, cell: Cell) -> tuple[str, Style]:
        covered, shade = self._shades.get(cell, (0.0, ""))
        glyph, colour = self._glyphs.get(cell, ("░" if covered >= 0.5 and not self._coloured else " ", None))
        return glyph, ink(colour, tint(shade, covered) if covered and self._coloured else None)
