"""An earlier name of `hil.control.loops.law`, which programs import."""

from hil.control.loops.law import BlindError, Law, Memory, Question

__all__ = ["BlindError", "Law", "Memory", "Question"]
