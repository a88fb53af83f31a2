"""What a calibration does at the bench: take readings, weigh, and give one dose at a time."""

import math
import statistics
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import drivers
from hil.bench.client import BenchClient
from hil.bench.messages import (
    Attach,
    Dose,
    DoseReport,
    Lost,
    Polled,
    PumpRange,
    Report,
    Rest,
    Rested,
    Survey,
    Surveyed,
    Watch,
)
from hil.commission.access import Trace, attach, bench_client, part_of
from hil.errors import HilError, InputError
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment
from hil.experiment.wiring import sensor_units
from hil.interruption import Interruption
from hil.text import unstopped_message, volume

_READINGS = 3
_SETTLE_S = 3.0  # for the last drop to fall, and for a probe to give a new value
_USUAL_ML = 10.0
_POLL_EVERY_S = 2.0


class UnstoppedError(HilError):
    """A pump did not confirm its stop."""


class Workbench:
    """One pump or sensor of an experiment, and any balance for it. Only that pump is leased."""

    def __init__(self, experiment: Experiment, bench: BenchClient, terms: Attach) -> None:
        self.experiment, self._bench, self._doses = experiment, bench, 0
        attach(bench, experiment, terms)

    def read(self, sensor: str) -> list[float]:
        """A few raw readings, far enough apart to be independent."""
        owner, channel = split_source(self.experiment.file.sensors[sensor].source or "")
        values = []
        for _ in range(_READINGS):
            self._bench.host.sleep(_SETTLE_S / _READINGS)
            self._bench.send(Survey(owner, [channel]))
            survey = self._bench.expect(Surveyed)
            if error := survey.error or survey.port_error:
                raise drivers.DeviceError(error)
            value, _, _, detail = survey.readings[channel]
            if value is None:
                raise drivers.DeviceError(f"{sensor} has no good reading: {detail}")
            values.append(value)
        return values

    def weigh_ml(self, sensor: str) -> float:
        file, unit = self.experiment.file, sensor_units(self.experiment)[sensor]
        try:
            ml_per_unit = file.safety.ml_per(unit)
        except ValueError:
            raise InputError(f'--balance: {sensor} is in "{unit}", which is no weight or volume') from None
        self._bench.host.sleep(_SETTLE_S)
        return file.sensors[sensor].calibration.apply(statistics.median(self.read(sensor))) * ml_per_unit

    def _scale(self, name: str) -> float:
        """A pump on a relay is told its time as a volume at 1 mL/min."""
        pump = self.experiment.file.pumps[name]
        return pump.factor / pump.calibration

    def plan(self, name: str, volume_ml: float | None, rate_ml_s: float | None) -> drivers.Dose:
        """By default 10 mL in a minute, but within a quarter of its top speed and two minutes."""
        limits, scale = self._await_range(name), self._scale(name)
        slowest, fastest = scale * limits.min_rate_ml_min, scale * limits.max_rate_ml_min
        rate_ml_min = max(min(fastest / 4, _USUAL_ML), slowest) if rate_ml_s is None else 60 * rate_ml_s
        if not slowest * 0.999 <= rate_ml_min <= fastest * 1.001:
            raise InputError(f"--rate: {name} gives from {slowest:.3g} to {fastest:.4g} mL/min")
        volume_ml = min(_USUAL_ML, 2 * rate_ml_min) if volume_ml is None else volume_ml
        if volume_ml <= 0 or volume_ml < scale * limits.least_dose_ml * 0.999:
            raise InputError(f"--volume: {name} cannot give as little as {volume(volume_ml)}")
        return drivers.Dose(volume_ml, min(max(rate_ml_min, slowest * (1 + 1e-6)), fastest), limits.endless)

    def _await_range(self, name: str) -> PumpRange:
        owner, failures = split_source(self.experiment.file.pumps[name].source)[0], 0
        while True:
            for report in self._hear(0.5):
                if isinstance(report, PumpRange):
                    return report
                if isinstance(report, Polled) and report.device == owner and report.error:
                    failures += 1
                    if report.port or failures >= 2:
                        raise drivers.DeviceError(report.error)

    def _hear(self, seconds: float) -> list[Report]:
        self._bench.arrived.wait(seconds)
        reports = self._bench.receive()
        if lost := next((report for report in reports if isinstance(report, Lost)), None):
            raise HilError(lost.cause)
        return reports

    def deliver(self, name: str, dose: drivers.Dose) -> float:
        """Run a dose to its end, and return the mL that the pump was told. It is stopped whatever happens."""
        bench, owner = self._bench, split_source(self.experiment.file.pumps[name].source)[0]
        lasts_s, now_s = dose.duration_s, bench.host.now()
        self._doses += 1
        with Interruption() as interruption:
            bench.send(Watch(owner, [], now_s, _POLL_EVERY_S))
            bench.send(
                Dose(
                    name,
                    self._doses,
                    dose.volume_ml / self._scale(name),
                    lasts_s,
                    now_s + 10,
                    now_s + lasts_s + 60,
                )
            )
            try:
                report = self._watch(lasts_s, interruption)
            except HilError as error:  # the service is gone, and its successor must stop the pump
                raise UnstoppedError(unstopped_message(name, str(error))) from None
            report = self._rest(name, owner, report)
        if interruption.seen:
            raise KeyboardInterrupt
        if report is None or report.failed or report.outcome != "confirmed" or report.most_ml is None:
            raise drivers.DeviceError(
                f"the dose failed: {report.detail if report else 'there was no answer'}"
            )
        return report.most_ml * self._scale(name)

    def _watch(self, lasts_s: float, interruption: Interruption) -> DoseReport | None:
        report, until_s = None, math.inf
        while (left_s := until_s - self._bench.host.now()) > 1e-6 and not interruption.seen:
            report = self._latest(report, self._hear(min(left_s, 0.1)))
            if report and (report.most_ml is not None or report.outcome != "confirmed"):
                break
            if report:  # a finite dose ends by itself, and is given time to
                until_s = report.started_s + (
                    lasts_s if report.endless else 1.02 * 60 * report.volume_ml / report.rate_ml_min + 1
                )
        return report

    def _latest(self, known: DoseReport | None, reports: list[Report]) -> DoseReport | None:
        ours = [each for each in reports if isinstance(each, DoseReport) and each.number == self._doses]
        return ours[-1] if ours else known

    def _rest(self, name: str, owner: str, report: DoseReport | None) -> DoseReport | None:
        """And wait for one more poll, which would bring any news of a stall."""
        self._bench.send(Rest([name]))
        has_rested = False
        while True:
            report = self._latest(report, heard := self._hear(0.5))
            for each in heard:
                if isinstance(each, Rested) and each.error:
                    raise UnstoppedError(unstopped_message(name, each.error))
                if has_rested and isinstance(each, Polled) and each.device == owner:
                    return report
                has_rested |= isinstance(each, Rested)


@contextmanager
def open_workbench(
    experiment: Experiment,
    ports: dict[str, str],
    names: Collection[str],
    *,
    emulate: bool,
    trace: Trace | None = None,
) -> Iterator[Workbench]:
    """For these pumps and sensors."""
    file = experiment.file
    pumps = [name for name in names if name in file.pumps]
    sources = [
        file.pumps[name].source if name in pumps else file.sensors[name].source or "" for name in names
    ]
    terms = part_of(experiment, {} if emulate else ports, {split_source(each)[0] for each in sources}, pumps)
    with bench_client(experiment, emulate=emulate, trace=trace) as bench:
        yield Workbench(
            experiment, bench, Attach("hil calibrate", terms, passive=not pumps, trace=bench.is_tracing)
        )
