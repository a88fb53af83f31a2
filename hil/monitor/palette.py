"""The monitor's colours. Each meaning also has a word or a sign, so none depends on colour."""

from functools import cache

from rich.color import Color, blend_rgb

BACKGROUND = "#10141c"
SURFACE = "#1b2230"
RULE = "#3a4457"
MUTED = "#8993a6"
TEXT = "#dde3ee"
ACCENT = "#56b4e9"
EMULATED = "#c9a5f5"
MEASURED = "#6f7c94"
TRUTH = "#f2f2f2"
LAB = "#f0e442"
SET_POINT = "#f08fc0"
FLOW = "#4fd1a5"
OBSERVERS = (ACCENT, "#f5a742", FLOW, EMULATED, "#f4805a", "#b5d95a")
TONES = {"good": "#5fd38d", "quiet": MUTED, "info": MUTED, "warning": "#f5c044", "critical": "#ff6b6b"}


@cache
def tint(colour: str, strength: float) -> str:
    """A wash of a colour, on which lines stay legible even at a strength of 1."""
    behind, before = (Color.parse(name).get_truecolor() for name in (BACKGROUND, colour))
    return blend_rgb(behind, before, 0.25 * strength).hex


def chip(colour: str) -> str:
    """The style of a label that stands out with or without colour."""
    return f"bold reverse {colour}"
