"""What a pump's limits mean for an experiment, in words. No I/O."""

from collections.abc import Iterable

from drivers import Protection, PumpLimits
from hil.text import duration, volume


def describe_range(limits: PumpLimits, factor: float) -> str:
    rates = f"{limits.min_rate_ml_min * factor:.3g} to {limits.max_rate_ml_min * factor:.4g} mL/min"
    return f"{rates}, least dose {limits.least_dose_ml * factor:.3g} mL" if limits.least_dose_ml else rates


def describe_protection(limits: PumpLimits, peak_ml_s: float | None, cycle_s: float) -> str:
    """What happens if the PC dies while the pump gives `peak_ml_s`, which is None if it is not known."""
    if limits.protection == Protection.NONE:
        return "no protection: if the PC loses power, it runs until someone switches it off"
    lasts_s = cycle_s if limits.protection == Protection.FINITE_DOSE else limits.watchdog_s or cycle_s
    if limits.protection == Protection.WATCHDOG and limits.least_dose_ml:
        lasts_s = min(lasts_s, cycle_s)
    flow_ml_s = limits.max_rate_ml_min / 60 if peak_ml_s is None else peak_ml_s
    # An amount too small to give is carried over, so one dose can hold that much more.
    carried_ml = limits.least_dose_ml or limits.min_rate_ml_min / 60 * lasts_s
    excess = volume(flow_ml_s * lasts_s + carried_ml)
    return f"{limits.protection}: if the PC dies, it stops within {duration(lasts_s)} and about {excess}"


def too_fast(limits: Iterable[tuple[PumpLimits, float]], flow_ml_s: float) -> str | None:
    """Why these pumps together, each with its calibration, cannot give a flow."""
    most_ml_min = sum(each.max_rate_ml_min * factor for each, factor in limits)
    if flow_ml_s * 60 <= most_ml_min:
        return None
    return (
        f"the profile needs {flow_ml_s * 60:.4g} mL/min, but the most is {most_ml_min:.4g} mL/min; "
        "fit wider tubing or lower the rate"
    )


def too_slow(limits: PumpLimits, factor: float, flow_ml_s: float, cycle_s: float) -> str | None:
    """How a pump will cope with a flow that is too small to give in every cycle."""
    least_ml = factor * (limits.least_dose_ml or limits.min_rate_ml_min / 60 * cycle_s)
    if not 0 < flow_ml_s * cycle_s < least_ml:
        return None
    return (
        f"the profile's {flow_ml_s * 60:.3g} mL/min is too little for one cycle, "
        f"so it comes as {volume(least_ml)} every {duration(least_ml / flow_ml_s)}"
    )
