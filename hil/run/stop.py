"""`hil stop`: latch the stop, see that the controller heeds it, and do its job if it cannot."""

import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress

from hil.control import states
from hil.errors import HilError
from hil.record.directory import RunDirectory

BRAKE_FILE = "braking"
_BRAKE_PATIENCE_S = 1.0
_PATIENCE_S = 20.0


def stop_run(run: RunDirectory, cause: str = "stopped by the operator") -> list[str]:
    """Returns what to tell the operator. Raises HilError if a pump may still be running."""
    lines = ["All pumps are stopped."]
    try:
        if run.stop_cause() is None:
            run.latch_stop(cause)
    except PermissionError:
        raise
    except OSError as error:
        lines.append(
            f"The stop could not be latched ({error.strerror}); do not let the run resume by itself."
        )
        end_controller(run, kill=False)
    if not _await_answer(run):
        end_controller(run, kill=True)
        lines.append("The controller did not answer, so it was killed.")
    if not has_ended(run) or _unstopped(run):
        await_exit(run)
        make_safe(run)
    await_exit(run, 0.3)  # as a rule it is gone by then, and what is done next finds the log complete
    return lines


def make_safe(run: RunDirectory) -> None:
    """Stop the pumps of a run without a controller, unless it saw to that itself."""
    if pumps_may_run(run) and (failures := stop_pumps_directly(run)):
        raise HilError("\n".join(unstopped_message(pump, why) for pump, why in failures.items()))


def pumps_may_run(run: RunDirectory) -> bool:
    """An emulator's pumps end with its controller."""
    return not run.manifest()["options"]["emulate"] and (not has_ended(run) or _unstopped(run))


def unstopped_message(pump: str, why: str) -> str:
    return f"{pump} MAY STILL BE RUNNING; switch it off by hand ({why})"


def has_ended(run: RunDirectory) -> bool:
    """By the controller's own word."""
    return states.has_ended(run.written_status()["state"])


def _unstopped(run: RunDirectory) -> bool:
    return any(a["active"] and a["key"].startswith("unstopped:") for a in run.written_status()["alarms"])


def _await_answer(run: RunDirectory) -> bool:
    """False if the controller lives but does not heed the stop."""
    began = time.monotonic()
    while run.is_alive() and not has_ended(run):
        waited_s = time.monotonic() - began
        # Its brake answers at once, even when the rest of it is busy for a while.
        heard = (run.path / BRAKE_FILE).exists() or run.written_status()["state"] == "idle"
        if waited_s > (_PATIENCE_S if heard else _BRAKE_PATIENCE_S):
            return False
        time.sleep(0.01)
    return True


def end_controller(run: RunDirectory, *, kill: bool) -> None:
    import psutil

    with suppress(psutil.Error, OSError):
        process = psutil.Process(run.written_status()["pid"])
        # The number may have gone to another process, or be one of another PC that shares the folder.
        if any(run.lock_file.samefile(file.path) for file in process.open_files()):
            (process.kill if kill else process.terminate)()


def await_exit(run: RunDirectory, patience_s: float = _PATIENCE_S) -> None:
    deadline = time.monotonic() + patience_s
    while run.is_alive() and time.monotonic() < deadline:
        time.sleep(0.01)


def stop_pumps_directly(run: RunDirectory, ports: Mapping[str, str] | None = None) -> dict[str, str]:
    """Open the ports in place of a dead controller. Needs neither the log nor the experiment file."""
    from hil.control.wiring import stop_pumps, wire
    from hil.record import lock

    wiring = run.manifest()["wiring"]
    for bus in wiring["buses"].keys() & (ports or {}):
        wiring["buses"][bus]["port"] = (ports or {})[bus]
    with ExitStack() as turn:
        with suppress(OSError, HilError):  # the guard may be at it too, but no lock is worth a flood
            turn.enter_context(lock.hold(run.path / "pumps.lock", _PATIENCE_S))
        wired = wire(wiring)
        try:
            began_utc, failures = time.time(), stop_pumps(wired.pumps)
        finally:
            wired.close()
        with suppress(OSError):
            run.note_halted(dict.fromkeys(wired.pumps.keys() - failures.keys(), began_utc))
    return failures
