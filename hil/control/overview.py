"""How the run stands, in the form that monitors read."""

import math
import os
import time

from hil.control.controller import Controller
from hil.record.directory import FORMAT
from hil.record.status import BottleStatus, Manifest, ProfileStatus, PumpStatus, Status


def overview(controller: Controller, manifest: Manifest) -> Status:
    position, stock, unit_s = controller.position, controller.stock, manifest["seconds_per_unit"]
    time_s = (
        max(controller.clock.glance(), position.time_s) if controller.state != "idle" else position.time_s
    )
    series = controller.clock.series()
    return Status(
        format=FORMAT,
        name=manifest["name"],
        emulated=manifest["options"]["emulate"],
        state=controller.state,
        cause=controller.cause,
        finished=controller.finished,
        alive=True,
        pid=os.getpid(),
        updated_utc=time.time(),
        cycle=position.cycle,
        time_s=position.time_s if controller.finished else time_s,
        time_unit=manifest["time_unit"],
        profile=_profile(controller, time_s),
        requested_dilution=position.requested_per_s * unit_s,
        delivered_dilution=position.delivered_per_s * unit_s,
        volume_ml=stock.volume_ml if controller.experiment.file.vessel else 0.0,
        sensors=controller.sensors.status(),
        estimates=controller.supervisor.estimates,
        truth={name.removeprefix("truth."): value for name, value in series.items()},
        pumps=_pumps(controller),
        devices={name: station.status.copy() for name, station in controller.bench.stations.items()},
        bottles={
            name: BottleStatus(
                waste=name in stock.harvest_pumps,
                volume_ml=bottle.volume_ml,
                left_ml=stock.left_ml[name],
                time_left_s=stock.time_left_s(name),
            )
            for name, bottle in stock.bottles.items()
        },
        alarms=[alarm.copy() for alarm in controller.alarms.listed.values()],
    )


def _profile(controller: Controller, time_s: float) -> ProfileStatus:
    """The profile has been asked up to the next cycle, so its own clock is a little ahead."""
    status, position = controller.profile.status(), controller.position
    if controller.state == "running" and position.cycle >= 0:
        ahead_s = min(status["elapsed_s"], max(0.0, position.time_s + controller.cycle_s - time_s))
        status["elapsed_s"] -= ahead_s
        if status["remaining_s"] is not None:
            status["remaining_s"] += ahead_s
    if math.isfinite(left_s := max(0.0, controller.until_s - time_s)):
        status["remaining_s"] = (
            left_s if status["remaining_s"] is None else min(left_s, status["remaining_s"])
        )
    return status


def _pumps(controller: Controller) -> dict[str, PumpStatus]:
    return {
        name: PumpStatus(
            rate_ml_min=line.account.dose.rate_ml_min if line.account.dose else 0.0,
            total_ml=line.account.total_ml,
            protection=str(line.pump.limits.protection) if line.pump else "",
        )
        for name, line in controller.dosing.lines.items()
    }
