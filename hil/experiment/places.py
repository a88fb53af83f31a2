"""Where in a TOML text a key stands. The standard parser does not say."""

import re
from collections import Counter
from pathlib import Path

from hil.errors import InputError
from hil.section import Place, Problem

_HEADER = re.compile(r"\s*(\[\[?)([\w\"' .-]+)\]")
_KEY = re.compile(r"\s*([\w\"' .-]+?)\s*=")


def spell(place: Place) -> str:
    """`profile[2].hold`, counting from one as people do."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")


def line_of(text: str, place: Place) -> int | None:
    """The line of the key, or else of the nearest table around it."""
    lines: dict[Place, int] = {}
    entries: Counter[Place] = Counter()
    table: Place = ()
    for number, line in enumerate(text.split("\n"), start=1):
        if header := _HEADER.match(line):
            table = ()
            for part in _parts(header[2]):
                table = (*table, entries[table] - 1, part) if entries[table] else (*table, part)
            if header[1] == "[[":
                entries[table] += 1
                table = (*table, entries[table] - 1)
            lines.setdefault(table, number)
        elif key := _KEY.match(line):
            lines.setdefault((*table, *_parts(key[1])), number)
    return next((lines[place[:depth]] for depth in range(len(place), 0, -1) if place[:depth] in lines), None)


def _parts(dotted: str) -> list[str]:
    return [part.strip(" \"'") for part in dotted.split(".")]


def mistakes(path: Path, text: str, problems: list[Problem]) -> InputError:
    """One line for each, in the order of the file."""
    placed = sorted({(line_of(text, p.place) or 0, spell(p.place), p.message) for p in problems})
    return InputError(*(f"{path}{f':{n}' if n else ''}: {key}: {message}" for n, key, message in placed))
