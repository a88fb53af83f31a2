"""The rows below a header that belong to its table, and that `where` lets through."""

from array import array
from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from hil.errors import InputError, suggest
from hil.tables.header import Header
from hil.tables.layout import Layout
from hil.tables.names import fold
from hil.tables.numbers import parse_number, tidy
from hil.tables.sources import section_name
from hil.tables.workbooks import Row


class Rows:
    def __init__(self, path: Path, header: Header, layout: Layout) -> None:
        self._path, self._header, self._layout = path, header, layout

    def is_header(self, cells: list[str]) -> bool:
        names = self._header.names
        return any(cells) and [*filter(None, map(fold, cells))] == [*filter(None, map(fold, names))]

    def since(self, first_line: int) -> Iterator[Row]:
        """Each is wide enough for every column. Raises InputError if the filter lets none through."""
        header = self._header
        filters = [(index, {_key(value) for value in values}) for index, values in header.where.items()]
        # For each filter, what the rows that passed those before it have in its column.
        seen: dict[int, dict[str, None]] = {index: {} for index in header.where}
        passed = False
        for line, cells in self._of_table(first_line):
            refused = next((index for index, values in filters if _key(cells[index]) not in values), None)
            if refused is None:
                passed = True
                yield line, cells
            elif len(seen[refused]) < 30:
                seen[refused][cells[refused].strip()] = None
        if not passed and (reached := [index for index in seen if seen[index]]):
            index, before = reached[-1], list(seen)[: list(seen).index(reached[-1])]
            among = " and ".join(f'"{header.where[each][0]}" in {header.label(each)}' for each in before)
            asked = header.where[index][0]
            raise InputError(
                f'{self._path}: no row{f" with {among}" * bool(among)} has "{asked}" in '
                f"{header.label(index)}; {suggest(asked, sorted(filter(None, seen[index])))}"
            )

    def _of_table(self, first_line: int) -> Iterator[Row]:
        header = self._header
        width = max(*header.time, *header.columns.values(), *header.where, len(header.names) - 1) + 1
        named = len(header.names) if header.names and header.sheet.separator in (",", " ") else 1 << 30
        inside = True
        for line, cells in header.sheet.rows(first_line):
            if not inside or (cells and cells[0][:1] == "[" and section_name(cells)):
                inside = not self._layout.sheet and self.is_header(cells)
                continue
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            elif len(cells) > named and any(parse_number(cell.strip()) for cell in cells[named:]):
                raise InputError(
                    f"{self._path}:{line}: has {len(cells)} cells under {named} names; if its numbers "
                    "have decimal commas, save the file with semicolons between the cells"
                )
            yield line, cells


@lru_cache(maxsize=1024)
def _key(cell: str) -> str:
    """A value as a filter compares it: `001`, `1.0` and `1,0` are `1`."""
    text = fold(tidy(cell))
    whole, _, zeros = text.replace(",", ".").partition(".")
    return whole.lstrip("0") or "0" if whole.isdigit() and zeros in ("", "0", "00") else text


class Lines:
    """The line in the file of each row that was taken. Only the leaps are kept."""

    def __init__(self) -> None:
        self._count, self._next = 0, -1
        self._rows, self._lines = array("q"), array("q")

    def add(self, line: int, count: int = 1) -> None:
        if line != self._next:
            self._rows.append(self._count)
            self._lines.append(line)
        self._count, self._next = self._count + count, line + count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> int:
        leap = bisect_right(self._rows, row) - 1
        return self._lines[leap] + row - self._rows[leap]
