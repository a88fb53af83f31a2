"""`hil check`: what the experiment will do, what it cannot guard against, and whether the bench answers."""

from collections.abc import Callable, Iterable, Iterator

from rich.console import Console
from rich.table import Table
from rich.text import Text

from hil.commission.access import Trace, bench_client
from hil.commission.inspection import inspect_bench
from hil.commission.loop_remarks import loop_remarks
from hil.commission.model_remarks import model_remarks
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.experiment.wiring import check_ports
from hil.text import printable, volume

Remark = tuple[bool, str]  # whether all is well, and the words


def check_experiment(
    experiment: Experiment,
    ports: dict[str, str],
    emulate: bool,
    console: Console,
    show_profile: Callable[[Experiment, Console], None],
    trace: Trace | None = None,
) -> None:
    check_ports(experiment, ports)
    console.print(Text(printable(f"{experiment.name}: the file has no mistakes."), style="bold"))
    if experiment.model:
        _show(console, "Model", model_remarks(experiment, experiment.model))
    if experiment.file.pumps:
        console.print(Text("\nProfile", style="bold"))
        show_profile(experiment, console)
        _show(console, "Safety", _safety_remarks(experiment))
    if remarks := list(loop_remarks(experiment)):
        _show(console, "Pumps, outputs and loops", remarks)
    console.print(Text("\nEmulated bench" if emulate else "\nBench", style="bold"))
    if emulate:
        from hil.emulation.signals import invented_sensors

        if invented := invented_sensors(experiment):
            cause = "the emulator can only invent a constant, which no pump or output moves"
            console.print(Text(printable(f"For {', '.join(invented)}, {cause}.")))
    with bench_client(experiment, emulate=emulate, trace=trace) as bench:
        if not inspect_bench(experiment, {} if emulate else ports, console, bench):
            cure = "mend the faults above" + (
                "" if emulate else ", or add --emulate to check without hardware"
            )
            raise InputError(f"{experiment.path}: the bench is not ready; {cure}")


def _show(console: Console, heading: str, remarks: Iterable[Remark]) -> None:
    table = Table(box=None, show_header=False, pad_edge=False)
    for is_well, words in remarks:
        table.add_row(Text("ok", "green") if is_well else Text("note", "yellow"), Text(printable(words)))
    console.print(Text(f"\n{heading}", style="bold"), table)


def _safety_remarks(experiment: Experiment) -> Iterator[Remark]:
    file = experiment.file
    assert file.vessel is not None
    yield True, f"the volume is kept from {volume(file.vessel.lowest_ml)} to {volume(file.vessel.highest_ml)}"
    weighed = {name for name, bottle in file.bottles.items() if bottle.sensor}
    if file.vessel.sensor:
        yield True, f"{file.vessel.sensor} watches the vessel, so feed stops if the harvest line blocks"
    elif weighed.issuperset(experiment.harvest_pumps) and experiment.harvest_pumps:
        yield True, "the waste is weighed, so a blocked harvest line shows, one `weigh_over` late"
    elif experiment.harvest_pumps:
        cure = "give the vessel a balance or level sensor, and an overflow tube"
        yield False, f"hil cannot see a blocked harvest line, and the vessel would overflow; {cure}"
    for pump in experiment.feed_pumps:
        if pump not in file.bottles:
            yield False, f"{pump} has no entry under [bottles], so nothing forecasts when its medium runs out"
        elif pump not in weighed:
            yield False, f"the bottle of {pump} is not weighed, so worn tubing goes unseen"
    if not (file.notify or file.mqtt):
        yield False, "alarms show only in the monitor; add [notify] to have them sent to you"
