"""Starts our own modules as processes that a Ctrl-C, a closed terminal or a lost login does not reach.

Platform-specific: a new session on POSIX; on Windows, a console of its own, outside the caller's job.
"""

import subprocess
import sys
from typing import Any


def spawn(module: str, *arguments: str, **streams: Any) -> "subprocess.Popen[bytes]":
    # -P keeps a lab's own folder named "drivers" from standing in for ours.
    command = [sys.executable, "-P", "-m", module, *arguments]
    if sys.platform == "win32":
        apart = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        try:  # an SSH server ends a login's whole job with its connection
            return subprocess.Popen(
                command, creationflags=apart | subprocess.CREATE_BREAKAWAY_FROM_JOB, **streams
            )
        except PermissionError:  # a job that lets nobody leave
            return subprocess.Popen(command, creationflags=apart, **streams)
    else:
        return subprocess.Popen(command, start_new_session=True, **streams)
