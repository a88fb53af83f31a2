"""What a pump's limits mean for an experiment, in words. No I/O."""

import math
from dataclasses import replace

from drivers import Protection, PumpLimits
from hil.text import duration, volume

_STOP_S = 1.0  # what the bench service takes to stop a pump, once it knows that it must
_NEW_SERVICE_S = 3.0  # the same, if it has died and must first be replaced


def calibrated(limits: PumpLimits, factor: float) -> PumpLimits:
    return replace(
        limits,
        min_rate_ml_min=limits.min_rate_ml_min * factor,
        max_rate_ml_min=limits.max_rate_ml_min * factor,
        least_dose_ml=limits.least_dose_ml * factor,
    )


def describe_range(limits: PumpLimits) -> str:
    rates = f"{limits.min_rate_ml_min:.3g} to {limits.max_rate_ml_min:.4g} mL/min"
    return f"{rates}, least dose {limits.least_dose_ml:.3g} mL" if limits.least_dose_ml else rates


def describe_protection(limits: PumpLimits, peak_ml_s: float, cycle_s: float, guard_timeout_s: float) -> str:
    """What happens if the controller dies while the pump gives the most that the profile asks of it."""
    flow_ml_s = min(max(peak_ml_s, limits.min_rate_ml_min / 60), limits.max_rate_ml_min / 60)

    def within(seconds: float) -> str:
        # An amount too small to give is carried over, so one dose can hold that much more.
        excess_ml = flow_ml_s * seconds + limits.least_dose_ml
        return f"within {duration(seconds)} (about {volume(float(f'{excess_ml:.3g}'))})"

    if limits.protection == Protection.NONE:
        dies, hangs = within(_STOP_S), within(guard_timeout_s + _STOP_S)
        return (
            f"no protection of its own: if the controller dies, the bench service stops it {dies}, "
            f"or {hangs} if it hangs; if that service dies, it is stopped {within(_NEW_SERVICE_S)}; "
            f"a power cut to the PC alone leaves it running"
        )
    # A finite dose lasts one cycle, and a watchdog may end it sooner.
    lasts_s = min(limits.watchdog_s or math.inf, cycle_s if limits.least_dose_ml else math.inf)
    return f"{limits.protection}: if the PC dies, it stops {within(lasts_s)}"


def too_fast(limits: PumpLimits, flow_ml_s: float, who_asks: str) -> str | None:
    if flow_ml_s * 60 <= limits.max_rate_ml_min:
        return None
    return (
        f"{who_asks} {flow_ml_s * 60:.4g} mL/min, but the most is {limits.max_rate_ml_min:.4g} mL/min; "
        "fit wider tubing or lower the rate"
    )


def too_slow(limits: PumpLimits, flow_ml_s: float, cycle_s: float) -> str | None:
    """How a pump will cope with a flow that is too small to give in every cycle."""
    least_ml = limits.least_dose_ml or limits.min_rate_ml_min / 60 * cycle_s
    if not 0 < flow_ml_s * cycle_s < least_ml:
        return None
    return (
        f"the profile's {flow_ml_s * 60:.3g} mL/min is too little for one cycle, "
        f"so it comes as {volume(least_ml)} every {duration(least_ml / flow_ml_s)}"
    )
