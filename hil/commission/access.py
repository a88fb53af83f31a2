"""How `check` and `calibrate` reach the devices: as clients of the bench service, beside any live runs."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from drivers.host import THIS_PC
from hil.bench import channel
from hil.bench.client import BenchClient
from hil.experiment.schema import Experiment
from hil.experiment.wiring import wiring


@contextmanager
def bench_client(experiment: Experiment, *, emulate: bool) -> Iterator[BenchClient]:
    with ExitStack() as stack:
        if emulate:
            from hil.emulation.lab import EmulatedLab
            from hil.emulation.rig import Rig

            lab = stack.enter_context(EmulatedLab(Rig(experiment, seed=0)))
            lab.pc.origin_s = 0.0
        yield stack.enter_context(
            BenchClient(lab.pc, lab.dial) if emulate else BenchClient(THIS_PC, channel.dial)
        )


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
