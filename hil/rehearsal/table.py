"""Rehearses every accident on all cores, and lays out what came of each."""

from collections.abc import Sequence
from concurrent.futures import as_completed

from rich import box
from rich.console import Console, Group
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from hil.analysis.evaluation.pool import open_pool
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.rehearsal.accidents import Accident, accidents
from hil.rehearsal.circumstances import OF_THE_LINE, OF_THE_MOTOR
from hil.rehearsal.evidence import scratch
from hil.rehearsal.outcome import Course, Outcome, outcome
from hil.rehearsal.period import Period, lead_up
from hil.text import duration, printable

_OF_A_PUMP = OF_THE_LINE + OF_THE_MOTOR


def rehearse(experiment: Experiment, at_s: float | None, length_s: float | None, jobs: int | None) -> Group:
    errors = Console(stderr=True)
    with scratch() as folder, Progress(console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task("Running up to the accidents", total=None)
        period = lead_up(experiment, folder / "lead-in", at_s, length_s)
        undisturbed = Course.of(evidence := period.play())
        length_s = undisturbed.end_s - period.at_s
        if length_s <= 0:
            raise InputError(
                f"{experiment.path}: its run is too short to rehearse; give it ten cycles or more"
            )
        chosen = accidents(experiment, length_s)
        bar.update(task, description=f"Rehearsing {len(chosen)} accidents", total=len(chosen))
        with open_pool(jobs, None, len(chosen)) as pool:
            if pool:
                futures = [pool.submit(_try, period, each, undisturbed) for each in chosen]
                for _ in as_completed(futures):
                    bar.advance(task)
                outcomes = [future.result() for future in futures]
            else:
                outcomes = [_try(period, each, undisturbed) for each in bar.track(chosen, task_id=task)]
    labels = [status["profile"]["label"] for frame, status in evidence.cycles if frame.time_s <= period.at_s]
    step = f', in the step "{labels[-1]}"' if labels and labels[-1] else ""
    heading = (
        f"Each accident strikes at {_roughly(period.at_s)}{step}, and is followed for {_roughly(length_s)}."
    )
    usual = dict.fromkeys(each.message for each in undisturbed.alarms)
    lines = [f"{experiment.name}. {heading}", *(f"Without any accident: {each}" for each in usual)]
    return Group(
        *(Text(printable(line)) for line in lines),
        *_lay_out(list(zip(chosen, outcomes, strict=True)), undisturbed.idle_pumps),
    )


def _try(period: Period, accident: Accident, undisturbed: Course) -> Outcome:
    return outcome(Course.of(period.play(accident)), undisturbed, period.at_s)


def _after(seconds: float) -> str:
    return "at once" if seconds < 5 else f"after {_roughly(seconds)}"


def _roughly(seconds: float) -> str:
    number, unit = duration(seconds).split()
    return f"{float(number):.0f} {unit}" if unit in ("s", "min") else f"{float(number):.3g} {unit}"


def _lay_out(rows: Sequence[tuple[Accident, Outcome]], idle_pumps: Sequence[str]) -> list[Table | Text]:
    table = Table("Accident", "Culture and volume", "Alarm", box=box.SIMPLE_HEAD, pad_edge=False)
    table.columns[2].no_wrap = True
    remedies: dict[str, int] = {}
    for accident, result in rows:
        is_silent = bool(result.effects) and result.alarm_after_s is None
        alarm = "none" if result.alarm_after_s is None else _after(result.alarm_after_s)
        if is_silent or result.passes_limit:
            number = remedies.setdefault(accident.remedy, len(remedies) + 1)
            alarm = f"{alarm.upper() if is_silent else alarm} [{number}]"
        is_untried = accident.entry.get("fault") in _OF_A_PUMP and accident.entry["target"] in idle_pumps
        effects = ", ".join(result.effects) or ("not used in this period" if is_untried else "no change")
        cells = (accident.name, effects, alarm)
        style = "bold red" if result.passes_limit else "yellow" if is_silent else ""
        table.add_row(*(Text(printable(cell)) for cell in cells), style=style)
    notes = Table.grid(padding=(0, 1))
    for remedy, number in remedies.items():
        notes.add_row(Text(f"[{number}]"), Text(printable(remedy)))
    silent = sum(bool(result.effects) and result.alarm_after_s is None for _, result in rows)
    passing = sum(result.passes_limit for _, result in rows)
    verdict = f"Of {len(rows)} accidents, {silent} did harm with no alarm, and {passing} passed a limit."
    verdict += " An alarm may be yet to come: a longer --for would show it." * bool(silent)
    return [table, notes, Text(verdict)]
