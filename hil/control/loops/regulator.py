"""One loop beside the feed: its law and that law's defaults, its fall-back, its caps and its alarms."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

from hil.control.alarms import Condition
from hil.control.loops.pid import Pid, PidState, on_off
from hil.control.loops.pulse import Pulse, PulseState
from hil.experiment.checks.loops import law_of, set_point_of
from hil.experiment.levels import Output, Value, is_celsius
from hil.experiment.schema import Experiment
from hil.record.status import LoopMode
from hil.text import duration, volume

_USUAL_PERIOD_S = 10.0
_HOUR_S = 3600.0
_STALE_PERIODS = 3
_LEAST_STALE_S = 30.0
_NEARER = 0.9
_LEAST_MOVE = 0.005  # of an output's range


@dataclass
class LoopState:
    set_point: float
    operators_set_point: float | None = None
    is_manual: bool = False
    mode: LoopMode = "waiting"
    value: float | None = None
    acted_s: float = 0.0  # when it last had an input, or began to wait for one
    effort: float | None = None
    levels: dict[str, Value] = field(default_factory=dict)
    pid: PidState = field(default_factory=PidState)
    pulse: PulseState = field(default_factory=PulseState)
    doses: tuple[tuple[float, str, float], ...] = ()  # of the last hour: when, by which pump, how much
    totals_ml: dict[str, float] = field(default_factory=dict)
    capped: str = ""
    off_since_s: float | None = None
    off_by: float = 0.0

    @property
    def target(self) -> float:
        return self.set_point if self.operators_set_point is None else self.operators_set_point


class Regulator:
    def __init__(self, experiment: Experiment, name: str, outputs: Mapping[str, Output], unit: str) -> None:
        self.name, self.section, self.unit = name, (section := experiment.file.loops[name]), unit
        self.variable, self.law = section.variable or name, law_of(experiment, section)
        self.set_point_of = partial(set_point_of, experiment, name, unit)
        self.set_point = self.set_point_of(section.set_point)
        self.period_s = section.every_s or min(_USUAL_PERIOD_S, experiment.file.timing.cycle_s)
        self._outputs = {each: outputs[each] for each in section.outputs if each in outputs}
        self._ranges = {each: output.range for each, output in self._outputs.items()}
        self.pumps = [each for each in section.outputs if each not in outputs]
        vessel_ml = experiment.file.vessel.volume_ml if experiment.file.vessel else 0.0
        self._hourly_ml = _HOUR_S * section.at_most_ml_s if section.at_most_ml_s else 0.02 * vessel_ml
        self._most_ml = min(section.max_dose_ml or 0.002 * vessel_ml, self._hourly_ml)
        self._dead_band = 0.05 * (self.law == "pulse") if section.dead_band is None else section.dead_band
        self._pulse = Pulse(self._dead_band, section.wait_s, self._most_ml)
        first = self._outputs.get(section.outputs[0])
        self._jacket = (
            first if first and section.raise_with and is_celsius(unit) and is_celsius(first.unit) else None
        )
        self.is_oxygen = self.law == "pid" and (self.variable == "DO" or unit.startswith("%"))
        self._pid = self._tuned()

    def _tuned(self) -> Pid:
        """For a bench vessel of about a litre."""
        section, follows = self.section, 0.0
        if self._jacket:
            least, most = self._ranges[self._jacket.name]
            band, integral_s, follows = (most - least) / 3, 900.0, 1 / (most - least)
        elif is_celsius(self.unit):
            band, integral_s = 6.0, 1200.0
        elif self.is_oxygen:
            band, integral_s = 250.0, 80.0
        else:
            band, integral_s = abs(self.set_point) or 1.0, 300.0
        return Pid(
            section.proportional_band or band,
            section.integral_time_s or max(integral_s, 4 * self.period_s),
            section.derivative_time_s,
            self._dead_band,
            -len(section.lower_with),
            len(section.raise_with),
            follows,
        )

    def in_words(self) -> str:
        section, pid = self.section, self._pid
        ways = [
            f"{way} by {', then '.join(names)}"
            for way, names in (("raised", section.raise_with), ("lowered", section.lower_with))
            if names
        ]
        how = {
            "pulse": f"pulses outside +- {self._dead_band:g}, at least {duration(section.wait_s)} apart",
            "on-off": f"on-off, with a hysteresis of {self._dead_band:g}",
            "pid": (
                f"PID, with a proportional band of {pid.band:.3g} and an "
                f"integral time of {duration(pid.integral_s)}"
            ),
        }[self.law]
        caps = f"; at most {volume(self._most_ml)} a dose and {volume(self._hourly_ml)} an hour" * bool(
            self.pumps
        )
        every = f"every {duration(self.period_s)}"
        return f"{self.variable} is held at {self.set_point:g}, {' and '.join(ways)}, {every}: {how}{caps}"

    def step(
        self,
        state: LoopState,
        time_s: float,
        value: float | None,
        *,
        is_fresh: bool,
        is_overruled: bool,
        is_warming_up: bool,
        levels: Mapping[str, Value | None],
    ) -> dict[str, float]:
        """Leaves its levels in `state`, and gives the doses that it wants. `levels` are those in force."""
        state.value, state.capped = value, state.capped if state.mode == "auto" else ""
        state.doses = tuple(dose for dose in state.doses if dose[0] > time_s - _HOUR_S - self.period_s)
        if state.is_manual or is_overruled:
            state.mode, state.pid, state.acted_s = "manual" if state.is_manual else "held", PidState(), time_s
            if value is not None:  # a heater that was left on by hand is worth an alarm too
                self._watch_error(state, time_s, state.target - value)
            return {}
        if value is None or not is_fresh:
            patience_s = max(_STALE_PERIODS * self.period_s, _LEAST_STALE_S)
            if time_s - state.acted_s >= patience_s - 1e-6 and not is_warming_up:
                self._fall_back(state)
            return {}
        since_s = min(time_s - state.acted_s, _STALE_PERIODS * self.period_s)
        state.mode, state.acted_s = "auto", time_s
        self._watch_error(state, time_s, state.target - value)
        if self.law == "pulse":
            return self._pulse_doses(state, time_s, value)
        if self.law == "on-off":
            effort = on_off(
                state.effort or 0.0, state.target - value, self._dead_band, self._pid.least, self._pid.most
            )
        else:
            start, is_known = self._effort_of(levels, state.target), state.effort is not None
            effort = self._pid.effort(state.pid, since_s, value, state.target, start, bumpless=is_known)
        state.effort, shares = effort, self._shares(effort)
        state.levels = {
            name: self._level(name, shares[name], state.levels.get(name)) for name in self._outputs
        }
        return self._within_caps(state, {pump: shares[pump] * self._most_ml for pump in self.pumps})

    def lasting(self, state: LoopState, name: str) -> float | None:
        """A jacket that is left alone takes the set point, as its present level could cook the culture."""
        output = self._outputs[name]
        return output.clip(state.target) if output is self._jacket and not state.is_manual else None

    def note_dose(self, state: LoopState, time_s: float, pump: str, volume_ml: float) -> None:
        state.doses = (*state.doses, (time_s, pump, volume_ml))
        state.totals_ml[pump] = state.totals_ml.get(pump, 0.0) + volume_ml
        if self.law == "pulse" and state.value is not None:
            self._pulse.note(state.pulse, time_s, state.target - state.value, volume_ml)

    def room_ml(self, state: LoopState, pump: str) -> float:
        """What its caps allow in one dose now."""
        in_hour_ml = sum(ml for _, name, ml in state.doses if name == pump)
        in_all_ml = (self.section.max_total_ml or math.inf) - state.totals_ml.get(pump, 0.0)
        return max(0.0, min(self._most_ml, self._hourly_ml - in_hour_ml, in_all_ml))

    def _pulse_doses(self, state: LoopState, time_s: float, value: float) -> dict[str, float]:
        pumps = {
            side: names[0]
            for side, names in ((1, self.section.raise_with), (-1, self.section.lower_with))
            if names
        }
        if dose_ml := self._pulse.dose_ml(state.pulse, time_s, value, state.target, set(pumps)):
            return self._within_caps(state, {pumps[1 if dose_ml > 0 else -1]: abs(dose_ml)})
        state.capped *= abs(state.target - value) > self._dead_band
        return {}

    def _within_caps(self, state: LoopState, wanted_ml: Mapping[str, float]) -> dict[str, float]:
        allowed_ml = {pump: min(ml, self.room_ml(state, pump)) for pump, ml in wanted_ml.items() if ml > 0}
        state.capped = next(
            (pump for pump, ml in allowed_ml.items() if ml < wanted_ml[pump] * (1 - 1e-9)), ""
        )
        return allowed_ml

    def _shares(self, effort: float) -> dict[str, float]:
        sides = ((self.section.raise_with, effort), (self.section.lower_with, -effort))
        return {name: min(max(side - n, 0.0), 1.0) for names, side in sides for n, name in enumerate(names)}

    def _level(self, name: str, share: float, before: Value | None) -> Value:
        """An instrument is not troubled with a change that is only the probe's noise."""
        least, most = self._ranges[name]
        if (
            isinstance(before, float)
            and 0 < share < 1
            and abs(share - (before - least) / (most - least)) < _LEAST_MOVE
        ):
            return before
        value = float(f"{least + share * (most - least):.4g}")
        return "off" if self._outputs[name].is_relay and value <= 0 else self._outputs[name].clip(value)

    def _effort_of(self, levels: Mapping[str, Value | None], set_point: float) -> float:
        """A jacket that has not been set yet starts at the set point."""
        effort = 0.0
        for name, (least, most) in self._ranges.items():
            level = (
                set_point
                if self._jacket is self._outputs[name] and not isinstance(levels[name], float)
                else levels[name]
            )
            if isinstance(level, float):
                side = 1 if name in self.section.raise_with else -1
                effort += side * min(max((level - least) / (most - least), 0.0), 1.0)
        return effort

    def _fall_back(self, state: LoopState) -> None:
        """A PID whose outputs were held goes on from them.

        One whose outputs were moved keeps its integral.
        """
        state.mode, state.off_since_s = "stale", None
        for name, output in self._outputs.items():
            (least, most), choice = self._ranges[name], self.section.on_stale
            if choice is None and output is self._jacket:
                state.levels[name] = output.clip(state.target)
            elif choice == "off" or (output.is_relay and choice in (None, "least")):
                state.levels[name] = "off"
            elif choice in ("least", "most"):
                state.levels[name] = least if choice == "least" else most
            else:
                state.levels.setdefault(name, "off" if output.is_relay else least)

    def _watch_error(self, state: LoopState, time_s: float, error: float) -> None:
        usual = 0.5 if is_celsius(self.unit) else (0.3 if self.is_oxygen else 0.05) * abs(state.target)
        tolerance = self.section.tolerance or max(3 * self._dead_band, usual * (self.law != "pulse"))
        is_spare = error < 0 and self.is_oxygen and not self.section.lower_with
        is_spare |= self.law == "on-off" and not (
            self.section.raise_with if error > 0 else self.section.lower_with
        )
        if abs(error) <= tolerance or is_spare:
            state.off_since_s = None
        elif state.off_since_s is None or (
            abs(error) < _NEARER * abs(state.off_by) and not self._is_off(state, time_s)
        ):
            state.off_since_s, state.off_by = time_s, error

    def _is_off(self, state: LoopState, time_s: float) -> bool:
        return state.off_since_s is not None and time_s - state.off_since_s >= self.section.alarm_after_s

    def conditions(self, state: LoopState, time_s: float) -> Iterator[Condition]:
        key, name = f"loop:{self.name}", self.name
        if state.mode == "stale":
            does = "doses nothing" if self.pumps else "has put its outputs at their fall-back"
            yield Condition(key, f"the loop {name} has no fresh {self.variable}, and {does}", critical=True)
        elif state.mode == "waiting" or state.value is None:
            return
        elif state.mode == "auto" and self._pulse.is_futile(state.pulse):
            given, cure = volume(state.pulse.unanswered_ml), "look at the probe, the bottle and the line"
            message = (
                f"{given} did not move {self.variable} from {state.value:.4g}, so dosing is held back; {cure}"
            )
            yield Condition(key, message, critical=True)
        elif state.mode == "auto" and (pump := state.capped):
            is_spent = state.totals_ml.get(pump, 0.0) + self._most_ml > (
                self.section.max_total_ml or math.inf
            )
            cap = (
                f"max_total, {volume(self.section.max_total_ml or 0)}"
                if is_spent
                else f"cap of {volume(self._hourly_ml)} an hour"
            )
            message = (
                f"{pump} has reached its {cap}, with {self.variable} at {state.value:.4g}; check the probe"
            )
            yield Condition(key, message, critical=True)
        elif self._is_off(state, time_s):
            lasted = duration(time_s - (state.off_since_s or 0.0))
            message = (
                f"{self.variable} is {state.value:.4g}, "
                f"and has been off its set point of {state.target:g} for {lasted}"
            )
            message += {"manual": "; its loop is in manual", "held": "; its loop is held"}.get(state.mode, "")
            yield Condition(key, message, critical=True)
