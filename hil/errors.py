"""The two ways a command fails without a traceback, and the cures that its message offers."""

import difflib
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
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


@contextmanager
def at_fault(place: str = "") -> Iterator[None]:
    """A ValueError in the block is the user's mistake, at this place if one is given."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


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
        raise HilError(missing_extra(module, extra)) from error


def missing_extra(module: str, extra: str) -> str:
    command = f"{_installer()} {_requirements(extra) or module}"
    return f"this needs {module}; run `{command}`, which is what hil[{extra}] adds"


def _installer() -> str:
    """The command that adds packages to this very Python, by whatever hil was installed with."""
    home, python = Path(sys.prefix), sys.executable
    if (home / "pipx_metadata.json").exists():
        return f"pipx inject {home.name}"
    if (home / "uv-receipt.toml").exists() or not importlib.util.find_spec("pip"):
        return f'uv pip install --python "{python}"'
    return f'"{python}" -m pip install' if " " in python else f"{python} -m pip install"


def _requirements(extra: str) -> str:
    """By their own names: a registry's package called hil would be someone else's."""
    from importlib.metadata import PackageNotFoundError, requires

    with suppress(PackageNotFoundError):
        lines = (line.replace("'", '"').partition(";") for line in requires("hil") or ())
        return " ".join(f'"{wanted.strip()}"' for wanted, _, when in lines if f'extra == "{extra}"' in when)
    return ""
