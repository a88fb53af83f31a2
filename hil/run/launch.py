"""Starts a controller as a process of its own, which outlives the terminal."""

import subprocess
import tempfile
import time
from contextlib import suppress

from hil.errors import HilError, InputError
from hil.processes import spawn
from hil.record.directory import RunDirectory

# Never collected, since nobody is to wait for them.
_controllers: list["subprocess.Popen[bytes]"] = []


def run_detached(run: RunDirectory, arguments: list[str]) -> None:
    """Run `hil ARGUMENTS --no-ui`, and return once it is under way. Its early errors become ours."""
    with tempfile.TemporaryFile() as errors:
        nothing = subprocess.DEVNULL
        process = spawn("hil", *arguments, "--no-ui", stdin=nothing, stdout=nothing, stderr=errors)
        _controllers.append(process)
        try:
            while process.poll() is None and not _is_under_way(run, process):
                time.sleep(0.05)
        except KeyboardInterrupt:
            process.terminate()
            raise
        if process.returncode:
            errors.seek(0)
            text = errors.read().decode(errors="replace").strip() or "the controller ended at once"
            raise InputError(text) if process.returncode == 2 else HilError(text)


def resume_detached(run: RunDirectory) -> None:
    run_detached(run, ["resume", str(run.path.resolve())])


def _is_under_way(run: RunDirectory, process: "subprocess.Popen[bytes]") -> bool:
    import psutil

    with suppress(HilError, psutil.Error):
        status = run.written_status()
        # On Windows, a virtual environment's python.exe starts the real one as its child.
        ours = [process.pid, *(child.pid for child in psutil.Process(process.pid).children())]
        return status["pid"] in ours and status["state"] != "idle"
    return False
