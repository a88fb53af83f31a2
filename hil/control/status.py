"""How the run stands, in the form that monitors read."""

import math
from collections.abc import Mapping

from hil.control.setup import Setup
from hil.control.state import ControlState, DeviceState
from hil.control.turn import volume_of
from hil.control.volume.totaliser import Totaliser
from hil.record import status as shapes
from hil.record.status import EstimateStatus, Manifest, Status


def status_of(
    setup: Setup,
    state: ControlState,
    manifest: Manifest,
    time_s: float,
    estimates: Mapping[str, EstimateStatus],
) -> Status:
    """All but what only the process knows: its number, the calendar and an emulator's truth."""
    unit_s, volume = manifest["seconds_per_unit"], volume_of(setup, state)
    time_s = state.time_s if state.mode == "idle" or state.finished else max(time_s, state.time_s)
    has_vessel = setup.file.vessel is not None
    return {
        **shapes.blank_status(manifest),
        "state": state.mode,
        "cause": state.cause,
        "finished": state.finished,
        "cycle": state.cycle,
        "time_s": time_s,
        "profile": _profile(setup, state, time_s),
        "requested_dilution": state.feed.requested_per_s * unit_s,
        "delivered_dilution": state.feed.delivered_per_s * unit_s,
        "volume_ml": volume.likeliest_ml * has_vessel,
        "volume_doubt_ml": volume.doubt_ml * has_vessel,
        "sensors": _sensors(setup, state),
        "estimates": dict(estimates),
        "pumps": _pumps(setup, state, time_s),
        "outputs": _outputs(setup, state),
        "loops": _loops(setup, state),
        "devices": _devices(setup, state),
        "bottles": _bottles(setup, state),
        "alarms": [shapes.AlarmStatus(**vars(alarm)) for alarm in state.alarms.listed.values()],  # type: ignore[typeddict-item]
    }


def _profile(setup: Setup, state: ControlState, time_s: float) -> shapes.ProfileStatus:
    """The profile has been asked up to the next cycle, so its own clock is a little ahead."""
    status = setup.profile.at(state.profile, lambda *event: None).status()
    if state.mode == "running" and state.cycle >= 0:
        ahead_s = min(
            status["elapsed_s"], setup.cycle_s, max(0.0, state.feed.began_s + setup.cycle_s - time_s)
        )
        status["elapsed_s"] -= ahead_s
        if status["remaining_s"] is not None:
            status["remaining_s"] += ahead_s
    if math.isfinite(left_s := max(0.0, setup.until_s - time_s)):
        status["remaining_s"] = (
            left_s if status["remaining_s"] is None else min(left_s, status["remaining_s"])
        )
    return status


def _sensors(setup: Setup, state: ControlState) -> dict[str, shapes.SensorStatus]:
    return {
        name: shapes.SensorStatus(
            value=sensor.value,
            time_s=None if sensor.value is None else sensor.good_s,
            unit=setup.units[name],
            quality="bad" if sensor.at_fault and not sensor.good_in_a_row else sensor.quality,
            detail=sensor.detail,
        )
        for name, sensor in state.sensors.items()
    }


def _rate_ml_min(pump: Totaliser, device: DeviceState, time_s: float) -> float:
    """A pump that has fallen silent cannot say that its finite dose is over."""
    if (dose := pump.dose) is None or dose.has_ended:
        return 0.0
    is_over = (
        device.down_since_s is not None and not dose.endless and dose.ml_by(time_s) >= dose.record.volume_ml
    )
    return 0.0 if is_over else dose.record.rate_ml_min


def _pumps(setup: Setup, state: ControlState, time_s: float) -> dict[str, shapes.PumpStatus]:
    return {
        name: shapes.PumpStatus(
            rate_ml_min=_rate_ml_min(pump, state.devices[setup.device_of[name]], time_s),
            total_ml=pump.total_ml,
            protection=pump.range.protection if pump.range else "",
            correction=pump.correction,
            owed_ml=pump.owed_ml,
        )
        for name, pump in state.pumps.items()
    }


def _outputs(setup: Setup, state: ControlState) -> dict[str, shapes.OutputStatus]:
    """Nobody knows whether an output is on while its device does not answer."""
    devices = {name: state.devices[setup.device_of[name]] for name in state.outputs}
    lost = {name: device.detail for name, device in devices.items() if device.down_since_s is not None}
    return {
        name: shapes.OutputStatus(
            value=None if its.sent in (None, "off") else float(its.sent or 0.0),
            unit=setup.outputs[name].unit,
            on=None if its.sent is None or its.error or name in lost else its.sent != "off",
            set_by=its.source,
            detail=its.error or lost.get(name, ""),
        )
        for name, its in state.outputs.items()
    }


def _loops(setup: Setup, state: ControlState) -> dict[str, shapes.LoopStatus]:
    return {
        name: shapes.LoopStatus(
            variable=setup.loops[name].variable,
            value=loop.value,
            set_point=loop.target,
            mode="manual" if loop.is_manual else loop.mode,
            outputs=setup.loops[name].section.outputs,
        )
        for name, loop in state.loops.items()
    }


def _devices(setup: Setup, state: ControlState) -> dict[str, shapes.DeviceStatus]:
    return {
        name: shapes.DeviceStatus(
            driver=setup.file.devices[name].driver,
            bus=setup.file.devices[name].bus,
            identity=device.identity,
            ok=device.has_reported and device.down_since_s is None,
            detail=device.detail,
            requests=device.requests,
            errors=device.errors,
            latency_s=device.latency_s,
        )
        for name, device in state.devices.items()
    }


def _bottles(setup: Setup, state: ControlState) -> dict[str, shapes.BottleStatus]:
    return {
        name: shapes.BottleStatus(
            waste=setup.plumbing.signs[name] < 0,
            volume_ml=setup.plumbing.bottles[name].volume_ml,
            left_ml=round(bottle.left_ml, 9) + 0.0,
            time_left_s=bottle.time_left_s(setup.plumbing.bottles[name]),
        )
        for name, bottle in state.volume.bottles.items()
    }
