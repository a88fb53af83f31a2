"""`hil stop`: latch the stop, see that the controller heeds it, and do its job if it cannot."""

import json
import time
from contextlib import suppress

from hil.errors import HilError
from hil.record.directory import RunDirectory, write_atomically

_PATIENCE_S = 10.0
_STOPPED = "All pumps are stopped."


def stop_run(run: RunDirectory, cause: str = "stopped by the operator") -> list[str]:
    """Returns what to tell the operator. Raises HilError if a pump may still be running."""
    lines = []
    try:
        if run.stop_cause() is None:
            run.latch_stop(cause)
    except PermissionError:
        raise
    except OSError as error:
        lines.append(
            f"The stop could not be latched ({error.strerror}); do not let the run resume by itself."
        )
        _end_controller(run, kill=False)
    if run.is_alive() and _controller_stops_them(run):
        return [_STOPPED, *lines]
    if run.is_alive() and not _has_ended(run):
        lines.append("The controller did not answer, and was killed.")
        _end_controller(run, kill=True)
    _await_exit(run)
    if not run.manifest()["options"]["emulate"] and (failures := stop_pumps_directly(run)):
        raise HilError(
            "\n".join(
                f"{p} MAY STILL BE RUNNING; switch it off by hand ({why})" for p, why in failures.items()
            )
        )
    return [_STOPPED, *lines]


def _controller_stops_them(run: RunDirectory) -> bool:
    deadline = time.monotonic() + _PATIENCE_S
    while run.is_alive() and not _has_ended(run) and time.monotonic() < deadline:
        time.sleep(0.02)
    if not _has_ended(run):
        return False
    alarms = run.status()["alarms"]
    if unstopped := [a["message"] for a in alarms if a["key"].startswith("unstopped:") and a["active"]]:
        raise HilError("\n".join(unstopped))
    return True


def _has_ended(run: RunDirectory) -> bool:
    """By the controller's own word."""
    with suppress(HilError):
        return run.written_status()["state"] in ("stopped", "faulted")
    return False


def _end_controller(run: RunDirectory, *, kill: bool) -> None:
    import psutil

    with suppress(psutil.Error, HilError):
        process = psutil.Process(run.written_status()["pid"])
        # The number may have gone to another process, or be one of another PC that shares the folder.
        if any(run.lock_file.samefile(file.path) for file in process.open_files()):
            process.kill() if kill else process.terminate()


def _await_exit(run: RunDirectory) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while run.is_alive() and time.monotonic() < deadline:
        time.sleep(0.02)


def stop_pumps_directly(run: RunDirectory) -> dict[str, str]:
    """Open the ports in place of a dead controller. Needs neither the log nor the experiment file."""
    from hil.control.wiring import stop_pumps, wire
    from hil.record import lock

    with lock.hold(run.path / "pumps.lock", _PATIENCE_S):  # the guard may be at it too
        wired = wire(run.manifest()["wiring"])
        try:
            began_utc, failures = time.time(), stop_pumps(wired.pumps)
        finally:
            wired.close()
        halted = {pump: began_utc for pump in wired.pumps if pump not in failures} | halted_utc(run)
        with suppress(OSError):
            write_atomically(run.path / "halted.json", json.dumps(halted).encode(), durable=True)
    return failures


def halted_utc(run: RunDirectory) -> dict[str, float]:
    """When each pump was first stopped since the controller died."""
    try:
        return dict(json.loads((run.path / "halted.json").read_bytes()))
    except (OSError, ValueError):
        return {}
