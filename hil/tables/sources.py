"""From a file to rows of text cells, whatever its encoding, separator or kind."""

import codecs
import csv
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from hil.errors import InputError, suggest
from hil.tables.layout import Layout
from hil.tables.workbooks import Row, Tab, open_workbook

LARGEST_BYTES = 1_000_000_000
LONGEST_LINE = 100_000
LONGEST_PREAMBLE = 5_000
_LARGEST_PREAMBLE = 1_000_000
_BLOCK = 1 << 20  # characters
SEPARATORS = "\t;|, "
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp850", "mac-roman")
_WORD = re.compile(r'"([^"]*)"|(\d[\d./-]{7,9} \d+:\S+|\S+(?: [\[(][^\])]*[\])])?)')


@dataclass(frozen=True)
class Sheet:
    """A sheet of a workbook, or a text file as one separator splits it.

    `head()` gives its first rows, each line by itself; `rows(n)` gives all rows from line n on, and
    `blocks(n)` the text of those lines, many at a time.
    """

    name: str
    separator: str | None
    head: Callable[[], Iterator[Row]]
    rows: Callable[[int], Iterator[Row]]
    hides_percent: bool = False
    blocks: Callable[[int], Iterator[str]] | None = None


@contextmanager
def open_sheets(path: Path, layout: Layout) -> Iterator[list[Sheet]]:
    """Each way in which the file may hold a table."""
    if not path.is_file():
        raise InputError(
            f"{path}: "
            + (
                "is neither a table nor a run directory; name the files"
                if path.exists()
                else "there is no such file"
            )
        )
    if path.stat().st_size > LARGEST_BYTES:
        raise InputError(f"{path}: is larger than {LARGEST_BYTES // 10**9} GB; split it or thin it")
    try:
        with path.open("rb") as stream:
            start = stream.read(1 << 20)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if start.startswith((b"\xd0\xcf\x11\xe0", b"PK\x03\x04")):
        with open_workbook(path, LARGEST_BYTES) as tabs:
            yield _workbook_sheets(path, tabs, layout.sheet)
    else:
        yield _text_sheets(path, layout.encoding or _encoding(path, start, layout), layout)


def _encoding(path: Path, start: bytes, layout: Layout) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for offset, name in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset:200:2].count(0) > len(start[:200]) / 4 > start[1 - offset : 200 : 2].count(0) * 4:
            return name
    opening = start.rstrip(b"\0")[:1000]
    if sum(byte < 9 for byte in opening) > len(opening) / 25:
        raise InputError(f"{path}: is not a table; give a CSV, TSV, xlsx, xls or ods file")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Code pages differ only in letters, so the right one is that which spells the names asked for.
        names = [*layout.time, *(column.column for column in layout.columns.values()), *layout.where]
        words = [str(word).casefold() for word in (*names, *chain(*layout.where.values()))]
        texts = {page: start.decode(page, errors="replace").casefold() for page in _CODE_PAGES}
        return max(texts, key=lambda page: sum(word in texts[page] for word in words))
    return "utf-8"


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding, errors="replace") as stream:
        try:
            for number, line in enumerate(iter(partial(stream.readline, LONGEST_LINE + 1), ""), start=1):
                if len(line) > LONGEST_LINE:
                    raise InputError(f"{path}:{number}: is longer than {LONGEST_LINE:,} characters")
                yield line.strip("\ufeff\x1a\0")
        except UnicodeError as error:
            raise InputError(f"{path}: is not in {encoding} ({error}); change `encoding` in [data]") from None


def _blocks(path: Path, encoding: str, first: int) -> Iterator[str]:
    with path.open(encoding=encoding, errors="replace") as stream:
        for _ in range(first - 1):
            stream.readline()
        while text := stream.read(_BLOCK):
            yield text + stream.readline()


def _text_sheets(path: Path, encoding: str, layout: Layout) -> list[Sheet]:
    first = _section_start(path, encoding, layout.sheet) if layout.sheet else 0
    lines, size = [], 0
    for number, line in enumerate(islice(_lines(path, encoding), first, first + LONGEST_PREAMBLE), first + 1):
        lines.append((number, line))
        if (size := size + len(line)) > _LARGEST_PREAMBLE:
            break

    def head(separator: str) -> Iterator[Row]:
        return ((number, next(_split([line.rstrip("\n")], separator), [])) for number, line in lines)

    text = "".join(line for _, line in lines)
    rows, blocks = partial(_text_rows, path, encoding), partial(_blocks, path, encoding)
    return [
        Sheet("", separator, partial(head, separator), partial(rows, separator), blocks=blocks)
        for separator in layout.separator or SEPARATORS
        if separator in text
    ]


def _section_start(path: Path, encoding: str, wanted: str) -> int:
    names = []
    for number, line in enumerate(_lines(path, encoding), start=1):
        if name := section_name([line.strip('"\n' + SEPARATORS)]):
            if name.casefold() == wanted.strip("[]").casefold():
                return number
            names.append(name)
    if names:
        raise InputError(f'{path}: has no section "{wanted}"; {suggest(wanted, names)}')
    return 0


def section_name(cells: Sequence[str]) -> str | None:
    """The name in a row that holds nothing but `[name]`."""
    text = cells[0].strip() if cells and not any(cells[1:]) else ""
    return text[1:-1] if text.startswith("[") and text.endswith("]") else None


def _split(lines: Any, separator: str) -> Any:
    if separator == " ":
        return ([quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _text_rows(path: Path, encoding: str, separator: str, first: int) -> Iterator[Row]:
    reader = _split(islice(_lines(path, encoding), first - 1, None), separator)
    if separator == " ":
        yield from enumerate(reader, first)
        return
    # A quoted note may span lines, but a stray quote must not swallow the rows after it.
    swallowed = re.compile(rf"\n[\d .:/T+,-]*\d{re.escape(separator)}")
    unclosed = 'a quote (") is opened and not closed; remove it'
    number = first
    try:
        for cells in reader:
            following = first + reader.line_num
            if following > number + 1 and any(map(swallowed.search, cells)):
                raise InputError(f"{path}:{number}: {unclosed}")
            yield number, cells
            number = following
    except csv.Error:
        raise InputError(f"{path}:{number}: {unclosed}") from None


def _workbook_sheets(path: Path, tabs: list[Tab], wanted: str | None) -> list[Sheet]:
    def head(tab: Tab) -> Iterator[Row]:
        return islice(tab.rows(1), LONGEST_PREAMBLE)

    chosen = [tab for tab in tabs if not wanted or tab.name.strip().casefold() == wanted.casefold()]
    if wanted and not chosen:
        raise InputError(f'{path}: has no sheet "{wanted}"; {suggest(wanted, [tab.name for tab in tabs])}')
    chosen = [tab for tab in chosen if tab.visible] or chosen
    return [Sheet(tab.name, None, partial(head, tab), tab.rows, tab.hides_percent) for tab in chosen]
