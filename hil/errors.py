"""The two ways a command fails without a traceback."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class HilError(Exception):
    """Something went wrong that is not the input's fault."""

    exit_status = 1


class InputError(HilError):
    """Mistakes in what the user gave, each with its place, cause and cure."""

    exit_status = 2

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for a name that is not known: the nearest one, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    if near := difflib.get_close_matches(word.casefold(), by_folded, n=1):
        return f'did you mean "{by_folded[near[0]]}"?'
    return f"choose from {', '.join(by_folded.values())}" if by_folded else "there are none"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise HilError(f'this needs {module}; in the folder of hil, run: pip install ".[{extra}]"') from error
