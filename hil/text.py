"""Numbers, times and other people's words, made fit for a terminal."""

import unicodedata


def printable(text: str) -> str:
    """Spell out control characters, so that a note or a device's reply cannot drive the terminal."""
    if text.isprintable():
        return text
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def duration(seconds: float) -> str:
    """`45 s`, `12.5 min`, `3.2 h` or `33.5 d`."""
    for unit, size, least in (("d", 86400, 2), ("h", 3600, 1.5), ("min", 60, 1.5)):
        if abs(seconds) >= size * least:
            return f"{round(seconds / size, 2):.4g} {unit}"
    return f"{round(seconds, 1):g} s"


def volume(millilitres: float) -> str:
    return f"{millilitres / 1000:.4g} L" if abs(millilitres) >= 1000 else f"{millilitres:.4g} mL"


def unstopped_message(output: str, why: str) -> str:
    return f"{output} MAY STILL BE RUNNING; switch it off by hand ({why})"
