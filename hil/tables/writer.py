"""Tables out, as CSV or xlsx. A file appears whole or not at all, and text stays text."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, TypeAdapter

from hil.busy_files import when_free
from hil.errors import InputError, import_extra
from hil.tables.numbers import Floats
from hil.text import printable

Rows = Iterable[Sequence[float | str | None]]  # the names first
_EXCEL_ROWS = 1_048_576
_CHUNK = 10_000


def check_output(out: Path, inputs: Iterable[Path], suffixes: Sequence[str] = ()) -> None:
    """Refuse, before any work is done, a path that cannot be written or that would replace an input."""
    if out.is_dir():
        raise InputError(f"{out}: is a folder; give the name of a file")
    if suffixes and out.suffix.lower() not in suffixes:
        raise InputError(f"{out}: the name should end in {' or '.join(suffixes)}")
    if not out.parent.is_dir():
        raise InputError(f"{out}: there is no folder {out.parent}")
    if out.exists() and not out.is_file():
        raise InputError(f"{out}: is not an ordinary file; choose another name")
    for path in inputs:
        if out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"{out}: is one of the inputs, and would be lost; choose another name")


@contextmanager
def replacing(out: Path) -> Iterator[Path]:
    """A draft to write, which takes the place of `out` once it is complete."""
    draft = out.with_name(f".{os.getpid()}.{out.name}")
    try:
        yield draft
        when_free(lambda: draft.replace(out))
    except OSError as error:
        is_held = isinstance(error, PermissionError) and draft.exists()
        cure = "; if it is open in another program, close it there" * is_held
        raise OSError(error.errno, f"{error.strerror}{cure}", str(out)) from error
    finally:
        draft.unlink(missing_ok=True)


@dataclass(frozen=True)
class NumberRows:
    """Columns of numbers as rows, with None for NaN."""

    columns: Mapping[str, Floats]

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def chunks(self) -> Iterator[list[list[float]]]:
        for start in range(0, self.count, _CHUNK):
            yield [column[start : start + _CHUNK].tolist() for column in self.columns.values()]

    def __iter__(self) -> Iterator[Sequence[float | str | None]]:
        yield list(self.columns)
        for chunk in self.chunks():
            yield from zip(*([v if v == v else None for v in part] for part in chunk), strict=True)


def write_tables(out: Path, tables: Mapping[str, Rows]) -> dict[str, int]:
    """Write a workbook if the name ends in .xlsx, or else the one table as text. Count the rows of each."""
    counts: dict[str, int] = {}

    def counted(name: str) -> Rows:
        for number, row in enumerate(tables[name]):
            counts[name] = number
            yield row

    with replacing(out) as draft:
        if out.suffix.lower() == ".xlsx":
            _write_workbook(draft, {name: counted(name) for name in tables})
        else:
            ((only, rows),) = tables.items()
            separator = "\t" if out.suffix.lower() == ".tsv" else ","
            if isinstance(rows, NumberRows):
                _write_numbers(draft, rows, separator)
                counts[only] = rows.count
            else:
                _write_text(draft, counted(only), separator)
    return counts


def is_garbled_by_excel(path: Path) -> bool:
    """It reads UTF-8 only after a byte-order mark, which other readers take for part of the first name."""
    if path.suffix.lower() == ".xlsx":
        return False
    with path.open("rb") as stream:
        return not all(map(bytes.isascii, stream))


def _write_text(path: Path, rows: Rows, separator: str) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter=separator)
        writer.writerows(row if str not in map(type, row) else map(_inert, row) for row in rows)


def _write_numbers(path: Path, rows: NumberRows, separator: str) -> None:
    """By way of JSON, as pydantic spells a float in full some ten times as fast as Python does."""
    _write_text(path, [list(rows.columns)], separator)
    speller = TypeAdapter(list[tuple[float, ...]], config=ConfigDict(ser_json_inf_nan="constants"))
    with path.open("ab") as stream:
        for chunk in rows.chunks():
            lines = speller.dump_json(list(zip(*chunk, strict=True)))[2:-2].replace(b"],[", b"\r\n")
            lines = lines.replace(b"NaN", b"").replace(b"Infinity", b"inf")
            stream.write(lines.replace(b",", separator.encode()) + b"\r\n")


def _inert(cell: float | str | None) -> float | str | None:
    """A spreadsheet would run text that starts like a formula, even in quotes."""
    if not isinstance(cell, str):
        return cell
    text = _legible(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _legible(text: str) -> str:
    return re.sub("[\ufffe\uffff]", "\ufffd", "\n".join(map(printable, text.split("\n"))))


def _write_workbook(path: Path, tables: Mapping[str, Rows]) -> None:
    openpyxl = import_extra("openpyxl", "excel")
    workbook = openpyxl.Workbook(write_only=True)

    for name, rows in tables.items():
        remaining = iter(rows)
        names = next(remaining)
        sheet = None
        for count, row in enumerate(remaining):
            part, place = divmod(count, _EXCEL_ROWS - 1)
            if place == 0:  # a table too long for one sheet goes on in the next
                sheet = _new_sheet(workbook, f"{name} {part + 1}" if part else name, names)
            assert sheet is not None
            sheet.append([_as_text(sheet, cell) if isinstance(cell, str) else cell for cell in row])
        if sheet is None:
            _new_sheet(workbook, name, names)
    workbook.save(path)


def _as_text(sheet: Any, text: str) -> Any:
    cell = import_extra("openpyxl", "excel").cell.WriteOnlyCell(sheet, _legible(text))
    cell.data_type = "s"
    return cell


def _new_sheet(workbook: Any, title: str, names: Sequence[float | str | None]) -> Any:
    sheet = workbook.create_sheet(title)
    sheet.freeze_panes = "A2"
    sheet.append([_as_text(sheet, str(name)) for name in names])
    return sheet
