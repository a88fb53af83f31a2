"""The files that an experiment consists of, so that a run can keep a copy of each."""

import locale
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo

from hil.errors import InputError

EXAMPLES = Path(__file__).parent / "examples"
LARGEST_BYTES = 1_000_000
# Three accented letters in a row, a byte that cp1252 lacks, or a character of UTF-8 among other bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")


def shipped_examples() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in EXAMPLES.glob("*.toml")))


class Files:
    """Finds the files that an experiment names, and remembers which they were."""

    def __init__(self, folder: Path, copies: Mapping[str, Path] | None = None) -> None:
        self.folder = folder
        self.used: dict[str, Path] = dict(copies or {})

    def find(self, name: str) -> Path:
        path = self.used.get(name) or self.folder / Path(name).expanduser()
        if not path.is_file():
            raise ValueError(
                f'there is no file "{path}"; a path starts from the folder of the experiment file'
            )
        self.used[name] = path
        return path


def _find(path: Path, info: ValidationInfo) -> Path:
    assert isinstance(info.context, Files)
    return info.context.find(path.as_posix())


NamedFile = Annotated[Path, AfterValidator(_find)]


def read_text(path: Path) -> str:
    """A small text file, in any encoding that an editor may have saved it in."""
    try:
        with path.open("rb") as stream:
            data = stream.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > LARGEST_BYTES:
        raise InputError(f"{path}: is larger than {LARGEST_BYTES // 1_000_000} MB; is it the right file?")
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        text = data.decode("utf-16", errors="replace")
    elif 0 in data[:2]:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = _in_a_code_page(data, path)
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # it comes with text pasted from a web page
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _in_a_code_page(data: bytes, path: Path) -> str:
    """This PC's own, which Notepad calls ANSI, or else the Western one if the text looks like that."""
    with suppress(UnicodeDecodeError):
        if (own := locale.getencoding()).startswith("cp"):
            return data.decode(own)
    for number, line in enumerate(data.splitlines(), start=1):
        if _NOT_WESTERN.search(line.partition(b"#")[0]):
            raise InputError(
                f"{path}:{number}: there is no telling this text's encoding; save the file as UTF-8"
            )
    return data.decode("cp1252", errors="replace")
