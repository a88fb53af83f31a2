"""The loops beside the feed, and the levels that they, the profile and the operator ask of the outputs."""

from collections.abc import Iterator, Mapping

from hil.bench.messages import SetLevel
from hil.control.alarms import Condition
from hil.control.arbiter import arbitrate
from hil.control.lifecycle import has_ended
from hil.control.process import ProcessValues
from hil.control.pumping import least_ml
from hil.control.state import FEED
from hil.control.turn import Turn
from hil.experiment.levels import SafeValue, Value

_UNCONFIRMED_FOR_S = 30.0


def apply_settings(turn: Turn, settings: Mapping[str, float | str]) -> None:
    """From a step or an action. What the operator has set stays in force until it is released."""
    for name, setting in settings.items():
        if name in turn.state.loops:
            turn.state.loops[name].set_point = turn.setup.loops[name].set_point_of(setting)
        else:
            turn.state.outputs[name].planned = turn.setup.outputs[name].value(setting)


def run_loops(turn: Turn, values: ProcessValues) -> dict[str, float]:
    """Those whose turn it is. Returns the doses that they want."""
    state, wanted_ml = turn.state, {}
    for name in state.timetable.due:
        if (loop := turn.setup.loops.get(name)) is None:
            continue
        sensor = state.sensors.get(loop.variable)
        doses_ml = loop.step(
            state.loops[name],
            state.time_s,
            values.value(loop.variable),
            is_fresh=sensor is None or sensor.is_fresh,
            is_overruled=all(_is_overruled(turn, output) for output in loop.section.outputs),
            is_warming_up=values.is_warming_up and sensor is None,
            levels={output: each.sent for output, each in state.outputs.items()},
        )
        for pump, dose_ml in doses_ml.items():
            dose_ml = max(dose_ml, least_ml(turn, pump)) if loop.law == "pulse" else dose_ml
            if dose_ml <= loop.room_ml(state.loops[name], pump):
                wanted_ml[pump] = dose_ml
            else:
                state.loops[name].capped = pump
    return wanted_ml


def _is_overruled(turn: Turn, output: str) -> bool:
    state = turn.state
    if output not in state.outputs:
        return output in state.holds or state.paused_by_operator
    pauses = state.paused_by_operator and turn.setup.outputs[output].section.on_pause is not None
    return output in state.holds or pauses or state.outputs[output].manual is not None


def drive(turn: Turn, *, all_off: bool = False, renew: bool = False) -> None:
    """Have each output's arbiter decide, and send what has changed.

    With `renew`, a device that times itself out is told again if it is the turn of its loop.
    """
    setup, state = turn.setup, turn.state
    for name, output in setup.outputs.items():
        its, loop = state.outputs[name], setup.loop_of.get(name)
        # Once nobody asks anything of it, a relay opens, and any other output stays as it is.
        unasked = "off" if output.is_relay and its.sent is not None else its.sent
        held = its.sent if its.lasting is None else its.lasting
        on_stop, on_pause = _safe(output.safe_values["on_stop"], held), output.section.on_pause
        paused = (
            _safe(output.safe_value(on_pause), held)
            if state.paused_by_operator and on_pause is not None
            else None
        )
        is_over, is_tripped = has_ended(state.mode), state.mode == "faulted" and name in state.holds
        request = arbitrate(
            stop=("off" if all_off or is_tripped else on_stop) if is_over else None,
            interlock="off" if name in state.holds else None,
            operator=its.manual if its.manual is not None else paused,
            loop=state.loops[loop].levels.get(name) if loop else None,
            profile=unasked if its.planned is None else its.planned,
        )
        if request is None or (is_over and request.source != "stop"):
            continue
        lapses = (output.is_timed or output.is_relay) and request.value != "off"
        is_due = renew and lapses and (loop or FEED) in state.timetable.due
        lasting = (
            setup.loops[loop].lasting(state.loops[loop], name) if loop and request.source == "loop" else None
        )
        if (request.value, lasting) != (its.sent, its.lasting) or is_due or is_over or not its.source:
            period_s = None if is_over else setup.periods_s[loop or FEED]
            turn.orders.append(SetLevel(name, request.value, period_s, lasting))
            its.sent, its.lasting, its.is_confirmed = request.value, lasting, False
        its.source = request.source


def _safe(value: SafeValue, held: Value | None) -> Value | None:
    return held if value == "hold" else value


def output_conditions(turn: Turn) -> Iterator[Condition]:
    state = turn.state
    for name, loop in turn.setup.loops.items():
        yield from loop.conditions(state.loops[name], state.time_s)
    for name, its in state.outputs.items():
        if (
            its.error
            and its.sent not in (None, "off")
            and turn.time_s - its.error_since_s >= _UNCONFIRMED_FOR_S
        ):
            assert its.sent is not None
            message = f"{name} has not taken {turn.setup.outputs[name].spell(its.sent)}: {its.error}"
            yield Condition(f"output:{name}", message, critical=True)
