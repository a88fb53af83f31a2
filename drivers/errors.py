"""The ways an exchange fails, told apart by what each says about whether the device acted."""

import difflib
from collections.abc import Iterable

from drivers.interface import DeviceError

Problem = tuple[tuple[str | int, ...], str]


class SettingsError(ValueError):
    """Mistakes in the settings of a bus or a device. `problems` holds each key's path and a message."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(
            f"{'.'.join(map(str, path))}: {message}" if path else message for path, message in self.problems
        )


class NotSentError(DeviceError):
    """The request never left the PC."""


class PortBusyError(NotSentError):
    """Another program holds the port."""


class MissingExtraError(NotSentError):
    """This kind of port needs a package that is not installed."""

    def __init__(self, module: str, extra: str) -> None:
        super().__init__(f"this needs {module}, which hil[{extra}] adds")
        self.module, self.extra = module, extra


class NoReplyError(DeviceError):
    """The request left and nothing came back. The device may have acted on it."""


class ProtocolError(DeviceError):
    """What came back was no answer to the request. The device may have acted on it."""


class RefusalError(DeviceError):
    """The device answered that it will not do this."""


class WrongDeviceError(DeviceError):
    """Something answers, but not the instrument that belongs here."""


def nearest(word: str, known: Iterable[str]) -> str:
    """The cure for a misspelt name."""
    names = list(known)
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f'did you mean "{close[0]}"?' if close else f"choose from {', '.join(names)}"
