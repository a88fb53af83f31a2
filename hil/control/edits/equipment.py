"""Edits of the devices, sensors, pumps, bottles and the vessel."""

from collections.abc import Iterator, Mapping

from hil.control.measurements import SensorState
from hil.control.setup import Setup
from hil.control.state import DeviceState
from hil.control.turn import Turn
from hil.control.volume.bottle import Bottle
from hil.control.volume.totaliser import Totaliser
from hil.control.volume.vessel_sensor import VesselSensor
from hil.text import volume


def edit_equipment(turn: Turn, before: Setup) -> Iterator[str]:
    setup, state, old, new = turn.setup, turn.state, before.file, turn.setup.file
    for name in state.devices:
        state.devices[name] = DeviceState()  # another may have taken its place
    remade = {
        name for name, sensor in new.sensors.items() if _reads_otherwise(before, setup, name, sensor.source)
    }
    for name in remade & state.sensors.keys():
        state.sensors[name] = SensorState(watched_s=state.timetable.planned_until_s)
    for name, pump in state.pumps.items():
        _edit_pump(turn, before, name, pump, remade)
    if old.vessel and new.vessel:
        if (old.vessel.sensor, old.vessel.tare) != (
            new.vessel.sensor,
            new.vessel.tare,
        ) or new.vessel.sensor in remade:
            state.volume.set_volume(turn.volume().likeliest_ml, {})
            state.volume.sensor = state.volume.sensor and VesselSensor()
        if old.vessel.volume_ml != new.vessel.volume_ml:
            if state.volume.level_ml == old.vessel.volume_ml:  # and not the level that a fed-batch left
                state.volume.level_ml = new.vessel.volume_ml
            holds = f"the vessel still counts as holding {volume(turn.volume().likeliest_ml)}"
            cure = "if it holds another volume, give that with `hil refill DIR vessel --volume`"
            yield f"{holds}{way_to_level(turn)}; {cure}"
    elif new.vessel:
        state.volume.pumped_ml = state.volume.level_ml = new.vessel.volume_ml


def remove_pumps(turn: Turn, before: Setup) -> Iterator[str]:
    """Their last doses are still entered. No debt passes on, since a channel may now carry another liquid."""
    balance, plumbing = turn.state.volume, before.plumbing
    for name, pump in turn.state.pumps.items():
        if name in turn.setup.file.pumps:
            continue
        pump.count(turn.time_s)
        moved_ml = (pump.total_ml - pump.entered_ml) / (plumbing.overdraw if name in plumbing.harvest else 1)
        balance.pumped_ml += (net_ml := plumbing.signs[name] * moved_ml)
        if balance.sensor:
            balance.sensor.count(max(net_ml, 0.0), max(-net_ml, 0.0), 0.0, 0.0, balance.pumped_ml)
        if name in balance.bottles:
            balance.bottles[name].count(moved_ml, 0.0, plumbing.memory_s)
        if pump.owed_ml:
            yield f"{name} is gone from the file, so the {volume(pump.owed_ml)} that it owed is not given"


def edit_bottles(turn: Turn, before: Setup, earlier: Mapping[str, Bottle]) -> Iterator[str]:
    """No edit fills a bottle: not a larger volume, nor a new name for its pump."""
    old, new = before.file, turn.setup.file
    for name, bottle in turn.state.volume.bottles.items():
        renamed = (n for n in earlier if n not in new.pumps and old.pumps[n].source == new.pumps[name].source)
        if (was := name if name in earlier else next(renamed, None)) is None:
            continue
        smaller_ml = old.bottles[was].volume_ml - new.bottles[name].volume_ml
        if smaller_ml or was != name:
            bottle.refill(max(0.0, earlier[was].left_ml - max(0.0, smaller_ml)))
            yield (
                f"the bottle of {name} counts as having {volume(bottle.left_ml)} left; "
                "if it has been changed, say so with `hil refill`"
            )


def way_to_level(turn: Turn) -> str:
    """What the harvest will do about a volume that is off the level, as the end of a sentence."""
    level_ml, now_ml = turn.state.volume.level_ml, turn.volume().likeliest_ml
    if not level_ml or not turn.setup.plumbing.harvest or abs(now_ml - level_ml) < 0.02 * level_ml:
        return ""
    if now_ml > level_ml:
        return f", so the harvest will draw {volume(now_ml - level_ml)} more than is fed"
    return f", so the harvest waits until {volume(level_ml - now_ml)} more are in"


def _reads_otherwise(before: Setup, after: Setup, name: str, source: str | None) -> bool:
    old, new = before.file.sensors.get(name), after.file.sensors[name]
    if old is None or (old.source, old.calibration, old.unit) != (new.source, new.calibration, new.unit):
        return True
    device = after.sources[name][0] if source else ""
    return before.file.devices.get(device) != after.file.devices.get(device)


def _edit_pump(turn: Turn, before: Setup, name: str, pump: Totaliser, remade: set[str]) -> None:
    old, new, device = before.file, turn.setup.file, turn.setup.device_of[name]
    if name not in old.pumps:
        return
    is_same_pump = (old.pumps[name].source, old.pumps[name].factor) == (
        new.pumps[name].source,
        new.pumps[name].factor,
    )
    is_same_pump &= old.devices.get(device) == new.devices[device]
    was, now = old.bottles.get(name), new.bottles.get(name)
    is_same_scale = (
        was is not None and now is not None and was.sensor == now.sensor and now.sensor not in remade
    )
    if pump.correction != 1.0 and not (is_same_pump and is_same_scale and now and now.correct_flow):
        turn.log(
            "device",
            "info",
            name,
            f"{name} counts as calibrated again, and no longer as {pump.correction:.0%}",
        )
        pump.correction = 1.0
    pump.range = pump.range if is_same_pump else None
    bottle = turn.state.volume.bottles.get(name)
    if bottle and bottle.scale and not (is_same_pump and is_same_scale):
        bottle.scale = bottle.scale.afresh()
