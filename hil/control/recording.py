"""The first half of a cycle: check the readings, enter the liquids in the balance, and log both."""

from collections.abc import Mapping

from hil.control.measurements import Arrival
from hil.control.process import ProcessValues
from hil.control.state import FEED
from hil.control.throughput import Throughput, model_inputs
from hil.control.turn import Turn, unverified_ml
from hil.experiment.derived import derive
from hil.record.entries import Cycle
from hil.record.status import LOOP_MODES

_NEAR_ZERO_ML = 1.0


def believable(turn: Turn) -> dict[str, float]:
    """The last good value of each sensor that is not at fault."""
    return {
        name: value for name, each in turn.state.sensors.items() if (value := each.believable) is not None
    }


def take_readings(turn: Turn, time_s: float) -> None:
    """A sensor whose next reading is still on its way gets no row.

    One whose device is down gets a bad one.
    """
    setup, state = turn.setup, turn.state
    due = {name for loop in state.timetable.due for name in setup.read_for[loop]}

    def take(name: str, arrival: Arrival) -> None:
        turn.entries.append(state.sensors[name].take(setup.sensors[name], arrival, state.cycle + 1, time_s))

    def now(name: str, value: float | None, quality: str = "good", detail: str = "") -> Arrival:
        return Arrival((value, setup.units[name], quality, detail), time_s, turn.utc)

    for name, sensor in state.sensors.items():
        sensor.is_fresh = False
        if name in due and name in setup.sources:
            device = state.devices[setup.sources[name][0]]
            if sensor.arrival or device.down_since_s is not None:
                take(name, sensor.arrival or now(name, None, "bad", device.detail))
            sensor.arrival = None
            sensor.age(setup.sensors[name], time_s, max(setup.cycle_s, device.latency_s))
        elif name in due and (pump := setup.sensors[name].section.total):
            state.pumps[pump].count(time_s)
            take(name, Arrival((state.pumps[pump].total_ml, "mL", "good", ""), time_s, turn.utc))
    if rules := {name: rule for name, rule in setup.file.derived.items() if name in due}:
        values = {n: v for n, v in believable(turn).items() if state.sensors[n].quality != "bad"}
        for name, reading in derive(rules, values, setup.units, turn.volume().likeliest_ml, turn.utc).items():
            take(name, now(name, reading.value, str(reading.quality), reading.detail))
            state.sensors[name].age(setup.sensors[name], time_s, setup.cycle_s)


def enter_liquids(turn: Turn, time_s: float) -> Throughput:
    """All that the pumps have moved since the last row of the log."""
    state, plumbing = turn.state, turn.setup.plumbing
    before_ml = turn.volume().likeliest_ml
    for pump in state.pumps.values():
        pump.count(time_s)
    pumped_ml = state.volume.pumped_ml
    moved_ml = state.volume.enter(plumbing, state.pumps, state.time_s, time_s)
    after_ml = before_ml + state.volume.pumped_ml - pumped_ml
    # A dose that turns out smaller than was counted lowers the balance, but nothing ever flowed backwards.
    moved_ml = {name: max(0.0, ml) for name, ml in moved_ml.items()}
    feed = state.feed
    feed.moved_ml = {name: feed.moved_ml.get(name, 0.0) + ml for name, ml in moved_ml.items()}
    feed.began_ml = before_ml if feed.began_ml is None else feed.began_ml
    fed_ml = sum(moved_ml[name] for name in plumbing.feed)
    return Throughput(state.time_s, time_s, moved_ml, fed_ml, max((before_ml + after_ml) / 2, 1e-9))


def weigh(turn: Turn) -> None:
    setup, state = turn.setup, turn.state

    def reading_ml(name: str | None) -> float | None:
        sensor = state.sensors.get(name or "")
        if name is None or sensor is None or not sensor.is_fresh or sensor.value is None:
            return None
        return sensor.value * setup.file.safety.ml_per(setup.units[name])

    def has_new_zero(name: str | None, read_ml: float, moved_ml: float, expected_ml: float | None) -> bool:
        """A balance that is switched on takes whatever stands on it for zero."""
        sensor = state.sensors[name or ""]
        was_away, sensor.was_away = sensor.was_away, False
        if not was_away or expected_ml is None or abs(read_ml) > abs(moved_ml) + _NEAR_ZERO_ML:
            return False
        if is_new := abs(read_ml - expected_ml) > _NEAR_ZERO_ML and abs(read_ml) < abs(expected_ml):
            turn.log("device", "warning", name or "", f"{name} has taken a new zero, as after a power cut")
        return is_new

    for name, section in setup.plumbing.bottles.items():
        bottle, sign = state.volume.bottles[name], setup.plumbing.signs[name]
        if (read_ml := reading_ml(section.sensor)) is not None and (scale := bottle.scale):
            expected_ml = None if scale.zero_ml is None else bottle.left_ml - scale.zero_ml
            if has_new_zero(section.sensor, sign * read_ml, scale.counted_ml, expected_ml):
                state.volume.rezero_bottle(setup.plumbing, name, state.pumps[name], read_ml)
            else:
                state.volume.weigh_bottle(setup.plumbing, name, state.pumps[name], read_ml, turn.log)
    if gauge := state.volume.sensor:
        read_ml = reading_ml(setup.plumbing.vessel.sensor)
        if read_ml is not None and has_new_zero(
            setup.plumbing.vessel.sensor, read_ml, gauge.moved_ml, gauge.expected_raw_ml
        ):
            state.volume.rezero_vessel(setup.plumbing, state.pumps, read_ml)
        else:
            doubt_ml = sum(unverified_ml(setup, state).values())
            state.volume.weigh_vessel(setup.plumbing, state.pumps, read_ml, doubt_ml)


