"""One cycle, as two pure functions with the observers' turn between them.

    measure:  readings -> checks -> volume balance -> a row of the log
    decide:   profile and actions -> interlocks -> loops -> arbiters -> limiter -> intents and orders

A cycle runs whenever any loop is due. The feed's loop has the period `timing.cycle`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from hil.control import modes, outputs, pumping, recording
from hil.control.actions import due_actions
from hil.control.alarms import Condition
from hil.control.arbiter import arbitrate, gravest
from hil.control.interlocks import supply, vessel
from hil.control.interlocks.limits import limit_conditions
from hil.control.lifecycle import has_ended
from hil.control.process import Demand, ProcessValues
from hil.control.setup import Setup
from hil.control.state import FEED, ControlState
from hil.control.turn import Turn, pure
from hil.control.volume.balance import Volume
from hil.record.status import EstimateStatus
from hil.text import volume as spell

ROUNDING_S = 1e-6
_SAMPLES_UNTIL_STALE = 3


def due_s(setup: Setup, state: ControlState, loop: str | None = None) -> float:
    """When the next turn of this loop is, or of any."""
    table, loops = state.timetable, setup.periods_s if loop is None else [loop]
    return (table.origin_s or 0.0) + min(table.turns[name] * setup.periods_s[name] for name in loops)


@pure
def measure(turn: Turn, truth: Mapping[str, float]) -> None:
    """`truth` is what an emulator knows of this moment, for the log."""
    setup, state = turn.setup, turn.state
    table, time_s = state.timetable, due_s(setup, state)
    table.due = [name for name in setup.periods_s if due_s(setup, state, name) <= time_s + ROUNDING_S]
    for name in table.due:  # a loop that is quicker than the PC skips turns, and never makes them up
        behind = math.floor((turn.time_s - (table.origin_s or 0.0)) / setup.periods_s[name])
        table.turns[name] = 1 + max(table.turns[name], 0 if name == FEED else behind)
    measured_before, table.is_sampled = recording.believable(turn), False
    recording.take_readings(turn, time_s)
    throughput = recording.enter_liquids(turn, time_s)
    if FEED in table.due:
        every_s = setup.file.timing.estimate_every_s
        sample = math.floor((time_s + ROUNDING_S) / every_s) if every_s else state.cycle + 1
        table.is_sampled, table.last_sample = sample != table.last_sample, sample
        table.planned_until_s = time_s + setup.cycle_s
        recording.weigh(turn)
    measured = recording.believable(turn) | measured_before
    recording.record(turn, throughput, measured, truth, max(0.0, turn.time_s - time_s))


@pure
def decide(turn: Turn, estimates: Mapping[str, EstimateStatus], troubles: Sequence[Condition]) -> None:
    """`troubles` are those of the PC, the log and the observers."""
    state, volume = turn.state, turn.volume()
    values, demand = _process_values(turn, volume, estimates), None
    if FEED in state.timetable.due:
        demand = _ask_profile(turn, values)
        _run_actions(turn, values)
        is_wide = vessel.is_wide(turn.setup.plumbing, volume, state.alarms.active)
        state.volume.disagreements = (state.volume.disagreements + 1) * is_wide
    conditions = list(_interlocks(turn, values, volume))
    if not has_ended(state.mode):
        _obey(turn, conditions)
    if not has_ended(state.mode):
        if FEED in state.timetable.due:
            demand = _arbitrate_feed(turn, demand, volume)
        _act(turn, values, volume, demand)
    state.alarms.update([*conditions, *_troubles(turn), *troubles], state.time_s, turn.log)


def _process_values(turn: Turn, volume: Volume, estimates: Mapping[str, EstimateStatus]) -> ProcessValues:
    setup, state = turn.setup, turn.state
    sample_s = max(setup.file.timing.estimate_every_s or 0.0, setup.cycle_s)
    oldest_s = state.time_s - _SAMPLES_UNTIL_STALE * sample_s
    is_blind = any(sensor.at_fault and name in setup.observed for name, sensor in state.sensors.items())
    return ProcessValues(
        time_s=state.time_s,
        volume_ml=volume.likeliest_ml,
        fed_ml=sum(state.pumps[pump].total_ml for pump in setup.plumbing.feed),
        delivered_per_s=state.feed.delivered_per_s,
        inputs=state.feed.inputs,
        measurements=recording.believable(turn),
        estimates={
            name: estimate
            for name, estimate in ({} if is_blind else estimates).items()
            if estimate["time_s"] >= oldest_s and _is_usable(estimate)
        },
        overruled=bool(state.interlock or state.feed.held_back or state.mode == "paused"),
        owed_ml=pumping.owed_ml(turn, setup.plumbing.feed),
        is_held=state.mode == "paused",
        is_warming_up=state.time_s < state.timetable.warm_until_s and not is_blind,
    )


def _is_usable(estimate: EstimateStatus) -> bool:
    """Guaranteed bounds hold however wide they still are."""
    is_guess = estimate["status"] == "unconverged" and not estimate["lower"]
    return not (is_guess or estimate["status"] in ("failed", "contradicted"))


def _ask_profile(turn: Turn, values: ProcessValues) -> Demand | None:
    """The profile's clock stops for an operator's pause, and runs on under an interlock."""
    setup, state, profile = turn.setup, turn.state, turn.profile
    span_s, demand = min(setup.cycle_s, setup.until_s - state.time_s), None
    profile.watch(values)
    if span_s <= ROUNDING_S:
        _finish(turn, "the time set for the run is over")
    elif not state.paused_by_operator and (demand := profile.demand(values, span_s)) is None:
        _finish(turn, "the profile is finished")
    feed = state.feed
    if demand is None:
        feed.conditions, feed.set_points = (), {}
        return None
    for pump, added_ml in demand.added_ml.items():
        if pump not in values.owed_ml and (crumb_ml := state.pumps[pump].owed_ml):  # too little by itself
            feed_ml, bolus_ml = (
                {**part, pump: part[pump] + crumb_ml} for part in (demand.feed_ml, demand.bolus_ml)
            )
            demand = replace(demand, feed_ml=feed_ml, bolus_ml=bolus_ml)
        pumping.owe(turn, pump, added_ml)
    pumping.write_off(turn, demand)
    step = min(state.profile.progress.index + 1, profile.steps)
    made, feed.taken_over = (feed.settings, feed.taken_over) if step == feed.step else ({}, ())
    changed = {name: value for name, value in demand.settings.items() if made.get(name) != value}
    outputs.apply_settings(turn, {name: changed[name] for name in changed if name not in feed.taken_over})
    feed.settings, feed.step, feed.set_points = made | dict(demand.settings), step, dict(demand.set_points)
    feed.needed = [pump for pump, ml in demand.feed_ml.items() if ml > 0 or demand.is_feedback]
    feed.needed += setup.plumbing.harvest if feed.needed and demand.harvest else ()
    fallen_back = (Condition("feedback", demand.trouble, critical=True),) if demand.trouble else ()
    feed.conditions = (*demand.conditions, *fallen_back)
    return demand


def _finish(turn: Turn, cause: str) -> None:
    turn.state.finished, turn.state.feed.requested_per_s = True, 0.0
    turn.state.timetable.planned_until_s = turn.state.time_s  # nothing is fed in this cycle
    for pump, owed_ml in pumping.owed_ml(turn, turn.state.pumps).items():
        turn.log(
            "alarm", "warning", f"delivery:{pump}", f"the run ends with {spell(owed_ml)} still owed by {pump}"
        )
    modes.change(turn, "stop", cause)


def _run_actions(turn: Turn, values: ProcessValues) -> None:
    setup, state = turn.setup, turn.state
    if has_ended(state.mode) or not state.actions:
        return
    for due in due_actions(setup.file.actions, state.actions, values, turn.utc, setup.zone, setup.cycle_s):
        outputs.apply_settings(turn, due.action.set)
        deeds = [
            f"{name} is set to {value:g}" if isinstance(value, float) else f"{name} is set to {value}"
            for name, value in due.action.set.items()
        ]
        state.feed.taken_over = tuple(dict.fromkeys((*state.feed.taken_over, *due.action.set)))
        left_out, given_at_ml = [], state.actions[due.number - 1].given_at_ml
        for name, volume_ml in due.action.dose.items():
            pump = state.pumps[name]
            # One that recurs does not pile up behind a pause.
            if due.doses and min(pump.owed_ml, given_at_ml.get(name, 0.0) - pump.total_ml) < volume_ml / 2:
                pumping.owe(turn, name, volume_ml)
                given_at_ml[name] = pump.total_ml + pump.due_ml + pump.owed_ml
                deeds.append(f"{name} is to pump {spell(volume_ml)}")
            elif state.cycle > 0:
                why = "the last is still owed" if due.doses else "its time is past"
                left_out.append(f"{name} leaves out {spell(volume_ml)}, as {why}")
        if deeds or left_out:
            message = f"{due.action.label(due.number)}: {'; '.join(deeds + left_out)}"
            turn.log("step", "warning" if left_out else "info", "action", message)


def _interlocks(turn: Turn, values: ProcessValues, volume: Volume) -> Iterator[Condition]:
    setup, state = turn.setup, turn.state
    active, plumbing = state.alarms.active, setup.plumbing
    state.is_retried &= bool(active & {"volume:high", "volume:low"})
    yield from (each.condition(setup.sensors[name]) for name, each in state.sensors.items() if each.at_fault)
    yield from limit_conditions(setup.limits, state.limits, values, active)
    if state.pumps:
        yield from vessel.vessel_conditions(
            plumbing, state.volume, volume, active, is_retried=state.is_retried
        )
        needed = {*state.feed.needed, *setup.loop_of, *pumping.owed_ml(turn, state.pumps)}
        least_ml = {name: pumping.least_ml(turn, name) for name in plumbing.bottles}
        yield from supply.bottle_conditions(plumbing, state.volume, least_ml, needed, active)
    yield from state.feed.conditions


def _obey(turn: Turn, conditions: Sequence[Condition]) -> None:
    """An interlock holds the outputs that it names, or else the feed and the harvest.

    A stop ends everything.
    """
    state, flowing = turn.state, set(turn.setup.plumbing.feed_and_harvest)
    pausing = [each for each in conditions if each.action != "warn"]
    held_before, state.holds = (
        state.holds,
        {o: each.key for each in pausing for o in each.outputs if o not in flowing},
    )
    pumping.rest(turn, [name for name in state.holds if name in state.pumps and name not in held_before])
    of_feed = (
        each for each in conditions if each.action == "stop" or not each.outputs or flowing & {*each.outputs}
    )
    state.interlock = interlock = gravest(of_feed)
    if interlock and interlock.action == "stop":
        modes.change(turn, "fault", interlock.message)
    elif interlock and interlock.action == "pause":
        if state.mode == "running":
            modes.change(turn, "pause", interlock.message)
    elif state.mode == "paused" and not state.paused_by_operator:
        modes.change(turn, "resume", "the interlock has cleared")


def _arbitrate_feed(turn: Turn, demand: Demand | None, volume: Volume) -> Demand | None:
    """The fall-back stands in for feedback. Of any other feed it gives no more than was asked."""
    setup, state, fallback = turn.setup, turn.state, None
    if demand and state.interlock and state.mode == "running":
        span_s = min(setup.cycle_s, setup.until_s - state.time_s)
        fallback_ml = setup.file.safety.fallback_rate_per_s * volume.likeliest_ml * span_s
        if (
            not demand.is_feedback or setup.file.safety_filter
        ):  # what that allowed is still the most that is safe
            fallback_ml = min(fallback_ml, sum(demand.rate_ml.values()))
        medium = (
            replace(demand, feed_ml=demand.bolus_ml) if state.profile.progress.memory.get("pump") else demand
        )
        fallback = medium.with_total(fallback_ml, setup.plumbing.feed)
    request = arbitrate(interlock=fallback, loop=demand)
    demand = request.value if request else None
    state.feed.requested_per_s = (
        demand.total_ml / setup.cycle_s / max(volume.likeliest_ml, 1e-9) if demand else 0.0
    )
    return demand if state.mode == "running" else None


def _act(turn: Turn, values: ProcessValues, volume: Volume, demand: Demand | None) -> None:
    setup, state = turn.setup, turn.state
    additions_ml = outputs.run_loops(turn, values)
    outputs.drive(turn, renew=True)
    if state.pumps and not state.paused_by_operator:
        for pump, dose_ml in pumping.give(turn, volume, demand, additions_ml).items():
            if pump in additions_ml:
                loop = setup.loop_of[pump]
                setup.loops[loop].note_dose(
                    state.loops[loop], state.time_s, pump, min(dose_ml, additions_ml[pump])
                )


def _troubles(turn: Turn) -> Iterator[Condition]:
    """What calls for an alarm, having been dealt with as well as can be."""
    setup, state = turn.setup, turn.state
    if state.service_error:
        yield Condition("bench", state.service_error, critical=True)
    for name, device in state.devices.items():
        if pumping.is_down(turn, name) and not state.service_error:
            yield Condition(
                f"device:{name}", f"{name}: {device.detail}", critical=name in setup.device_of.values()
            )
    if held_back := [reason for reason in (state.feed.held_back, *state.held_back.values()) if reason]:
        yield Condition("limiter", f"pumping is held back: {'; '.join(dict.fromkeys(held_back))}")
    yield from supply.pump_conditions(state.pumps, state.alarms.active)
    yield from supply.unstopped_conditions(state.unsafe)
    yield from outputs.output_conditions(turn)
