"""What is raised when a model or an observer cannot be set up."""

import difflib
from collections.abc import Iterable


class _Problems(ValueError):
    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class ModelError(_Problems):
    """Mistakes in a model. `problems` has them all, each with its place, cause and cure."""


class ObserverError(_Problems):
    """An unknown method or setting, a bad value, or something the model lacks. See `problems`."""


class NumericalError(ArithmeticError):
    """An integration or an optimisation failed. Observers turn it into a status."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for an unknown name."""
    names = list(known)
    folded = [name.casefold() for name in names]
    for match in difflib.get_close_matches(word.casefold(), folded, n=1):
        return f'did you mean "{names[folded.index(match)]}"?'
    return f"choose from {', '.join(names)}" if names else "there are none"
