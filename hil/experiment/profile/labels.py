"""Steps and rates in a few words, for the monitor, the log and `hil check`."""

from hil.experiment.feedback import BoundsSection
from hil.experiment.profile.stages import Stage, Visit
from hil.experiment.schema import Experiment
from hil.experiment.steps import Pace, Step, UntilSection
from hil.text import duration, volume


def rate_in_words(experiment: Experiment, rate_per_s: float) -> str:
    return paces_in_words(experiment, Pace(rate_per_s, is_flow=False))


def paces_in_words(experiment: Experiment, *paces: Pace, between: str = " to ") -> str:
    scale, unit = (
        (3600, "mL/h") if paces[0].is_flow else (experiment.seconds_per_unit, f"/{experiment.time_unit}")
    )
    rounded = (float(f"{pace.per_s * scale:.4g}") for pace in paces)
    return f"{between.join(f'{value:g}' for value in rounded)} {unit}"


def limits_in_words(section: BoundsSection) -> str:
    sides = (("below", section.below), ("above", section.above))
    return " and ".join(
        f"{name} {side} {limit:g}" for side, limits in sides for name, limit in limits.items()
    )


def visit_in_words(experiment: Experiment, visit: Visit) -> str:
    rounds = ", ".join(f"{number} of {count}" for number, count in visit.rounds)
    return stage_in_words(experiment, visit.stage) + (f" (round {rounds})" if rounds else "")


def stage_in_words(experiment: Experiment, stage: Stage) -> str:
    step = stage.step
    words = [f"{step.name}:"] if step.name else []
    words.append(_kind(experiment, step))
    if step.pump:
        words.append(f"by {step.pump}")
    for symbol, ramp in step.inlet.items():
        words.append(f"at {symbol} {' to '.join(f'{end:g}' for end in dict.fromkeys(ramp))}")
    if not step.harvest:
        words.append("without harvest")
    ends = [f"for {duration(step.for_s)}"] if step.for_s else []
    ends += [f"for {step.volumes:g} volume{'s' * (step.volumes != 1)}"] if step.volumes else []
    ends += [f"until {condition_in_words(step.until)}"] if step.until else []
    return " ".join([*words, " or ".join(ends)]).rstrip()


def condition_in_words(until: UntilSection) -> str:
    if until.steady:
        return f"{' and '.join(until.steady)} {'are' if until.steady[1:] else 'is'} steady"
    sides = (("above", until.above), ("below", until.below))
    return f"{until.variable} is {' or '.join(f'{side} {v:g}' for side, v in sides if v is not None)}"


def _kind(experiment: Experiment, step: Step) -> str:
    if step.hold:
        return f"hold {paces_in_words(experiment, step.hold)}"
    if step.ramp:
        return f"ramp {paces_in_words(experiment, *step.ramp)}"
    if rise := step.exponential:
        growth = rate_in_words(experiment, rise.growth_per_s)
        return f"exponential from {paces_in_words(experiment, rise.start)} at {growth}"
    if sine := step.sine:
        swing = paces_in_words(experiment, sine.mean, sine.amplitude, between=" +- ")
        return f"sine {swing} every {duration(sine.period_s)}"
    if step.random:
        levels = sorted(step.random.levels, key=lambda level: level.per_s)
        return f"random steps of {paces_in_words(experiment, levels[0], levels[-1])}"
    if step.table:
        return f"table {step.table.file.name}"
    if step.turbidostat and step.turbidostat.between:
        low, high = step.turbidostat.between
        return f"turbidostat, {step.turbidostat.variable} from {low:g} to {high:g}"
    if section := step.morbidostat:
        return f"morbidostat, {section.drug} from {section.variable} {section.set_point:g}"
    if step.feedback:
        law = "turbidostat" if step.turbidostat else "PI" if step.pi else "MPC"
        return f"{law}, {step.feedback.variable} at {step.set_point:g}"
    return f"bolus of {volume(step.bolus_ml or 0.0)}"
