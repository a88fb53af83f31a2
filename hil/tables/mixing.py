"""Notices when the rows of one table come from several cultures or channels."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from hil.tables.names import fold
from hil.tables.numbers import Floats, is_missing, parse_number

_VESSEL = re.compile(
    r"(\w*reactor|vessel|fermente?[eo]r|flask|chemostat)(unit|id|name|no\.?|nr\.?|number|#)?"
)
# These also name things that change as one culture goes on, such as a place in an autosampler.
_PERHAPS = re.compile(r"(unit|vial|well|channel|culture|strain|position|tank)(id|name|no\.?|nr\.?|number|#)?")
_MOST_LABELS = 400


def may_name_cultures(name: str) -> bool:
    return bool(_VESSEL.fullmatch(fold(name)) or _PERHAPS.fullmatch(fold(name)))


def mixing_columns(
    names: Sequence[str], cells: Mapping[int, Sequence[str]], times: Floats, values: Sequence[Floats]
) -> dict[int, list[str]]:
    """The columns that tell the cultures apart, each with its labels. `cells` has their first rows or all."""
    found = {}
    measured = [np.flatnonzero(~np.isnan(column)) for column in values] if cells else []
    for index, column in cells.items():
        labels = [cell for cell in dict.fromkeys(column) if not is_missing(cell)]
        if not 2 <= len(labels) <= _MOST_LABELS or any(map(_is_a_measurement, labels)):
            continue
        name = fold(names[index]) if index < len(names) else ""
        numbers = {label: number for number, label in enumerate(labels)}
        codes = np.array([numbers.get(cell, -1) for cell in column])
        for rows, signal in zip(measured, values, strict=True):
            rows = rows[rows < len(codes)]
            rows = rows[codes[rows] >= 0]
            rows = rows[np.argsort(times[rows], kind="stable")]
            if _tells_apart(name, codes[rows], signal[rows]):
                found[index] = labels
    return found


def _is_a_measurement(cell: str) -> bool:
    number = parse_number(cell)
    return number is not None and not number[0].is_integer()


def _tells_apart(name: str, codes: Floats, values: Floats) -> bool:
    """By its name, or since the values zigzag in step with it."""
    count, switches = len(np.unique(codes)), np.diff(codes) != 0
    if count < 2 or _VESSEL.fullmatch(name):
        return count >= 2
    if len(codes) < 2 * count or switches.sum() < 2 * count - 1:
        return False  # its labels follow one another, as phases do
    if _PERHAPS.fullmatch(name):
        return True
    if not all(values[codes == code].any() for code in np.unique(codes)):
        return False  # it says when a pump is off
    order = np.argsort(codes, kind="stable")
    within = [abs(values[b] - values[a]) for a, b in pairwise(order) if codes[a] == codes[b]]
    across = np.abs(np.diff(values))[switches]
    return bool(switches.mean() >= 0.2 and np.median(across) > 4 * np.mean(within) > 0)
