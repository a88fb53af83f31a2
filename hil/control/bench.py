"""All the devices of a run. Each bus has its own threads, so a silent one delays no other."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import drivers
from hil.control.alarms import Condition, Log
from hil.control.station import Station, explain
from hil.control.wiring import Wired, stop_pumps
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment

# A device that has failed this often in a row is tried only after the doses, where it costs no time.
_DOWN_AFTER = 2
_GLANCE_S = 0.05


class Bench:
    def __init__(self, experiment: Experiment, wired: Wired, log: Log) -> None:
        file = experiment.file
        self.wired = wired
        self.stations = {
            name: Station(name, wired.devices[name], device.driver, device.bus, log)
            for name, device in file.devices.items()
        }
        self._sources = {name: split_source(s.source) for name, s in file.sensors.items() if s.source}
        for name, station in self.stations.items():
            station.channels = sorted(
                {channel for device, channel in self._sources.values() if device == name}
            )
        self.station_of = {name: self.stations[split_source(p.source)[0]] for name, p in file.pumps.items()}
        # Neither a reading nor a dose queues behind the time-outs of a device that is down.
        self._lanes = {
            (bus, lane): ThreadPoolExecutor(1, thread_name_prefix=f"{bus}-{lane}")
            for bus in file.buses
            for lane in ("read", "dose", "revive")
        }
        self._errands: dict[str, Future[Any]] = {}
        self.halted = threading.Event()
        self.while_waiting: Callable[[], None] = lambda: None

    @property
    def keep_alive_s(self) -> float | None:
        return min(filter(None, (s.device.keep_alive_s for s in self.stations.values())), default=None)

    def connect(self) -> dict[str, str]:
        """Returns why any device could not be connected."""
        wait([self._errand(s, s.visit) for s in self.stations.values() if not s.ready])
        return {name: s.status["detail"] for name, s in self.stations.items() if not s.ready}

    def read(self, timeout_s: float) -> dict[str, drivers.Reading]:
        """A reading for every sensor, if only a bad one."""
        up = [s for s in self.stations.values() if s.failures < _DOWN_AFTER and not self._is_busy(s)]
        visits = {s.name: self._errand(s, s.visit) for s in sorted(up, key=lambda station: station.failures)}
        self._await(list(visits.values()), timeout_s)
        readings = {}
        for sensor, (device, channel) in self._sources.items():
            station, visit = self.stations[device], visits.get(device)
            found = visit.result().get(channel) if visit and visit.done() else None
            cause = "no reply in time" if station.ready else station.status["detail"]
            unit = station.device.channels[channel]
            readings[sensor] = found or drivers.Reading(None, unit, time.time(), drivers.Quality.BAD, cause)
        return readings

    def revive(self, timeout_s: float) -> None:
        """Try the devices that are down."""
        down = [s for s in self.stations.values() if s.failures >= _DOWN_AFTER and not self._is_busy(s)]
        self._await([self._errand(station, station.visit) for station in down], timeout_s)

    def keep_alive(self, timeout_s: float) -> None:
        watched = [s for s in self.stations.values() if s.device.keep_alive_s and not self._is_busy(s)]
        self._await([self._errand(station, station.check) for station in watched], timeout_s)

    def start(self, doses: Mapping[str, drivers.Dose], timeout_s: float) -> dict[str, tuple[str, str]]:
        """Each dose's outcome, and the reason if it is not confirmed. One that is too late is never sent."""
        threads = {pump: self._lanes[self.station_of[pump].bus, "dose"] for pump in doses}
        starts = {pump: threads[pump].submit(self._start, pump, dose) for pump, dose in doses.items()}
        self._await(list(starts.values()), timeout_s)
        late = [pump for pump, start in starts.items() if start.cancel()]
        # One that is on the wire is seen through: a stop sent now could overtake its start.
        self._await([start for pump, start in starts.items() if pump not in late], None)
        return {p: ("refused", "its bus was busy") if p in late else s.result() for p, s in starts.items()}

    def _start(self, pump: str, dose: drivers.Dose) -> tuple[str, str]:
        station = self.station_of[pump]
        if self.halted.is_set():
            return "refused", "the run is stopping"
        if not station.ready:
            return "refused", station.status["detail"]
        try:
            outcome, detail = self.wired.pumps[pump].start(dose)
        except Exception as error:
            outcome, detail = drivers.Outcome.UNCERTAIN, explain(error)
        if outcome != drivers.Outcome.CONFIRMED:
            station.fail(detail)
        if self.halted.is_set():
            self.stop([pump])  # the halt may have slipped in ahead of the start
        return str(outcome), detail

    def stop(self, pumps: list[str]) -> dict[str, str]:
        """Returns why any of them is not known to have stopped."""
        return stop_pumps({name: self.wired.pumps[name] for name in pumps}) if pumps else {}

    def halt(self) -> None:
        """Stop every pump now, and start none again. Any thread may call it."""
        self.halted.set()
        self.stop(list(self.wired.pumps))

    def conditions(self) -> Iterator[Condition]:
        for name, station in self.stations.items():
            if station.failures >= _DOWN_AFTER:
                has_pumps = station in self.station_of.values()
                yield Condition(f"device:{name}", f"{name}: {station.status['detail']}", critical=has_pumps)

    def close(self) -> None:
        for thread in self._lanes.values():
            thread.shutdown(cancel_futures=True)
        self.wired.close()

    def _is_busy(self, station: Station) -> bool:
        return station.name in self._errands and not self._errands[station.name].done()

    def _errand(self, station: Station, action: Callable[[], Any]) -> Future[Any]:
        lane = "revive" if station.failures >= _DOWN_AFTER else "read"
        self._errands[station.name] = self._lanes[station.bus, lane].submit(action)
        return self._errands[station.name]

    def _await(self, futures: list[Future[Any]], timeout_s: float | None) -> None:
        """A halt cuts short any wait that has a time-out."""
        deadline = time.monotonic() + (timeout_s or 0.0)
        while timeout_s is None or not self.halted.is_set():
            left_s = _GLANCE_S if timeout_s is None else min(_GLANCE_S, deadline - time.monotonic())
            if left_s <= 0 or not wait(futures, left_s).not_done:
                return
            if timeout_s is not None:  # a driver that never returns is a hang, for the guard to see
                self.while_waiting()
