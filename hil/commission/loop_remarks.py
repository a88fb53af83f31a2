"""What `hil check` takes each pump, output and loop to be."""

import math
from collections.abc import Iterator

from hil.control.loops.regulator import Regulator
from hil.experiment.checks.loops import driver_of
from hil.experiment.levels import Output, SafeValue
from hil.experiment.profile.schedule import lay_out
from hil.experiment.schema import Experiment
from hil.experiment.wiring import outputs_of, sensor_units
from hil.text import duration, volume

_ROLES = {
    "feed": "gives medium, which counts towards the dilution rate",
    "harvest": "harvests, to hold the level",
    "additive": "gives an additive, which adds volume but no substrate",
    "sampler": "draws samples, and has no part in holding the level",
}
_HELD = "stays as it is"
_BASES = ("base", "naoh", "koh", "ammonia")
_SOUNDS_LIKE = {
    "additive": (*_BASES, "acid", "hcl", "antifoam", "foam", "iptg", "inducer"),
    "sampler": ("sampl",),
    "harvest": ("waste", "efflu", "outflow", "drain"),
}


def loop_remarks(experiment: Experiment) -> Iterator[tuple[bool, str]]:
    """Each with whether all is well."""
    file, outputs, units = experiment.file, outputs_of(experiment.file), sensor_units(experiment)
    dosed = {pump for action in file.actions for pump in action.dose}
    for pump, role in experiment.roles.items():
        likely = next(
            (r for r, words in _SOUNDS_LIKE.items() if any(w in pump.casefold() for w in words)), role
        )
        if likely != role and file.pumps[pump].role is None:
            yield False, f'{pump} {_ROLES[role]}; if that is not meant, give it role = "{likely}"'
        elif role in ("additive", "sampler") and not (pump in dosed or driver_of(experiment, pump)):
            yield False, f"{pump} {_ROLES[role]}; no loop or action uses it, so only `hil set` will"
        else:
            yield True, f"{pump} {_ROLES[role]}"
    for name, output in outputs.items():
        on_stop, on_loss = (_fate(output, value) for value in output.safe_values.values())
        ends = f"{on_stop} at a stop " + (f"and {on_loss} if" if on_loss != on_stop else "or if")
        dead = "its device switches it off" if output.is_timed else "nothing switches it off"
        is_meant = output.is_timed or on_loss == _HELD
        yield is_meant, f"{name} {ends} the controller dies; if the PC dies, {dead}"
    end_s = max((leg.start_s + leg.length_s for leg in lay_out(experiment)), default=math.inf)
    for number, action in enumerate(file.actions, start=1):
        label, first_s = action.label(number), action.at_s or action.every_s or 0.0
        if first_s >= end_s:
            yield False, f"{label} never happens, as the profile ends after {duration(end_s)} at the latest"
        for pump, dose_ml in action.dose.items():
            if file.vessel and dose_ml > file.vessel.volume_ml / 10:
                yield False, f"{label} has {pump} move {volume(dose_ml)}, more than a tenth of the vessel"
    for name, section in file.loops.items():
        if (section.variable or name) == "pH" and (
            any("acid" in each.casefold() for each in section.raise_with)
            or any(word in each.casefold() for each in section.lower_with for word in _BASES)
        ):
            yield False, f"the loop {name} seems to have raise_with and lower_with the wrong way round"
        yield True, Regulator(experiment, name, outputs, units.get(section.variable or name, "")).in_words()


def _fate(output: Output, value: SafeValue) -> str:
    return _HELD if value == "hold" else "goes off" if value == "off" else f"goes to {output.spell(value)}"
