"""`hil stop`: latch the stop, have the bench make the outputs safe, and see that the controller ends."""

import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from hil.bench.messages import Revoke, Revoked
from hil.control import lifecycle
from hil.errors import HilError
from hil.record.directory import ALL_OFF, RunDirectory
from hil.text import printable, unstopped_message

if TYPE_CHECKING:
    import psutil

_SILENT_FOR_S = 2.5
_PATIENCE_S = 20.0
_KILL_TAKES_S = 5.0


def stop_run(
    run: RunDirectory, cause: str = "stopped by the operator", *, all_off: bool = False
) -> list[str]:
    """Returns what to tell the operator. Raises HilError if a pump may still be running."""
    lines = ["All pumps are stopped, and every other output is off." if all_off else "All pumps are stopped."]
    try:
        if run.stop_cause() is None:
            run.latch_stop(cause + ALL_OFF * all_off, synced=False)
    except PermissionError:
        raise
    except OSError as error:
        lines.append(
            f"The stop could not be latched ({error.strerror}); do not let the run resume by itself."
        )
        end_controller(run, kill=False)
    is_real = not run.manifest()["options"]["emulate"]
    answer = revoke(run, all_off=all_off) if is_real and (all_off or outputs_may_be_on(run)) else Revoked()
    failures = answer.failures
    if answer.taken:
        lines[0] = "This run is stopped."
        lines += [
            printable(f"{name} is left as it is, since {holder} has it now.")
            for name, holder in answer.taken.items()
        ]
    with suppress(OSError):
        run.latch_stop(run.stop_cause() or cause)
    if not _await_end(run, 0.5 if failures else _PATIENCE_S) and not failures:
        end_controller(run, kill=True)
        await_exit(run, _KILL_TAKES_S)
        if run.is_alive():
            survivor = (
                f"The controller (process {run.written_status()['pid']}) does not answer, and could not be "
                "killed; end it as the user who started it, on its own PC."
            )
            raise HilError("\n".join([*lines * is_real, survivor]))
        lines.append("The controller did not answer, so it was killed.")
    _raise_for(failures)
    await_exit(run, 0.3)  # as a rule it is gone by then, and what is done next finds the log complete
    if all_off and not run.is_alive():
        _note_all_off(run, answer)
    if not is_real:
        _raise_for({key: why for key, why in _unstopped(run).items() if has_ended(run)}, spelt=True)
    return lines


def _note_all_off(run: RunDirectory, answer: Revoked) -> None:
    status = run.written_status()
    for name, output in status.get("outputs", {}).items():
        output["value"], output["on"] = None, None if name in answer.taken else False
    with suppress(OSError):
        run.write_status(status)


def make_safe(run: RunDirectory) -> None:
    """For a run without a controller, unless that saw to it itself."""
    if outputs_may_be_on(run):
        _raise_for(revoke(run).failures)


def _raise_for(failures: Mapping[str, str], *, spelt: bool = False) -> None:
    if failures:
        raise HilError(
            "\n".join(why if spelt else unstopped_message(name, why) for name, why in failures.items())
        )


def outputs_may_be_on(run: RunDirectory) -> bool:
    """An emulator's end with its controller."""
    return not run.manifest()["options"]["emulate"] and (not has_ended(run) or bool(_unstopped(run)))


def has_ended(run: RunDirectory) -> bool:
    """By the controller's own word."""
    return lifecycle.has_ended(run.written_status()["state"])


def _unstopped(run: RunDirectory) -> dict[str, str]:
    alarms = run.written_status()["alarms"]
    return {a["key"]: a["message"] for a in alarms if a["active"] and a["key"].startswith("unstopped:")}


def revoke(run: RunDirectory, ports: Mapping[str, str] | None = None, *, all_off: bool = False) -> Revoked:
    """Makes the outputs safe. Needs neither the log nor the experiment file.

    The bench service does it. Only if there is none, or none that answers, are the ports opened from here.
    """
    from drivers.host import THIS_PC
    from hil.bench import channel
    from hil.bench.client import BenchClient, DirectChannel

    wiring = run.manifest()["wiring"]
    for bus in wiring["buses"].keys() & (ports or {}):
        wiring["buses"][bus]["port"] = (ports or {})[bus]
    order = Revoke(str(run.path.resolve()), wiring, all_off)

    def dial(deliver: Any) -> channel.Channel:
        with suppress(HilError, OSError):
            if connection := channel.find(deliver, _SILENT_FOR_S):
                return connection
        if run.is_alive():  # a controller is about to start a service, which will want the ports
            with suppress(HilError, OSError):
                return channel.dial(deliver)
        from hil.bench.service import Service

        own.append(Service(THIS_PC))
        return DirectChannel(own[-1], deliver)

    own: list[Any] = []
    for attempts_left in (2, 1, 0):
        try:
            with BenchClient(THIS_PC, dial) as bench:
                bench.connect(order)
                answer = bench.expect(Revoked)
            break
        except HilError:  # the service died as it was asked
            if not attempts_left:
                raise
    for service in own:
        service.close()
    return answer


def _await_end(run: RunDirectory, patience_s: float) -> bool:
    """False if the controller lives, but neither ends nor shows any sign of life."""
    began, last = time.monotonic(), (run.written_status()["updated_utc"], time.monotonic())
    while run.is_alive() and not has_ended(run):
        status, now = run.written_status(), time.monotonic()
        last = last if status["updated_utc"] == last[0] else (status["updated_utc"], now)
        if now - began > patience_s or (now - last[1] > _SILENT_FOR_S and status["state"] != "idle"):
            return False
        time.sleep(0.01)
    return True


def end_controller(run: RunDirectory, *, kill: bool) -> None:
    import psutil

    with suppress(psutil.Error, OSError):
        process = psutil.Process(run.written_status()["pid"])
        if _is_controller(process, run):
            (process.kill if kill else process.terminate)()


def _is_controller(process: "psutil.Process", run: RunDirectory) -> bool:
    """Its number may have gone to another process, or be one of another PC that shares the folder."""
    if sys.platform == "win32":  # where asking for a process's open files can hang for good
        is_local = not run.path.resolve().drive.startswith("\\\\")
        return is_local and run.is_alive() and process.create_time() <= run.written_status()["updated_utc"]
    else:  # noqa: RET505  (mypy follows the platform only through an else)
        locks = (file.path for file in process.open_files() if file.path.endswith(run.lock_file.name))
        return any(map(run.lock_file.samefile, locks))


def await_exit(run: RunDirectory, patience_s: float = _PATIENCE_S) -> None:
    deadline = time.monotonic() + patience_s
    while run.is_alive() and time.monotonic() < deadline:
        time.sleep(0.01)
