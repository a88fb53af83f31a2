"""Gathers a calibration's points at the bench, with the operator's help."""

import math
import re
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import drivers
from hil.errors import HilError, InputError
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment
from hil.experiment.wiring import Instruments, assemble
from hil.interruption import Interruption
from hil.text import duration, printable, volume

_READINGS = 3
_SETTLE_S = 3.0  # for the last drop to fall, and for a probe to give a new value
_USUAL_ML = 10.0


class UnstoppedError(HilError):
    """A pump did not confirm its stop."""


def parse_number(text: str) -> float:
    """A typed number, with a decimal point or comma. Raises ValueError."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", text):
        raise ValueError(f'"{text}" could be thousands or a fraction; use a decimal point, or no comma')
    if not re.fullmatch(r"[-+]?([0-9]{1,15}[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]{1,2})?", text):
        raise ValueError(f'"{text[:40]}" is not a plain number')
    return float(text.replace(",", "."))


def ask_number(question: str) -> float | None:
    """None for an empty line."""
    while answer := input(printable(question)).strip():
        try:
            return parse_number(answer)
        except ValueError as error:
            print(printable(str(error)))
    return None


@dataclass(frozen=True)
class Workbench:
    """An experiment's devices, real or emulated, with the clock that they follow."""

    experiment: Experiment
    bench: Instruments
    now: Callable[[], float]
    sleep: Callable[[float], None]

    def pump(self, name: str) -> tuple[drivers.Device, drivers.Pump]:
        owner, channel = split_source(self.experiment.file.pumps[name].source)
        device = self.bench.devices[owner]
        device.connect()
        device.poll()  # what befell it while the operator was busy is no matter
        return device, device.pumps[channel]

    def read(self, sensor: str) -> list[float]:
        """A few raw readings, far enough apart to be independent."""
        owner, channel = split_source(self.experiment.file.sensors[sensor].source or "")
        device, values = self.bench.devices[owner], []
        device.survey()
        for _ in range(_READINGS):
            self.sleep(_SETTLE_S / _READINGS)
            reading = device.read([channel])[channel]
            if reading.value is None:
                raise drivers.DeviceError(f"{sensor} has no good reading: {reading.detail}")
            values.append(reading.value)
        return values

    def weigh_ml(self, sensor: str) -> float:
        file = self.experiment.file
        owner, channel = split_source(file.sensors[sensor].source or "")
        unit = file.sensors[sensor].unit or self.bench.devices[owner].channels[channel]
        try:
            ml_per_unit = file.safety.ml_per(unit)
        except ValueError:
            raise InputError(f'--balance: {sensor} is in "{unit}", which is no weight or volume') from None
        self.sleep(_SETTLE_S)
        return file.sensors[sensor].calibration.apply(statistics.median(self.read(sensor))) * ml_per_unit

    def plan(self, name: str, volume_ml: float | None, rate_ml_s: float | None) -> drivers.Dose:
        """By default 10 mL in a minute, but within a quarter of its top speed and two minutes."""
        pump = self.pump(name)[1]
        slowest, fastest = pump.limits.min_rate_ml_min, pump.limits.max_rate_ml_min
        rate_ml_min = max(min(fastest / 4, _USUAL_ML), slowest) if rate_ml_s is None else 60 * rate_ml_s
        if not slowest * 0.999 <= rate_ml_min <= fastest * 1.001:
            raise InputError(f"--rate: {name} gives from {slowest:.3g} to {fastest:.4g} mL/min")
        volume_ml = min(_USUAL_ML, 2 * rate_ml_min) if volume_ml is None else volume_ml
        if (dose := pump.plan(volume_ml, 60 * volume_ml / rate_ml_min)) is None:
            raise InputError(f"--volume: {name} cannot give as little as {volume(volume_ml)}")
        return dose

    def deliver(self, name: str, dose: drivers.Dose) -> float:
        """Run a dose to its end, and return the mL that the pump was told. It is stopped whatever happens."""
        device, pump = self.pump(name)
        lasts_s = 60 * dose.volume_ml / dose.rate_ml_min
        with Interruption() as interruption:
            try:
                outcome, detail = pump.start(dose)
                began_s = self.now()
                if outcome != drivers.Outcome.CONFIRMED:
                    raise drivers.DeviceError(f"the dose is {outcome}: {detail}")
                # A finite dose ends by itself, and is given time to.
                self._watch(device, began_s + (lasts_s if dose.endless else 1.02 * lasts_s + 1), interruption)
            finally:
                _stop(name, pump)
            ended_s = self.now()  # like the start, once it is confirmed, so that the two delays cancel
        if interruption.seen:
            raise KeyboardInterrupt
        return dose.rate_ml_min * (ended_s - began_s) / 60 if dose.endless else dose.volume_ml

    def _watch(self, device: drivers.Device, until_s: float, interruption: Interruption) -> None:
        polled_s = self.now()
        while (left_s := until_s - self.now()) > 1e-6 and not interruption.seen:
            self.sleep(min(left_s, 0.1))
            # Not just before the end, where a slow reply would prolong a dose that is timed from here.
            if self.now() - polled_s >= min(device.keep_alive_s or math.inf, 5) and left_s > 1:
                polled_s = self.now()
                if news := device.poll():
                    raise drivers.DeviceError("; ".join(news))


