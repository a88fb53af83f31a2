"""Finding a model file, and reading it as text however it was saved."""

import codecs
import os
import tomllib
from pathlib import Path

from observers.errors import ModelError, suggest
from observers.model.definition import Model
from observers.model.schema import build_model

MAX_BYTES = 200_000
_SHIPPED = Path(__file__).parents[1] / "models"


def shipped_models() -> tuple[str, ...]:
    """The names that `load_model` knows."""
    return tuple(sorted(path.stem for path in _SHIPPED.glob("*.toml")))


def load_model(name_or_path: str | os.PathLike[str]) -> Model:
    """A shipped model or a model file. Raises ModelError with all of the file's mistakes."""
    shipped = isinstance(name_or_path, str) and name_or_path in shipped_models()
    path = _SHIPPED / f"{name_or_path}.toml" if shipped else Path(name_or_path)
    label = path.name if shipped else str(path)
    source = _decode(_read(path)).replace("\r\n", "\n").replace("\r", "\n")
    source = source.replace("\N{NO-BREAK SPACE}", " ")  # it comes with text pasted from a web page
    try:
        document = tomllib.loads(source)
    except tomllib.TOMLDecodeError as error:
        raise ModelError(f"{label}: not valid TOML: {error}; expressions and units go in quotes") from None
    except (RecursionError, ValueError):
        raise ModelError(f"{label}: not valid TOML: a value is too long or nested too deeply") from None
    try:
        return build_model(document, path.stem, source)
    except ModelError as error:
        raise ModelError(*(f"{label}: {problem}" for problem in error.problems)) from None


def _read(path: Path) -> bytes:
    try:
        if not path.is_file():
            cure = suggest(path.stem, shipped_models())
            raise ModelError(f"{path}: neither a file nor a shipped model; {cure}")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ModelError(f"{path}: over the limit of {MAX_BYTES // 1000} kB; is this a model file?")
    return data


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
