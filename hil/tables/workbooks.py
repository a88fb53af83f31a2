"""The sheets of an xlsx, xls or ods workbook, as rows of text cells."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from hil.errors import HilError, InputError, import_extra

Row = tuple[int, list[str]]  # the line's number and its cells
UNCOMPUTED = "=formula without a result"

# In a number format, text in quotes or brackets and a character after \, _ or * are only shown.
_LITERAL = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_RESULT = re.compile(rb"(?:</f>|<f [^>]*/>)<v>(?!0?</v>)")
_ODS_UNCOMPUTED = re.compile(rb"<table:table-cell(?![^>]*value-type=)[^>]* table:formula=[^>]*/>")


@dataclass(frozen=True)
class Tab:
    """`rows(n)` gives all rows from line n on. With `hides_percent`, a cell that shows 5 % may read 0.05."""

    name: str
    visible: bool
    rows: Callable[[int], Iterator[Row]]
    hides_percent: bool = False


@contextmanager
def open_workbook(path: Path, largest_bytes: int) -> Iterator[list[Tab]]:
    with ExitStack() as stack:
        with path.open("rb") as stream:
            packed = stream.read(2) == b"PK"
        if not packed:
            tabs = _by_calamine(path, "xls", hides_percent=True)
        else:
            with _errors(path, "xlsx"), zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > largest_bytes:
                    raise InputError(f"{path}: unpacks to more than {largest_bytes // 10**9} GB; split it")
                is_ods = "content.xml" in archive.namelist()
                tabs = _ods(path, archive.read("content.xml")) if is_ods else _xlsx(path, archive, stack)
        yield tabs


@contextmanager
def _errors(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter
            yield
    except HilError:
        raise
    except Exception as error:  # the libraries let through whatever their zip and XML layers raise
        cure = "save it as plain xlsx or CSV, without a password"
        raise InputError(f"{path}: is not a readable {kind} workbook ({error}); {cure}") from None


def _ods(path: Path, content: bytes) -> list[Tab]:
    if _ODS_UNCOMPUTED.search(content):
        raise InputError(f"{path}: has formulas without results; open it in a spreadsheet and save it")
    return _by_calamine(path, "ods", hides_percent=b'value-type="percentage"' in content)


def _by_calamine(path: Path, kind: str, *, hides_percent: bool) -> list[Tab]:
    calamine = import_extra("python_calamine", "excel")

    def rows(cells: list[list[Any]], first: int) -> Iterator[Row]:
        return ((n, [*map(_text, row)]) for n, row in enumerate(islice(cells, first - 1, None), first))

    with _errors(path, kind), path.open("rb") as stream:
        workbook = calamine.CalamineWorkbook.from_filelike(stream)
        return [
            Tab(
                sheet.name,
                sheet.visible == calamine.SheetVisibleEnum.Visible,
                partial(rows, workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)),
                hides_percent,
            )
            for sheet in workbook.sheets_metadata
            if sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]


def _xlsx(path: Path, archive: zipfile.ZipFile, stack: ExitStack) -> list[Tab]:
    openpyxl = import_extra("openpyxl", "excel")

    def sheets(*, results: bool) -> Any:
        stream = stack.enter_context(path.open("rb"))
        workbook = openpyxl.load_workbook(stream, read_only=True, data_only=results)
        return stack.enter_context(closing(workbook)).worksheets

    def cells(sheet: Any, first: int) -> Any:
        sheet.reset_dimensions()  # some programs state a wrong size
        return sheet.iter_rows(min_row=first)

    def texts(sheet: Any, formulas: Any, first: int) -> Iterator[list[str]]:
        if formulas is None:
            yield from ([*map(_xlsx_text, row)] for row in cells(sheet, first))
            return
        for row, written in zip(cells(sheet, first), cells(formulas, first), strict=True):
            yield [
                UNCOMPUTED if source.data_type == "f" and lacks_result(cell) else _xlsx_text(cell)
                for cell, source in zip(row, written, strict=True)
            ]

    def lacks_result(cell: Any) -> bool:
        return (cell.value is None and cell.data_type != "str") or placeholders

    def rows(sheet: Any, formulas: Any, first: int) -> Iterator[Row]:
        remaining = enumerate(texts(sheet, formulas, first), first)
        while True:
            with _errors(path, "xlsx"):
                batch = list(islice(remaining, 200))
            if not batch:
                return
            yield from batch

    stored, has_formulas = sheets(results=True), _occurs(archive, "worksheets/", _FORMULA)
    # Some scripts write 0 for every result, and ask the spreadsheet to work them all out when it opens.
    placeholders = (
        has_formulas
        and _occurs(archive, "workbook.xml", re.compile(rb'fullCalcOnLoad="(1|true)'))
        and not _occurs(archive, "worksheets/", _RESULT)
    )
    written = sheets(results=False) if has_formulas else [None] * len(stored)
    return [
        Tab(sheet.title, sheet.sheet_state == "visible", partial(rows, sheet, formulas))
        for sheet, formulas in zip(stored, written, strict=True)
    ]


def _occurs(archive: zipfile.ZipFile, part: str, pattern: re.Pattern[bytes]) -> bool:
    for name in (name for name in archive.namelist() if part in name):
        with archive.open(name) as stream:
            tail = b""
            while chunk := stream.read(1 << 20):
                if pattern.search(tail + chunk):
                    return True
                tail = chunk[-200:]
    return False


def _xlsx_text(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float) and "%" in cell.number_format:
        scale = 100 if "%" in _LITERAL.sub("", cell.number_format) else 1
        return f"{_text(float(f'{value * scale:.15g}'))} %"
    return _text(value)


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, float):  # a further zero, so that 1.234 is never taken for 1234
        text = repr(value).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value)
