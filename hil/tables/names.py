"""A column's name, and the unit that it may hold, in brackets or not."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache

_BRACKETED = re.compile(r"(.*?)\s*[\[(]([^\[]*)[\])]")
_WITHIN = re.compile(r"(.*?)\s*[\[(]([^\[(]*)[\])](.*)")
_BREAK = re.compile(r"(?:[\s,;_]+in)?[\s,;:_./]+")
_RAISED = str.maketrans({"\N{MINUS SIGN}": "-", "\N{GREEK SMALL LETTER MU}": "u", "^": None})
_DRY = re.compile(r"(?<=g)[ _]?(?:cdw|dcw|dw|cdm)", re.IGNORECASE)

# Only what a lab would write. To pint, the ends of `S_in` and `Pump A` are inches and amperes.
_AMOUNTS = {f"{p}{u}".lower(): f"{p}{u}" for p in ("", "m", "u", "n") for u in ("g", "mol", "L")}
_AMOUNTS |= {"kg": "kg", "dl": "dL", "m3": "m^3", "mm3": "mm^3", "cm3": "cm^3", "dm3": "dm^3"}
_PERIODS = {"s": "s", "sec": "s", "min": "min", "h": "h", "hr": "h", "hour": "h", "d": "d", "day": "d"}
_ALONE = {"mM": "mM", "uM": "uM", "nM": "nM", "%": "%", "ppm": "ppm", "rpm": "rpm", "percent": "%"}
_WORDS = _AMOUNTS | _PERIODS


def _either(words: Collection[str]) -> str:
    return "|".join(sorted(words, key=len, reverse=True))


_DIVISOR = rf"(?:[\s_.*·/]|per)*({_either(_WORDS)})(?:[-.]1)?"
_COMPOUND = re.compile(
    rf"({_either(_AMOUNTS)}|1?(?=[\s_.]*(?:/|per))|(?=[a-z]+-1$))(?:{_DIVISOR})?(?:{_DIVISOR})?"
)


def fold(name: str) -> str:
    """A name without what people vary: case, spaces and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def lab_unit(text: str) -> str | None:
    """`mg.L`, `ml_per_h`, `gDW l-1` and their like as `mg/L`, `mL/h` and `g/L`. None for anything else."""
    text = _DRY.sub("", unicodedata.normalize("NFKC", text[:40]).translate(_RAISED)).strip(" .")
    if text in _ALONE:
        return _ALONE[text]
    match = _COMPOUND.fullmatch(text.lower())
    if match is None or not any(match.groups()):
        return None
    return "/".join([_AMOUNTS.get(match[1], "1"), *(_WORDS[word] for word in match.groups()[1:] if word)])


@lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """`Biomass [g/L]`, `Feed, ml/h` or `biomass_mg.L` as its name and its unit."""
    name = name[:200]
    if name.endswith((")", "]")) and (match := _BRACKETED.fullmatch(name)):
        return match[1], match[2].strip()
    if (match := _WITHIN.fullmatch(name)) and (unit := lab_unit(match[2])) and len(unit) > 1:
        return match[1] + match[3], unit
    for gap in _BREAK.finditer(name, 1):
        rest = name[gap.end() :]
        unit = lab_unit(rest)
        # One letter, or a few in a row as in `pump_ms` and `lag`, is as likely to be part of the name.
        if unit and ("," in gap[0] or not rest.isalpha() or _is_plainly(unit, rest)):
            return name[: gap.start()], unit
        if "," in gap[0] and re.fullmatch(r"[^\s,]+/[^\s,]+", rest):
            return name[: gap.start()], rest
    return name, ""


def _is_plainly(unit: str, letters: str) -> bool:
    return len(letters) > 1 and ("/" not in unit or unit.endswith("/L") or "per" in letters)


def possible_unit(name: str) -> str | None:
    """The end of a name such as `Volume_L`, which counts as a unit only where one of its kind is wanted."""
    return lab_unit(_BREAK.split(name)[-1]) if _BREAK.search(name) else None


def matches(names: Sequence[str], wanted: str, others: Collection[str] = ()) -> list[int]:
    """The columns that best answer to a name. One that is exactly another symbol's never does."""
    if wanted in names:
        return [index for index, name in enumerate(names) if name == wanted]
    bare = [name if name in others else split_unit(name)[0] for name in names]
    free = [index for index, name in enumerate(bare) if name == wanted or name not in others]
    folded = fold(wanted)
    return (
        [index for index in free if bare[index] == wanted]
        or [index for index in free if fold(names[index]) == folded]
        or [index for index in free if fold(bare[index]) == folded]
    )
