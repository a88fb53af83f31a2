"""Bottles that run out, and pumps that do not give what they are asked."""

from collections.abc import Collection, Iterator, Mapping

from hil.control.alarms import Condition
from hil.control.interlocks.vessel import CLEAR_AT
from hil.control.volume.balance import VolumeBalance
from hil.control.volume.plumbing import Plumbing
from hil.control.volume.totaliser import Totaliser
from hil.text import duration, unstopped_message

_FORECAST_CLEARS_AT = 1.5
_SHORTFALL = 0.2


def bottle_conditions(
    plumbing: Plumbing,
    balance: VolumeBalance,
    least_ml: Mapping[str, float],
    needed: Collection[str],
    active: set[str],
) -> Iterator[Condition]:
    """A bottle holds back only its own pump, or the feed if that has `needed` the pump."""
    for name, bottle in balance.bottles.items():
        section, end = plumbing.bottles[name], "empty" if plumbing.signs[name] > 0 else "full"
        outputs = () if name in plumbing.feed_and_harvest else (name,)
        trip_ml, key = max(0.002 * section.volume_ml, least_ml[name]), f"forecast:{name}"
        if bottle.usable_ml(section) < trip_ml * (CLEAR_AT if f"bottle:{name}" in active else 1):
            message = f"the bottle of {name} is {end}; change it, and say so with `hil refill`"
            action = section.on_limit if name in needed else "warn"
            yield Condition(f"bottle:{name}", message, action, name in needed, outputs)
        elif name in needed or key in active:
            left_s = bottle.time_left_s(section)
            if left_s is not None and left_s < section.warn_before_s * (
                _FORECAST_CLEARS_AT if key in active else 1
            ):
                yield Condition(key, f"the bottle of {name} will be {end} in {duration(left_s)}")
        scale, key = bottle.scale, f"flow:{name}"
        # A dip tube rightly gives less for a while after each sample.
        if (
            scale
            and plumbing.has_dip_tube
            and name in plumbing.harvest
            and scale.off_in_a_row < 2
            and key not in active
        ):
            continue
        if scale and abs(scale.ratio - 1) > section.flow_tolerance * (0.5 if key in active else 1):
            cure = "look for worn tubing, a blocked line, a dry bottle or a balance that sticks"
            message = f"{name} gives {max(0, scale.ratio):.0%} of its commanded flow by weight; {cure}"
            yield Condition(key, message, section.on_flow_error, outputs=outputs)


def pump_conditions(pumps: Mapping[str, Totaliser], active: set[str]) -> Iterator[Condition]:
    for name, pump in pumps.items():
        if pump.shortfall > _SHORTFALL * (0.5 if f"delivery:{name}" in active else 1):
            message = f"{name} is not giving its doses; of the last that failed: {pump.trouble}"
            yield Condition(f"delivery:{name}", message, critical=True)


def unstopped_conditions(errors: Mapping[str, str]) -> Iterator[Condition]:
    for name, why in errors.items():
        yield Condition(f"unstopped:{name}", unstopped_message(name, why), critical=True)
