"""What the controller makes of the bench's reports, as they come between cycles."""

from collections.abc import Iterable

from hil.bench import messages as m
from hil.control import outputs, pumping
from hil.control.alarms import Condition
from hil.control.cycle import due_s
from hil.control.interlocks.supply import unstopped_conditions
from hil.control.lifecycle import has_ended
from hil.control.measurements import Arrival
from hil.control.turn import Turn, pure
from hil.record.entries import SensorReading


@pure
def hear(turn: Turn, reports: Iterable[m.Report]) -> None:
    state, unsafe = turn.state, turn.state.unsafe
    for report in reports:
        match report:
            case m.Polled():
                _polled(turn, report)
            case m.DoseReport() if report.pump in state.pumps:
                _dosed(turn, report)
            case m.PumpRange():
                state.pumps[report.pump].range = report
            case m.Rested() if report.pump in state.pumps and report.error:
                state.pumps[report.pump].unstopped = report.error
            case m.Rested() if report.pump in state.pumps:
                turn.entries += state.pumps[report.pump].rested(report)
            case m.LevelReport():
                _level(turn, report)
            case m.Attached():
                _attached(turn, report)
            case m.Lost():
                lose_service(turn, report.cause)
                state.alarms.sound(Condition("bench", report.cause, critical=True), turn.time_s, turn.log)
    if state.unsafe != unsafe:
        state.alarms.update(unstopped_conditions(state.unsafe), turn.time_s, turn.log, among="unstopped:")


def _polled(turn: Turn, report: m.Polled) -> None:
    setup, state, device = turn.setup, turn.state, turn.state.devices[report.device]
    device.has_reported, device.requests = True, device.requests + 1
    if report.news:
        turn.log("device", "warning", report.device, f"{report.device}: {report.news}")
    for name, (source, _) in setup.sources.items() if report.news or report.error else ():
        state.sensors[name].was_away |= source == report.device
    if report.error:
        device.errors, device.detail = device.errors + 1, report.error
        device.down_since_s = turn.time_s if device.down_since_s is None else device.down_since_s
        return
    device.down_since_s, device.identity, device.latency_s = None, report.identity, report.latency_s
    at_s = min(report.at_s, turn.time_s)
    for name, pump in state.pumps.items():
        if setup.device_of[name] == report.device and pump.dose and not pump.dose.is_orphaned:
            pump.dose.seen_s = max(pump.dose.seen_s, at_s)
    for name, (source, channel) in setup.sources.items():
        if source == report.device and channel in report.readings:
            sensor, (value, unit, quality, detail) = state.sensors[name], report.readings[channel]
            if (late := sensor.arrival) and sensor.logged_cycle < state.cycle:
                why = "it came too late for its cycle, and a newer one took its place"
                turn.entries.append(
                    SensorReading(state.cycle, name, late.utc, *late.measurement[:2], None, "bad", why)
                )
                sensor.logged_cycle = state.cycle
            sensor.arrival = Arrival((value, unit, quality, detail), at_s, turn.utc - (turn.time_s - at_s))


def _dosed(turn: Turn, report: m.DoseReport) -> None:
    pump = turn.state.pumps[report.pump]
    is_answer = pump.intent is not None and pump.intent.record.cycle == report.number
    was_failing = not is_answer and pump.dose is not None and pump.dose.has_failed
    rows = pump.hear(report)
    turn.entries += rows
    if rows and report.failed and not was_failing:
        fate = "was cut short" if report.outcome == "confirmed" else f"is {report.outcome}"
        turn.log("device", "warning", report.pump, f"the dose of {report.pump} {fate}: {report.detail}")
    if is_answer and report.pump in turn.setup.plumbing.harvest:
        if report.outcome != "confirmed":
            pumping.withhold_feed(turn, "the harvest failed")
        pumping.send_ready(turn)


def _level(turn: Turn, report: m.LevelReport) -> None:
    output = turn.state.outputs[report.output]
    if report.restored:
        value = turn.setup.outputs[report.output].spell(report.value)
        turn.log(
            "device",
            "warning",
            report.output,
            f"{report.output} had lost its setting, and is back at {value}",
        )
    if (
        has_ended(turn.state.mode) and report.value == "off"
    ):  # `hil stop` may have asked for more than the file
        output.sent = "off"
    if report.value == output.sent:
        output.error_since_s = output.error_since_s if output.error else turn.time_s
        output.is_confirmed, output.error = not report.error, report.error


def _attached(turn: Turn, report: m.Attached) -> None:
    """Whatever an earlier controller or service left the pumps doing, they are stopped first."""
    state = turn.state
    if report.problems:
        lose_service(turn, "; ".join(message for _, message in report.problems))
        return
    state.service_error = ""
    pumping.rest(turn, state.pumps)
    if state.mode != "idle":
        watch(turn)
        for output in state.outputs.values():
            output.source = ""
        outputs.drive(turn)


def lose_service(turn: Turn, cause: str) -> None:
    state = turn.state
    state.service_error = cause
    for pump in state.pumps.values():
        turn.entries += pump.orphan()
    for device in state.devices.values():
        device.down_since_s, device.detail = turn.time_s, cause
    for sensor in state.sensors.values():
        sensor.was_away = True


def watch(turn: Turn) -> None:
    """Ask for each loop's readings in time for its turns. A device with none is still asked for its news."""
    setup, state = turn.setup, turn.state
    for device in setup.file.devices:
        by_period: dict[float, tuple[float, set[str]]] = {}
        for loop, period_s in setup.periods_s.items():
            sources = [setup.sources[name] for name in setup.read_for[loop] if name in setup.sources]
            channels = {channel for source, channel in sources if source == device}
            if channels or not by_period:
                first_s = due_s(setup, state, loop)
                first_s += period_s * (
                    first_s <= turn.time_s + 1e-3
                )  # that one has its readings, or is too soon
                by_period.setdefault(period_s, (first_s, set()))[1].update(channels)
        turn.orders += [
            m.Watch(device, sorted(names), at_s, every_s) for every_s, (at_s, names) in by_period.items()
        ]
