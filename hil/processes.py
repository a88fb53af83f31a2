"""Starts our own modules as processes that a Ctrl-C or a closed terminal does not reach.

Platform-specific: a new session on POSIX, a detached process group on Windows.
"""

import subprocess
import sys
from typing import Any

if sys.platform == "win32":
    _APART: dict[str, Any] = {
        "creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
    }
else:
    _APART: dict[str, Any] = {"start_new_session": True}


def spawn(module: str, *arguments: str, **streams: Any) -> "subprocess.Popen[bytes]":
    # -P keeps a lab's own folder named "drivers" from standing in for ours.
    return subprocess.Popen([sys.executable, "-P", "-m", module, *arguments], **_APART, **streams)
