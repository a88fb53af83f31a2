"""From what the loops ask of the pumps to the doses that are logged and ordered."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from hil.bench.messages import Dose, Rest
from hil.control.process import Demand
from hil.control.state import FEED
from hil.control.turn import Turn
from hil.control.volume.balance import Volume
from hil.control.volume.limiter import Ceiling, limit
from hil.control.volume.planner import Capacity, Plan
from hil.control.volume.totaliser import Intent
from hil.record.entries import DoseRecord
from hil.text import volume as spell

_MAY_START_WITHIN = 0.4  # of its period
_LEAST_PATIENCE_S = 5.0
_CYCLES_TO_WAIT = 8
_NOT_WORTH_A_DOSE = 0.005  # of a bolus
_WORTH_A_WORD = 0.05


def factor(turn: Turn, pump: str) -> float:
    """True mL for each mL that it is told."""
    return turn.setup.file.pumps[pump].factor * turn.state.pumps[pump].correction


def period_s(turn: Turn, pump: str) -> float:
    return turn.setup.periods_s[turn.setup.loop_of.get(pump, FEED)]


def least_ml(turn: Turn, pump: str) -> float:
    if (limits := turn.state.pumps[pump].range) is None:
        return 0.0
    told_ml = limits.min_rate_ml_min * period_s(turn, pump) / 60 if limits.endless else limits.least_dose_ml
    return told_ml * factor(turn, pump) * (1 - 1e-9)


def is_down(turn: Turn, device: str) -> bool:
    """One that has just missed a poll still gets its dose, which the bench holds until it answers."""
    since_s = turn.state.devices[device].down_since_s
    return since_s is not None and turn.time_s - since_s >= max(turn.setup.cycle_s, _LEAST_PATIENCE_S)


def _capacity(turn: Turn, name: str) -> Capacity:
    pump, span_s = turn.state.pumps[name], period_s(turn, name)
    if pump.range is None or turn.state.service_error or is_down(turn, turn.setup.device_of[name]):
        return Capacity(0.0, 0.0, f"{name} does not answer")
    if pump.intent:
        return Capacity(0.0, 0.0, f"{name} has yet to answer for its last dose")
    window_s = span_s if pump.range.endless else max(span_s / 2, span_s - pump.lead_s)
    told_ml = min(pump.range.max_rate_ml_min * window_s / 60, pump.range.greatest_dose_ml or float("inf"))
    return Capacity(least_ml(turn, name), told_ml * factor(turn, name), f"{name} is at its top speed")


def owed_ml(turn: Turn, pumps: Iterable[str]) -> dict[str, float]:
    """The debts that are enough for a dose."""
    owing = ((name, turn.state.pumps[name]) for name in pumps if turn.state.pumps[name].owed_ml)
    return {
        n: p.owed_ml
        for n, p in owing
        if p.owed_ml >= max(least_ml(turn, n), _NOT_WORTH_A_DOSE * p.owed_of_ml)
    }


def owe(turn: Turn, pump: str, volume_ml: float) -> None:
    turn.state.pumps[pump].owed_ml += volume_ml
    turn.state.pumps[pump].owed_of_ml += volume_ml


def write_off(turn: Turn, demand: Demand) -> None:
    """What is left of a bolus once it is too little for any dose. It goes in with a rate, if there is one."""
    for name, pump in turn.state.pumps.items():
        is_settled = pump.intent is None and (
            pump.dose is None or pump.dose.has_ended or not pump.dose.bolus_ml
        )
        if (
            pump.owed_of_ml
            and is_settled
            and pump.range
            and name not in demand.added_ml
            and not owed_ml(turn, [name])
        ):
            if demand.rate_ml.get(name, 0.0) > 0:
                pump.carried_ml += pump.owed_ml
            elif pump.owed_ml > _WORTH_A_WORD * pump.owed_of_ml:
                missing = f"{spell(pump.owed_ml)} of the {spell(pump.owed_of_ml)} asked of {name}"
                turn.log(
                    "alarm",
                    "warning",
                    f"delivery:{name}",
                    f"{missing} is less than it can give, and is left out",
                )
            if pump.unsure_ml > _WORTH_A_WORD * pump.owed_of_ml:
                unsure = f"{spell(pump.unsure_ml)} of the {spell(pump.owed_of_ml)} asked of {name}"
                message = f"{unsure} may not have gone in; it is not given again, lest it be given twice"
                turn.log("alarm", "warning", f"delivery:{name}", message)
            pump.owed_ml = pump.owed_of_ml = pump.unsure_ml = 0.0


def give(
    turn: Turn, volume: Volume, demand: Demand | None, additions_ml: Mapping[str, float]
) -> dict[str, float]:
    """Dose all pumps whose turn it is and that nothing holds. Returns what was ordered of each.

    `demand` is None unless it is the feed's turn and the feed may run. `additions_ml` is what other loops
    want.
    """
    setup, state = turn.setup, turn.state
    plumbing, due = setup.plumbing, state.timetable.due
    theirs = [pump for pump in state.pumps if setup.loop_of.get(pump, FEED) in due]
    capacities = {pump: _capacity(turn, pump) for pump in theirs}
    plan = Plan(
        plumbing, state.volume, volume, capacities, {name: p.due_ml for name, p in state.pumps.items()}
    )
    bolus_ml: dict[str, float] = {}
    for pump in theirs:
        if pump not in plumbing.feed_and_harvest and pump not in state.holds:
            if wanted_ml := additions_ml.get(pump):
                plan.grant({pump: min(wanted_ml, capacities[pump].most_ml or wanted_ml)})
            if debt := owed_ml(turn, [pump]):
                bolus_ml |= plan.grant(debt, may_wait=True)
            state.held_back[pump], plan.held_back = plan.held_back, ""
    if demand is not None:
        bolus_ml |= _plan_feed(turn, plan, demand)
        state.feed.held_back = plan.held_back
    doses_ml = plan.doses_ml()
    # A pump that holds a speed must be told to stop. A finite dose may run to its end.
    running_on = [
        name for name in theirs if (dose := state.pumps[name].dose) and dose.endless and not dose.has_ended
    ]
    running_on = [name for name in running_on if not state.pumps[name].intent]
    rest(turn, [name for name in running_on if name not in doses_ml and not state.pumps[name].is_stopping])
    for pump, volume_ml in doses_ml.items():
        _intend(turn, pump, volume_ml, bolus_ml.get(pump, 0.0))
    send_ready(turn)
    return doses_ml


def _plan_feed(turn: Turn, plan: Plan, demand: Demand) -> dict[str, float]:
    """What a limit cuts from a rate is dropped for good. Only what a pump rounds away is carried over."""
    setup, pumps = turn.setup, turn.state.pumps
    safety, plumbing = setup.file.safety, setup.plumbing
    turn.state.volume.hold_level(plumbing, demand.harvest, plan.volume, demand.total_ml, setup.cycle_s)
    plan.limit_feed(safety, harvested=demand.harvest)
    most_ml = (safety.max_rate_per_s if safety.max_rate_per_s is not None else float("inf")) * setup.cycle_s
    most_ml *= max(plan.volume.likeliest_ml, 1e-9)
    rate_ml, over_rate = limit(
        demand.rate_ml, [Ceiling(plumbing.feed, most_ml, "the rate asked for is above max_rate")]
    )
    rate_ml = {pump: ml for pump, ml in rate_ml.items() if ml > 1e-12}
    if _is_only_slow(turn, rate_ml):
        for pump, ml in rate_ml.items():
            pumps[pump].carried_ml += ml
        return {}
    granted_ml = plan.grant({pump: max(0.0, ml + pumps[pump].carried_ml) for pump, ml in rate_ml.items()})
    bolus_ml: dict[str, float] = {}
    for pump, wanted_ml in demand.bolus_ml.items():
        left_ml = max(0.0, most_ml - sum(rate_ml.values()) - sum(bolus_ml.values()))
        bolus_ml |= plan.grant({pump: min(wanted_ml, left_ml)}, may_wait=True)
    for pump in plumbing.feed:
        if pump in granted_ml:
            pumps[pump].carried_ml = 0.0 if pump in plan.doses_ml() else granted_ml[pump]
    plan.held_back = plan.held_back or over_rate
    is_feeding = demand.total_ml > 0 or any(pumps[pump].unstopped for pump in plumbing.feed)
    if plumbing.harvest and demand.harvest and is_feeding:
        plan.grant_harvest()
    return bolus_ml


def _is_only_slow(turn: Turn, rate_ml: Mapping[str, float]) -> bool:
    """Whether a healthy line is still busy with the last doses, as in a very short cycle.

    The feed then waits.
    """
    pumps, devices = turn.state.pumps, turn.state.devices
    busy = [name for name in (*rate_ml, *turn.setup.plumbing.harvest) if pumps[name].intent]
    answers = all(devices[turn.setup.device_of[name]].down_since_s is None for name in busy)
    has_orphan = any(intent.is_orphaned for pump in pumps.values() if (intent := pump.intent))
    has_waited = any(pumps[name].carried_ml > _CYCLES_TO_WAIT * ml for name, ml in rate_ml.items())
    return bool(busy and rate_ml) and answers and not has_orphan and not has_waited


def _intend(turn: Turn, name: str, volume_ml: float, bolus_ml: float) -> None:
    state, pump, span_s = turn.state, turn.state.pumps[name], period_s(turn, name)
    told_ml, until_s = volume_ml / factor(turn, name), state.time_s + span_s
    told_ml = max(told_ml, least_ml(turn, name) / factor(turn, name) * (1 + 2e-9))
    assert pump.range is not None
    if name not in turn.setup.plumbing.feed_and_harvest:  # an addition goes in at once
        until_s = min(until_s, turn.time_s + pump.lead_s + 1.0 + 75 * told_ml / pump.range.max_rate_ml_min)
    order = Dose(name, state.cycle, told_ml, span_s, turn.time_s + _MAY_START_WITHIN * span_s, until_s)
    record = DoseRecord(state.cycle, name, turn.time_s, turn.utc, volume_ml, 60 * volume_ml / span_s)
    pump.intent = Intent(record, factor(turn, name), bolus_ml, order, pump.range.endless)
    pump.owed_ml = max(0.0, pump.owed_ml - bolus_ml)
    turn.entries.append(record)


def send_ready(turn: Turn) -> None:
    """Feed is sent only once the harvest has confirmed its dose."""
    pumps, plumbing = turn.state.pumps, turn.setup.plumbing
    awaits_harvest = any(pumps[name].intent for name in plumbing.harvest)
    for name, pump in pumps.items():
        if pump.intent and pump.intent.order and not (awaits_harvest and name in plumbing.feed):
            order = pump.intent.order
            turn.orders.append(replace(order, by_s=turn.time_s + _MAY_START_WITHIN * order.span_s))
            pump.intent.order = None


def withhold_feed(turn: Turn, why: str) -> None:
    state, feed = turn.state, turn.setup.plumbing.feed
    waiting = [name for name in feed if (intent := state.pumps[name].intent) and intent.order]
    turn.entries += [state.pumps[name].refuse(why, failed=False) for name in waiting]
    state.feed.held_back = why if waiting else state.feed.held_back
    rest(turn, [name for name in waiting if state.pumps[name].is_running])


def rest(turn: Turn, pumps: Iterable[str]) -> None:
    """The bench goes on trying until each has confirmed it, and says soon if one does not."""
    if names := list(pumps):
        turn.orders.append(Rest(names))
    for name in names:
        pump = turn.state.pumps[name]
        pump.is_stopping = True
        pump.unstopped = pump.unstopped or (
            turn.state.service_error if pump.is_running or pump.intent else ""
        )
        if pump.intent and pump.intent.order:
            turn.entries.append(pump.refuse("the pump was stopped first", failed=False))
