"""From the bench as plain data to drivers, and the one way to stop many pumps at once."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import drivers


@dataclass(frozen=True)
class Wired:
    buses: dict[str, drivers.Bus]
    devices: dict[str, drivers.Device]
    pumps: dict[str, drivers.Pump]

    def close(self) -> None:
        for bus in self.buses.values():
            bus.close()


def wire(wiring: Mapping[str, Any], trace: Callable[[str, str], None] | None = None) -> Wired:
    """Opens nothing and sends nothing. `trace` is given a bus's name and a line of its traffic."""
    buses = {
        name: drivers.Bus(**line, trace=partial(trace, name) if trace else None)
        for name, line in wiring["buses"].items()
    }
    devices = {
        name: drivers.create_device(device["driver"], buses[device["bus"]], device["settings"])
        for name, device in wiring["devices"].items()
    }
    pumps = {name: devices[device].pumps[channel] for name, (device, channel) in wiring["pumps"].items()}
    return Wired(buses, devices, pumps)


def stop_pumps(pumps: Mapping[str, drivers.Pump]) -> dict[str, str]:
    """Stop each in a thread of its own, so that none holds up another. Returns why any did not stop."""
    with ThreadPoolExecutor(max(1, len(pumps)), thread_name_prefix="stop") as threads:
        attempts = {name: threads.submit(pump.stop) for name, pump in pumps.items()}
    return {name: str(error) for name, attempt in attempts.items() if (error := attempt.exception())}
