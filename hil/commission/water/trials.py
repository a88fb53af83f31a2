"""The trials of a pump with water, judged by weight and by what its owner sees."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, Protocol

from drivers import DeviceError
from drivers.capture import Call
from drivers.host import Host
from hil.errors import InputError

_DOSE_S, _CUT_AFTER_S, _LAST_DOSE_S = 60.0, 20.0, 20.0
_AFTERWARDS_S = 12.0  # in which a pump that should have stopped would add a fifth of a dose
_POLL_EVERY_S = 10.0
_USUAL_ML_MIN = 10.0
_WRONG, _UNCALIBRATED, _UNSTEADY = 0.3, 0.03, 0.08  # shares of a dose
_REACTION_S = 1.0
_CONNECTS, _PULLS = 4, 3


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "note", "FAULT"]
    trial: str
    text: str


class Hands(Protocol):
    """Whoever stands at the bench. Each call returns when it has been done."""

    def get_ready(self, what: str) -> None:
        """Put an empty, tared beaker under the line."""

    def weigh_ml(self) -> float: ...

    def sees_it_turn(self) -> bool: ...

    def pull_the_cable(self) -> None: ...

    def plug_it_in(self) -> None: ...

    def cut_the_power(self) -> None: ...

    def restore_the_power(self) -> None: ...


class WaterTest:
    """`perform` makes a call of `drivers.capture.Trial`. `factor` is the true mL for each mL told."""

    def __init__(self, perform: Callable[..., Call], hands: Hands, host: Host, factor: float) -> None:
        self._perform, self._hands, self._host, self._factor = perform, hands, host, factor
        self._rate_ml_min = self._lower_ml_min = self._pause_s = 0.0
        self._protection = ""

    def run(self, rate_ml_min: float | None) -> Iterator[Finding]:
        """It ends at the first fault. Raises InputError for a rate that the pump cannot give."""
        trial = "connecting"
        try:
            yield Finding("ok", trial, self._begin(rate_ml_min))
            trials = {
                "two doses": self._two_doses,
                "a stop": self._stop,
                "a pulled cable": self._cable,
                "a power cut": self._power,
            }
            for trial, work in trials.items():
                yield from (Finding(verdict, trial, text) for verdict, text in work())
        except DeviceError as error:
            yield Finding("FAULT", trial, str(error))

    def _call(self, call: str, *arguments: float) -> Call:
        made = self._perform(call, *arguments)
        if made["error"]:
            raise DeviceError(made["error"])
        return dict(made["result"], began_s=made["began_s"], ended_s=made["ended_s"])

    def _begin(self, wanted_ml_min: float | None) -> str:
        found = self._call("connect")
        limits, factor = found["limits"], self._factor
        slowest, fastest = limits["min_rate_ml_min"] * 1.001, limits["max_rate_ml_min"]
        usual = min(max(min(fastest / 4, _USUAL_ML_MIN / factor), 2 * slowest), fastest)
        self._rate_ml_min = usual if wanted_ml_min is None else wanted_ml_min / factor
        if not slowest / 1.002 <= self._rate_ml_min <= fastest * 1.001:
            raise InputError(f"--rate: it gives from {slowest * factor:.3g} to {fastest * factor:.4g} mL/min")
        self._lower_ml_min = max(self._rate_ml_min / 2, min(slowest, self._rate_ml_min))
        self._pause_s = min(_POLL_EVERY_S, found["keep_alive_s"] or math.inf)
        self._protection = limits["protection"]
        return " ".join(filter(None, found["identity"].values()))

    def _reconnect(self) -> Call:
        """Gives the first poll, which has any news."""
        for _ in range(_CONNECTS - 1):  # an adapter or a pump takes a while to come back
            with suppress(DeviceError):
                self._call("connect")
                return self._call("poll")
            self._host.sleep(_AFTERWARDS_S / 2)
        self._call("connect")
        return self._call("poll")

    def _start(self, what: str, rate_ml_min: float, seconds: float) -> "_Running":
        self._hands.get_ready(f"{what}, about {rate_ml_min * self._factor * seconds / 60:.2g} mL")
        self._reconnect()  # a watchdog may have barked while its owner took their time
        made = self._call("dose", rate_ml_min * seconds / 60, seconds)
        if made["outcome"] != "confirmed":
            raise DeviceError(f"the dose was {made['outcome']}: {made['text']}")
        return _Running(**made["dose"], started_s=self._host.now(), trial_s=made["ended_s"])

    def _watch(self, until_s: float) -> None:
        while (left_s := until_s - self._host.now()) > self._pause_s:
            self._host.sleep(self._pause_s / 2)
            if (polled := self._call("poll"))["has_news"]:
                raise DeviceError(f"in the middle of a dose, hil heard this: {polled['text']}")
        self._host.sleep(max(left_s, 0.0))

    def _give(self, what: str, rate_ml_min: float, seconds: float) -> float:
        """A whole dose. Gives the true mL for each mL that was told."""
        dose = self._start(what, rate_ml_min, seconds)
        self._watch(dose.ends_s)
        told_ml = dose.ml_by(self._call("stop")) if dose.endless else dose.volume_ml
        self._watch(self._host.now() + _AFTERWARDS_S)
        counted_ml = self._at_rest("its dose should have ended")
        self._call("stop")
        if counted_ml is not None and not math.isclose(counted_ml, told_ml, rel_tol=_UNSTEADY):
            raise DeviceError(f"it was told {told_ml:.3g} mL, and its own counter says {counted_ml:.3g} mL")
        return self._hands.weigh_ml() / told_ml

    def _at_rest(self, when: str) -> float | None:
        """Gives its own count of the dose."""
        said = self._call("ask")
        if said["is_turning"]:
            raise DeviceError(f"it says that it is still turning after {when}")
        counted_ml: float | None = said["turned_ml"]
        return counted_ml

    def _require(self, what: str, got_ml: float, told_ml: float) -> None:
        expected_ml = told_ml * self._factor
        slack_ml = _UNSTEADY * expected_ml + self._factor * self._rate_ml_min * _REACTION_S / 60
        if not abs(got_ml - expected_ml) <= slack_ml:
            raise DeviceError(f"it gave {got_ml:.3g} mL, but {what} {expected_ml:.3g} mL")

    def _two_doses(self) -> Iterator[tuple[Literal["ok", "note"], str]]:
        shares = []
        for what, rate_ml_min in (("a dose", self._rate_ml_min), ("a slower dose", self._lower_ml_min)):
            shares.append(self._give(what, rate_ml_min, _DOSE_S) / self._factor)
            if not abs(shares[-1] - 1) <= _WRONG:
                cure = "check the tubing's size in the file and that the line was full, or calibrate it first"
                raise DeviceError(f"it gave {100 * shares[-1]:.0f} % of what was asked; {cure}")
        gave = f"it gave {100 * shares[0]:.0f} % and {100 * shares[1]:.0f} % of what was asked"
        if not math.isclose(*shares, rel_tol=_UNSTEADY):
            raise DeviceError(f"{gave}, which no calibration can mend; look for air or a loose tube")
        mean = sum(shares) / 2
        self._factor *= mean
        yield ("ok", gave) if abs(mean - 1) <= _UNCALIBRATED else ("note", f"{gave}; run `hil calibrate`")

    def _stop(self) -> Iterator[tuple[Literal["ok", "note"], str]]:
        dose = self._start("a dose that hil stops part of the way through", self._rate_ml_min, _DOSE_S)
        self._watch(dose.started_s + min(_CUT_AFTER_S, (dose.ends_s - dose.started_s) / 3))
        told_ml = dose.ml_by(self._call("stop"))
        self._watch(self._host.now() + _AFTERWARDS_S)
        counted_ml, got_ml = self._at_rest("it confirmed a stop"), self._hands.weigh_ml()
        self._require("had it stopped when it was told to, that would be", got_ml, told_ml)
        if counted_ml is not None:
            self._require("its own counter says", got_ml, counted_ml)
        yield "ok", f"it stopped at once, after {got_ml:.3g} mL"

    def _interrupt(self, what: str, deed: Callable[[], None], undo: Callable[[], None]) -> "_Running":
        while True:
            dose = self._start(what, self._rate_ml_min, _DOSE_S)
            deed()
            if self._host.now() < dose.ends_s:
                return dose
            print("The dose had ended by then, so this trial is made again.")
            undo()
            self._reconnect()
            self._call("stop")

    def _unplug(self) -> None:
        for _ in range(_PULLS):
            self._hands.pull_the_cable()
            if self._perform("poll")["error"]:
                return
            print("The pump still answers. If that was another cable, plug it in again.")
        raise DeviceError("it still answers with its cable pulled; is another device on this port?")

    def _cable(self) -> Iterator[tuple[Literal["ok", "note"], str]]:
        hands = self._hands
        dose = self._interrupt("a dose in which you pull its data cable", self._unplug, hands.plug_it_in)
        self._host.sleep(max(dose.ends_s - self._host.now(), 0.0) + _AFTERWARDS_S)
        ran_on = self._hands.sees_it_turn()
        self._hands.plug_it_in()
        self._reconnect()
        told_ml = dose.ml_by(self._call("stop"))
        if ran_on and not dose.endless:
            raise DeviceError("it ran on past the end of its dose, which it should end by itself")
        self._watch(self._host.now() + _AFTERWARDS_S)
        counted_ml, got_ml = self._at_rest("it confirmed a stop"), self._hands.weigh_ml()
        if counted_ml is not None:
            self._require("its own counter says", got_ml, counted_ml)
        if self._protection != "device watchdog" or got_ml > told_ml * self._factor:
            self._require("hil would have reckoned with", got_ml, told_ml)
        if ran_on:
            yield "note", "it runs on while hil cannot reach it; it was stopped once the cable was back"
        else:
            yield "ok", "it stopped by itself, and answered again once the cable was back"

    def _power(self) -> Iterator[tuple[Literal["ok", "note"], str]]:
        hands = self._hands
        self._interrupt("a dose in which you cut its power", hands.cut_the_power, hands.restore_the_power)
        hands.restore_the_power()
        if self._hands.sees_it_turn():
            with suppress(DeviceError):
                self._reconnect()
            raise DeviceError("it starts again by itself after a power cut; switch that off in its menu")
        has_news = self._reconnect()["has_news"]
        counted_ml, got_ml = self._at_rest("a power cut"), self._hands.weigh_ml()
        if counted_ml is not None:
            self._require("its own counter says", got_ml, counted_ml)
        self._call("stop")
        told_ml = self._rate_ml_min * _LAST_DOSE_S / 60
        got_ml = told_ml * self._give("a last dose", self._rate_ml_min, _LAST_DOSE_S)
        self._require("it was then told", got_ml, told_ml)
        if has_news:
            yield "ok", "hil noticed it, and the next dose was right"
        else:
            cause = "hil cannot notice one, so a dose that it cuts short counts as whole"
            yield "note", f"{cause}; weigh the bottle"


@dataclass(frozen=True)
class _Running:
    """`trial_s` is its start on the clock of the calls, and `started_s` on ours."""

    volume_ml: float
    rate_ml_min: float
    endless: bool
    started_s: float
    trial_s: float

    @property
    def ends_s(self) -> float:
        return self.started_s + 60 * self.volume_ml / self.rate_ml_min

    def ml_by(self, stop: Call) -> float:
        ml: float = self.rate_ml_min * (stop["began_s"] - self.trial_s) / 60
        return ml if self.endless else min(ml, self.volume_ml)
