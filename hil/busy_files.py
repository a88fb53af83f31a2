"""Files that another process has open. Windows refuses to replace or remove those, and to open one that is
being replaced. Virus scanners and indexers open every new file for a moment."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_PAUSE_S = 0.005


def when_free(action: Callable[[], T], patience_s: float = 2.0) -> T:
    """Try again for as long as it is refused, and then raise the PermissionError."""
    give_up = time.monotonic() + patience_s
    while True:
        try:
            return action()
        except PermissionError:
            if time.monotonic() > give_up:
                raise
            time.sleep(_PAUSE_S)
