"""`hil water-test`: the trials through the bench service, their verdict, and the file that keeps them."""

import datetime
import json
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from drivers import capture
from hil.bench.client import BenchClient
from hil.bench.messages import Attach, Tried, Try
from hil.commission.access import attach, bench_client, emulated_lab, part_of
from hil.commission.fits import new_path
from hil.commission.water.hands import EmulatedHands, Keyboard
from hil.commission.water.trials import Finding, Hands, WaterTest
from hil.errors import HilError, InputError, suggest
from hil.experiment.equipment import split_source
from hil.experiment.files import EXAMPLES
from hil.experiment.schema import Experiment
from hil.text import printable, unstopped_message

_PRIVATE = ("certificate", "username_env", "password_env")


class _Calls:
    """Makes each call in the service, and keeps it."""

    def __init__(self, bench: BenchClient, pump: str) -> None:
        self._bench, self._pump = bench, pump
        self.made: list[capture.Call] = []
        self._asked = 0

    def __call__(self, call: str, *arguments: float) -> capture.Call:
        self._asked += 1
        self._bench.send(Try(self._pump, call, list(arguments)))
        while len(self.made) < self._asked:  # Ctrl-C may have left one unheard
            if refusal := (tried := self._bench.expect(Tried)).refusal:
                self._asked -= 1
                raise HilError(refusal)
            self.made.append(tried.call)
        return self.made[-1]


def water_test(
    experiment: Experiment, name: str, ports: Mapping[str, str], rate_ml_min: float | None, *, emulate: bool
) -> None:
    """Raises HilError unless the pump can be trusted."""
    file = experiment.file
    if name not in file.pumps:
        raise InputError(f'there is no pump "{name}"; {suggest(name, file.pumps)}')
    device, channel = split_source(file.pumps[name].source)
    wiring = part_of(experiment, {} if emulate else ports, [device], [name])
    with ExitStack() as stack:
        hands: Hands = Keyboard(file.safety.density_g_ml)
        if emulate:
            lab = stack.enter_context(emulated_lab(experiment))
            bench = stack.enter_context(BenchClient(lab.pc, lab.dial))
            hands = EmulatedHands(lab.pc, experiment, name)
        else:
            bench = stack.enter_context(bench_client(experiment, emulate=False))
        attach(bench, experiment, Attach("hil water-test", wiring, passive=True))
        print(
            printable(f"{name} will pump water for about ten minutes. Fill its line first. Ctrl-C stops it.")
        )
        calls = _Calls(bench, name)
        findings = _try(WaterTest(calls, hands, bench.host, file.pumps[name].factor), rate_ml_min)
        unstopped = _leave_at_rest(calls)
    is_trusted = all(finding.verdict != "FAULT" for finding in findings) and not unstopped
    table = wiring["devices"][device]
    bus = {key: value for key, value in wiring["buses"][table["bus"]].items() if key not in _PRIVATE}
    kept = {"emulated": emulate, "trusted": is_trusted, "findings": [asdict(each) for each in findings]}
    kept |= {"driver": table["driver"], "settings": table["settings"], "bus": bus, "channel": channel}
    path = _store(experiment, name, kept | {"calls": calls.made})
    sending = "" if emulate else " Please send it to hil's maintainers; it becomes a test of the driver."
    print("", printable(f"Wrote {path}.{sending}"), sep="\n")
    if not is_trusted:
        verdict = f"Do not trust {name} with a culture: it did not pass."
        raise HilError(f"{verdict}\n{unstopped_message(name, unstopped)}" if unstopped else verdict)
    notes = ", with the notes above" if any(each.verdict == "note" for each in findings) else ""
    proof = "Its twin passed, which says nothing of the real pump" if emulate else f"{name} can be trusted"
    print(printable(f"{proof}{'' if emulate else notes}."))


def _try(test: WaterTest, rate_ml_min: float | None) -> list[Finding]:
    findings = []
    try:
        for finding in test.run(rate_ml_min):
            findings.append(finding)
            print(printable(f"{finding.verdict:<6} {finding.trial}: {finding.text}"))
    except (KeyboardInterrupt, EOFError):
        print("\nEnded early.")
        findings.append(Finding("FAULT", "the test", "it was ended early"))
    except HilError as error:
        if not findings:  # nothing has been tried, so there is nothing to keep
            raise
        print("", *map(printable, str(error).splitlines()), sep="\n")
        findings.append(Finding("FAULT", "the test", str(error)))
    return findings


def _leave_at_rest(calls: _Calls) -> str:
    """Why it may still be running, if it may."""
    try:
        error: str = calls("stop")["error"]
    except HilError as failure:
        error = str(failure)
    return error if any(each["call"] == "dose" for each in calls.made) else ""


def _store(experiment: Experiment, name: str, kept: dict[str, Any]) -> Path:
    now = datetime.datetime.now().astimezone().replace(microsecond=0)
    head = {"version": capture.VERSION, "hil": version("hil"), "date": now.isoformat()}
    folder = Path() if experiment.path.parent == EXAMPLES else experiment.path.parent
    path = new_path(folder, f"{name}-{now:%Y-%m-%d}", ".water.json")
    with path.open("x", encoding="utf-8") as stream:
        json.dump(head | kept, stream, indent=1)
    return path
