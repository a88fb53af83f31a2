"""The vessel at a limit, and a volume that is no longer known."""

from collections.abc import Iterator

from hil.control.alarms import Condition
from hil.control.volume.balance import Volume, VolumeBalance
from hil.control.volume.plumbing import Plumbing
from hil.control.volume.vessel_sensor import VesselSensor
from hil.text import volume as spell

CLEAR_AT = 5  # times the slack at which a volume or a bottle trips
LASTING = 3  # cycles
_FLOW_TOLERANCE = 0.15
_LOOK = "look at the vessel, then give its volume with `hil refill DIR vessel --volume`"


def is_wide(plumbing: Plumbing, volume: Volume, active: set[str]) -> bool:
    """Whether the doubt takes up half of the way to the nearer limit, or a twentieth of the volume."""
    vessel = plumbing.vessel
    room_ml = min(vessel.highest_ml - vessel.volume_ml, vessel.volume_ml - vessel.lowest_ml)
    most_ml = min(max(room_ml / 2, 0.02 * vessel.volume_ml), 0.05 * vessel.volume_ml)
    most_ml += sum(
        each.flow_tolerance * each.weigh_over_ml for each in plumbing.bottles.values() if each.sensor
    )
    return volume.doubt_ml > most_ml * (0.8 if "volume:doubt" in active else 1)


def vessel_conditions(
    plumbing: Plumbing, balance: VolumeBalance, volume: Volume, active: set[str], *, is_retried: bool
) -> Iterator[Condition]:
    """A held vessel never gets further from its limit, so a resume frees one that is only near it."""
    vessel = plumbing.vessel
    holds = spell(volume.likeliest_ml)
    if volume.doubt_ml > 0.01 * vessel.volume_ml:
        holds = f"{spell(volume.least_ml)} to {spell(volume.most_ml)}"
    for key, slack_ml, span_ml, cure in (
        (
            "volume:high",
            vessel.highest_ml - volume.most_ml,
            vessel.highest_ml - vessel.volume_ml,
            f"at its greatest volume of {spell(vessel.highest_ml)}; check the harvest line",
        ),
        (
            "volume:low",
            volume.least_ml - vessel.lowest_ml,
            vessel.volume_ml - vessel.lowest_ml,
            f"at its least volume of {spell(vessel.lowest_ml)}; check the feed line and look for a leak",
        ),
    ):
        trip_ml = min(0.05 * span_ml, 0.005 * vessel.volume_ml)
        if slack_ml < trip_ml * (CLEAR_AT if key in active else 1):
            is_inside = vessel.lowest_ml + trip_ml < volume.likeliest_ml < vessel.highest_ml - trip_ml
            action = "warn" if is_retried and is_inside else vessel.on_limit
            yield Condition(key, f"the vessel ({holds}) is {cure}", action, critical=True)
    if balance.disagreements >= LASTING:
        if balance.sensor:
            cause = f"{vessel.sensor} and the pumps disagree, as when it sticks or samples are not entered"
        elif any(b.scale and (b.scale.unsettled_ml or b.scale.disputed_ml) for b in balance.bottles.values()):
            cause = "a bottle's balance and its pump disagree, as when it sticks or the line is blocked"
        else:
            cause = "nobody knows what some doses gave"
        yield Condition("volume:doubt", f"the vessel holds {holds}: {cause}; {_LOOK}", critical=True)
    if balance.sensor:
        yield from _sensor_conditions(balance.sensor, volume.likeliest_ml, active)


def _sensor_conditions(sensor: VesselSensor, volume_ml: float, active: set[str]) -> Iterator[Condition]:
    if sensor.jumps >= LASTING:
        message = f"the vessel's sensor jumped by {spell(sensor.jump_ml)} without pumping; {_LOOK}"
        yield Condition("volume:jump", message, "pause")
    error_ml = sensor.flow_error_ml(volume_ml)
    allowed_ml = max(_FLOW_TOLERANCE * sensor.over_ml, 3 * sensor.resolution_ml(volume_ml))
    if abs(error_ml) > allowed_ml * (0.5 if "flow:vessel" in active else 1):
        way, line = ("more", "harvest line") if error_ml > 0 else ("less", "feed line, or a leak")
        message = (
            f"the vessel has gained {spell(abs(error_ml))} {way} than was pumped; "
            f"look for a blocked or worn {line}"
        )
        yield Condition("flow:vessel", message, critical=True)