def _stop(name: str, pump: drivers.Pump) -> None:
    try:
        pump.stop()
    except drivers.DeviceError as error:
        raise UnstoppedError(f"{name} MAY STILL BE RUNNING; switch it off by hand ({error})") from None


@contextmanager
def workbench(experiment: Experiment, ports: dict[str, str], *, emulate: bool) -> Iterator[Workbench]:
    with ExitStack() as stack:
        clock: tuple[Callable[[], float], Callable[[float], None]] = time.monotonic, time.sleep
        if emulate:
            from hil.emulation.rig import Rig

            rig = stack.enter_context(Rig(experiment, seed=0))
            ports, clock = rig.ports, (lambda: rig.time_s, lambda seconds: rig.advance(rig.time_s + seconds))
        bench = assemble(experiment.file, ports)
        for bus in bench.buses.values():
            stack.enter_context(bus)
        yield Workbench(experiment, bench, *clock)


def describe(dose: drivers.Dose) -> str:
    lasts = duration(60 * dose.volume_ml / dose.rate_ml_min)
    return f"{volume(dose.volume_ml)} at {dose.rate_ml_min:.3g} mL/min, which takes {lasts}"


def pump_points(
    bench: Workbench, name: str, dose: drivers.Dose, repeats: int, balance: str | None
) -> Iterator[tuple[float, float]]:
    catch = f"{balance} will weigh each" if balance else "Catch each in a tared beaker"
    print(printable(f"{name} will give {repeats} x {describe(dose)}. {catch}. Ctrl-C stops it."))
    for number in range(1, repeats + 1):
        if number == 1 or not balance:
            input(f"Press Enter to start dose {number}: ")
        before_ml = bench.weigh_ml(balance) if balance else 0.0
        told_ml = bench.deliver(name, dose)
        if balance:
            got_ml = abs(bench.weigh_ml(balance) - before_ml)
        elif (grams := ask_number("Its weight in g (nothing to leave it out): ")) is not None:
            got_ml = grams / bench.experiment.file.safety.density_g_ml
        else:
            continue
        print(f"  told {told_ml:.4g} mL, delivered {got_ml:.4g} mL")
        yield round(told_ml, 6), round(got_ml, 6)


def sensor_points(bench: Workbench, name: str) -> Iterator[tuple[float, float]]:
    print(printable(f"Give {name} one standard after another, and let it settle in each."))
    seen: dict[float, list[float]] = {}
    while (value := ask_number("The standard's true value (nothing to finish): ")) is not None:
        try:
            readings = bench.read(name)
        except drivers.DeviceError as error:
            print(printable(f"  not taken: {error}"))
            continue
        print(f"  reads {statistics.fmean(readings):.6g}, from {min(readings):.6g} to {max(readings):.6g}")
        for other, earlier in seen.items():
            if other != value and min(readings) <= max(earlier) and min(earlier) <= max(readings):
                print(f"  that is the same as it read in {other:g}; is it in the new standard, and settled?")
        seen[value] = readings
        yield float(f"{statistics.fmean(readings):.8g}"), value
