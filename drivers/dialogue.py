"""Commands and replies in lines of text."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

from drivers import text
from drivers.bus import Request
from drivers.link import Link


@dataclass(frozen=True)
class Dialogue:
    """`ending` follows each command. A line that matches the pattern `refusal` is the device's no.

    Give a `sender` only if every answer's pattern holds the device's own address.
    """

    link: Link
    ending: str = "\r"
    refusal: str | None = None
    sender: Hashable = None

    def ask(self, command: str, answer: str, *, work_s: float = 0.0) -> re.Match[str]:
        """Send what is safe to repeat, and return the first line that matches the pattern `answer`."""
        return self.link.ask(self._request(command, answer, work_s))

    def once(self, command: str, answer: str, *, work_s: float = 0.0) -> re.Match[str]:
        """The same, for a command that must never be sent twice."""
        return self.link.once(self._request(command, answer, work_s))

    def _request(self, command: str, answer: str, work_s: float) -> Request[re.Match[str]]:
        parse = partial(text.find_line, answer, self.refusal)
        return Request((command + self.ending).encode(), parse, self.sender, work_s=work_s)
