"""`hil check`: what the experiment will do, what it cannot guard against, and whether the bench answers."""

from contextlib import ExitStack

from rich.console import Console
from rich.text import Text

from hil.bench.inspection import inspect_bench
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.start import check_ports
from hil.text import printable


def check_experiment(experiment: Experiment, ports: dict[str, str], emulate: bool, console: Console) -> None:
    check_ports(experiment, ports)
    console.print(Text(printable(f"{experiment.name}: the file has no mistakes."), style="bold"))
    with ExitStack() as stack:
        if emulate:
            from hil.emulation.rig import Rig

            ports = stack.enter_context(Rig(experiment, seed=0)).ports
        if not inspect_bench(experiment, ports, console):
            raise InputError(
                f"{experiment.path}: the bench is not ready; to check without hardware, add --emulate"
            )
