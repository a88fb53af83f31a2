"""The PC around a controller: its clock, its way to the bench service, and how long its worker takes."""

from collections.abc import Callable
from typing import Any

from drivers.host import THIS_PC, Flag, Host
from hil.bench import channel
from hil.errors import InputError
from hil.run.supervisor import Supervisor

TICK_S = 0.05


class Surroundings:
    """A real one. Run time is monotonic, and only the length of an outage is taken from the calendar."""

    is_real = True
    longest_wait_s = TICK_S

    def __init__(self, host: Host = THIS_PC, dial: channel.Dial = channel.dial) -> None:
        self.host, self.dial = host, dial
        self.zero_s: float | None = None  # on the host's clock. A new run has none until its first cycle.

    def now(self) -> float:
        return 0.0 if self.zero_s is None else self.host.now() - self.zero_s

    def resume_clock(self, saved: dict[str, Any]) -> None:
        outage_s = max(0.0, self.host.utc() - saved["utc"]) if "utc" in saved else 0.0
        self.zero_s = self.host.now() - saved["time_s"] - outage_s

    def begin(self, cycle_s: float) -> float:
        """The time of the first cycle."""
        if self.zero_s is not None:
            return self.now()
        self.zero_s = self.host.now()
        return 0.0

    def snapshot(self) -> dict[str, Any]:
        return {"time_s": self.now(), "utc": self.host.utc()}

    def wait(self, flag: Flag, seconds: float) -> None:
        flag.wait(seconds)

    def idle(self) -> None:
        """The run is waiting for a person, so there is no point in hurrying."""

    def truth(self) -> dict[str, float]:
        return {}

    def inject(self, fault: str, target: str, duration_s: float | None = None, **details: Any) -> str:
        raise InputError('this run has no command "inject"')

    def worker_asked(self, worker: Supervisor, answered: Flag) -> None:
        """It has been told of a sample. `answered` is to be set when its estimates are in."""
        worker.on_answer = answered.set

    def worker_has_answered(self, worker: Supervisor, meanwhile: Callable[[], bool]) -> bool:
        """Never takes run time. `meanwhile` does the chores, and says whether to go on waiting."""
        return worker.wait(0.0)
