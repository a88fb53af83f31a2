"""The lock that a run's controller holds. The system frees it however the controller ends.

Platform-specific: flock on POSIX, a byte-range lock on Windows. Asking needs no right to write.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hil.errors import HilError

if sys.platform == "win32":
    import ctypes
    import msvcrt

    _KERNEL = ctypes.WinDLL("kernel32", use_last_error=True)
    _AT_ONCE, _EXCLUSIVE = 1, 2

    def _take(descriptor: int, shared: bool) -> None:
        """`msvcrt.locking` has no shared lock, so one that only asks would pass for a controller."""
        handle, from_the_start = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor)), (ctypes.c_uint64 * 4)()
        if not _KERNEL.LockFileEx(handle, _AT_ONCE | (0 if shared else _EXCLUSIVE), 0, 1, 0, from_the_start):
            raise ctypes.WinError(ctypes.get_last_error())

else:
    import fcntl

    def _take(descriptor: int, shared: bool) -> None:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


class RunBusyError(HilError):
    """Another process holds the run."""


def is_held(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            _take(stream.fileno(), shared=True)
    except FileNotFoundError:
        return False
    except OSError:
        return True
    return False


@contextmanager
def hold(path: Path, patience_s: float = 0.5) -> Iterator[None]:
    """Hold the lock. A monitor that is only asking has it for an instant, hence the patience."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    deadline = time.monotonic() + patience_s
    try:
        while True:
            try:
                _take(descriptor, shared=False)
                break
            except OSError:
                if time.monotonic() > deadline:
                    raise RunBusyError(f"{path.parent}: a controller is already running this run") from None
                time.sleep(0.01)
        yield
    finally:
        os.close(descriptor)