def record(
    turn: Turn,
    throughput: Throughput,
    measured: Mapping[str, float],
    truth: Mapping[str, float],
    late_s: float = 0.0,
) -> None:
    """One row of the log. `measured` is what the sensors read at the start of its time."""
    setup, state, unit_s = turn.setup, turn.state, turn.setup.experiment.seconds_per_unit
    state.cycle, state.time_s, feed = state.cycle + 1, throughput.end_s, state.feed
    levels = {
        name: 0.0 if its.sent == "off" else its.sent
        for name, its in state.outputs.items()
        if its.sent is not None
    }
    series = {f"truth.{name}": value for name, value in truth.items()}
    series |= {f"set_point.{name}": value for name, value in feed.set_points.items()}
    series |= {
        f"set_point.{setup.loops[n].variable.split('.')[:2][-1]}": x.target for n, x in state.loops.items()
    }
    series |= {f"output.{name}": value for name, value in levels.items()}
    series |= {f"mode.{name}": LOOP_MODES.index(loop.mode) for name, loop in state.loops.items()}
    if setup.file.vessel:
        volume = turn.volume()
        series |= {f"pump.{pump}": 60 * throughput.per_s(ml) for pump, ml in throughput.moved_ml.items()}
        series |= {"volume": volume.likeliest_ml, "volume.doubt": volume.doubt_ml, "step": feed.step}
        series["dilution.requested"] = feed.requested_per_s * unit_s
        series["dilution.delivered"] = throughput.dilution_per_s * unit_s
    if state.volume.withdrawn_ml:
        series["withdrawn"] = state.volume.withdrawn_ml
    inputs = model_inputs(setup.experiment, throughput, {**measured, **levels})
    utc = turn.utc - (turn.time_s - throughput.end_s)
    turn.entries.append(
        Cycle(state.cycle, state.time_s, utc, late_s, state.timetable.is_sampled, inputs, series)
    )
    if FEED in state.timetable.due or not state.timetable.due:
        _close_feed_cycle(turn, throughput, inputs, {**measured, **levels})


def _close_feed_cycle(
    turn: Turn, last: Throughput, inputs: dict[str, float], measured: Mapping[str, float]
) -> None:
    """Other loops may have had several turns within it."""
    feed = turn.state.feed
    if feed.began_s != last.start_s:
        fed_ml = sum(feed.moved_ml[name] for name in turn.setup.plumbing.feed)
        mean_ml = ((feed.began_ml or last.mean_volume_ml) + last.mean_volume_ml) / 2
        last = Throughput(feed.began_s, last.end_s, feed.moved_ml, fed_ml, mean_ml)
        inputs = model_inputs(turn.setup.experiment, last, measured)
    feed.delivered_per_s, feed.inputs = last.dilution_per_s, dict(inputs)
    feed.began_s, feed.moved_ml, feed.began_ml = last.end_s, {}, None


def record_between(turn: Turn, time_s: float, truth: Mapping[str, float]) -> None:
    """A row with no readings, at the start of a gap or at the end of the run."""
    turn.state.timetable.is_sampled, turn.state.timetable.due = False, []
    record(turn, enter_liquids(turn, time_s), believable(turn), truth)
    state, feed = turn.state, turn.state.feed
    fed_ml = sum(state.pumps[pump].total_ml for pump in turn.setup.plumbing.feed)
    # Predictions must hear of this row's feed apart from the gap's, or they would take the one for the other.
    turn.profile.watch(
        ProcessValues(time_s, turn.volume().likeliest_ml, fed_ml, feed.delivered_per_s, feed.inputs, {}, {})
    )
    feed.requested_per_s = 0.0
