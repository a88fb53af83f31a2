"""Numbers, times and other people's words, made fit for a terminal."""

import re
import unicodedata

_LOOK_ALIKES = dict(zip("\u2800─╌│┤┬└╥░◆■●▲✖·", " --|+++v:o#o!X.", strict=True))


def printable(text: str) -> str:
    """Spell out control characters, so that a note or a device's reply cannot drive the terminal."""
    if text.isprintable():
        return text
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def look_alike(error: UnicodeError) -> tuple[str, int]:
    """A codec's error handler. Each piece of a chart that the encoding lacks stays one column wide."""
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_look_alike, error.object[error.start : error.end])), error.end


def _look_alike(character: str) -> str:
    if "\u2801" <= character <= "\u28ff":  # the dots of a curve
        return "*"
    return _LOOK_ALIKES.get(character) or ascii(character)[1:-1]


def duration(seconds: float) -> str:
    """`45 s`, `12.5 min`, `3.2 h` or `33.5 d`."""
    for unit, size, least in (("d", 86400, 2), ("h", 3600, 1.5), ("min", 60, 1.5)):
        if abs(seconds) >= size * least:
            return f"{round(seconds / size, 2):.4g} {unit}"
    return f"{round(seconds, 1):g} s"


def volume(millilitres: float) -> str:
    return f"{millilitres / 1000:.4g} L" if abs(millilitres) >= 1000 else f"{millilitres:.4g} mL"


def typeset(unit: str) -> str:
    """`umol/mm^3` as a journal would print it."""
    unit = re.sub(r"\bu(?=(mol|m|g|L|M)\b)", "µ", unit).replace("**", "^").replace("degC", "°C")
    return re.sub(r"\^([23])\b", lambda power: "²³"[int(power[1]) - 2], re.sub("^1/", "/", unit))


def unstopped_message(output: str, why: str) -> str:
    return f"{output} MAY STILL BE RUNNING; switch it off by hand ({why})"
