"""Commands to a run, whether or not its controller is up. So there is a way on from every stop."""

import time
from contextlib import closing
from typing import Any, cast

from hil.errors import HilError
from hil.record import commands, lock, schema
from hil.record.directory import RunDirectory
from hil.record.status import Status


def command(run: RunDirectory, name: commands.Name, /, **arguments: Any) -> str:
    if name in commands.WITHOUT_A_CONTROLLER and not run.is_alive():
        try:
            with lock.hold(run.lock_file, patience_s=0.1):
                return _change_saved_state(run, name, arguments)
        except lock.RunBusyError:
            pass  # a controller has just started
    return commands.send(run, name, **arguments)


def _change_saved_state(run: RunDirectory, name: str, arguments: dict[str, Any]) -> str:
    from hil.control import checkpoint
    from hil.control.commands import carry_out
    from hil.control.setup import Setup
    from hil.control.status import status_of
    from hil.control.turn import Now
    from hil.record.journal import Journal

    schema.check(run.database)
    manifest, last = run.manifest(), run.written_status()
    with closing(Journal(run, durable=True)) as journal:
        if (saved := journal.checkpoint()) is None:
            raise HilError(f"{run.path}: has not had its first cycle; `hil resume` starts it")
        setup = Setup(run.experiment(), manifest["options"]["until_s"])
        state = checkpoint.load(setup, saved)
        state.mode = "stopped"
        at = Now(max(state.time_s, last["time_s"]), time.time())
        state = carry_out(setup, state, at, "rewind", journal.withdrawals()).state
        turn = carry_out(setup, state, at, name, arguments)
        journal.add(*turn.entries)
        journal.commit(
            {key: saved[key] for key in ("clock", "estimates")} | {"control": checkpoint.dump(turn.state)}
        )
        if journal.trouble:
            raise HilError(f"{run.path}: {journal.trouble}")
    now, merged = dict(status_of(setup, turn.state, manifest, state.time_s, {})), dict[str, Any](last)
    merged |= {
        key: now[key] for key in ("profile", "volume_ml", "volume_doubt_ml", "bottles", "alarms", "loops")
    }
    run.write_status(cast(Status, merged))
    return f"{turn.answer}; `hil resume` goes on with the run" if name != "acknowledge" else turn.answer
