"""How `check` and `calibrate` reach the devices: as clients of the bench service, beside any live runs."""

import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from drivers.host import THIS_PC
from hil.bench import channel
from hil.bench.client import BenchClient
from hil.bench.messages import Attach
from hil.experiment.places import mistakes
from hil.experiment.schema import Experiment
from hil.experiment.wiring import wiring
from hil.record.trace import WireTrace
from hil.section import Problem

if TYPE_CHECKING:
    from hil.emulation.lab import EmulatedLab

Trace = Callable[[str, str], None]
"""Is given a bus's name and a line of its traffic."""

_TRACE_FILE = Path("wire.log")


@contextmanager
def tracing(is_wanted: bool) -> Iterator[Trace | None]:
    if not is_wanted:
        yield None
        return
    _TRACE_FILE.touch()
    try:
        with closing(WireTrace(_TRACE_FILE)) as trace:
            yield trace
    finally:
        print(f"The wire trace is in {_TRACE_FILE}", file=sys.stderr)


@contextmanager
def emulated_lab(experiment: Experiment) -> Iterator["EmulatedLab"]:
    from hil.emulation.lab import EmulatedLab
    from hil.emulation.rig import Rig

    with EmulatedLab(Rig(experiment, seed=0)) as lab:
        lab.pc.origin_s = 0.0
        yield lab


@contextmanager
def bench_client(
    experiment: Experiment, *, emulate: bool, trace: Trace | None = None
) -> Iterator[BenchClient]:
    if emulate:
        with emulated_lab(experiment) as lab, BenchClient(lab.pc, lab.dial, trace) as bench:
            yield bench
    else:
        with BenchClient(THIS_PC, channel.dial, trace) as bench:
            yield bench


def attach(bench: BenchClient, experiment: Experiment, terms: Attach) -> None:
    """Raises InputError, with its place in the file, for whatever clashes with a live run."""
    if problems := bench.attach(terms):
        raise mistakes(experiment.path, experiment.text, [Problem(tuple(at), why) for at, why in problems])


def part_of(
    experiment: Experiment, ports: Mapping[str, str], devices: Collection[str], pumps: Collection[str] = ()
) -> dict[str, Any]:
    """The wiring of these devices alone, with a claim on these pumps."""
    whole = wiring(experiment.file, ports)
    return {
        "buses": whole["buses"],
        "devices": {name: whole["devices"][name] | {"channels": []} for name in devices},
        "pumps": {name: whole["pumps"][name] for name in pumps},
    }
