"""Runs on an emulated PC.

The controller, the bench service and the drivers are the real ones, on its clock.
"""

import math
import time
from collections.abc import Callable
from typing import Any

from drivers.host import Flag
from hil.emulation.lab import EmulatedLab
from hil.emulation.view import VesselView
from hil.run.supervisor import Supervisor
from hil.run.surroundings import TICK_S, Surroundings

# The worker's costs are stated and not measured, so that a seed repeats on any machine.
WORKER_START_S = 3.0
OBSERVER_STEP_S = 0.01


class EmulatedSurroundings(Surroundings):
    """For one life of one controller. Its time runs at `speed` times real time, or jumps if there is none.

    Unless it is `attended`, a pause by the operator takes no real time either.
    """

    is_real = False

    def __init__(
        self, lab: EmulatedLab, vessel: VesselView, speed: float | None = None, *, attended: bool = False
    ) -> None:
        super().__init__(lab.pc, lab.dial)
        self.lab, self.vessel, self._speed, self._attended = lab, vessel, speed, attended
        self.longest_wait_s = TICK_S * speed if speed else math.inf
        self._paced_s, self._paced_at = lab.pc.now(), time.monotonic()
        self._worker_ready_s = lab.pc.now() + WORKER_START_S
        self._keeps_grid = False
        self.hung_until_s = -math.inf  # on the PC's clock

    def resume_clock(self, saved: dict[str, Any]) -> None:
        """A plant that went down with its controller's process comes back as it was saved."""
        pc = self.lab.pc
        if pc.origin_s is not None:
            super().resume_clock(saved)
            return
        pc.rig.restore(saved["plant"])
        pc.origin_s = self.zero_s = pc.now() - saved["time_s"]
        self._keeps_grid = True

    def begin(self, cycle_s: float) -> float:
        first_s = super().begin(cycle_s)
        if self.lab.pc.origin_s is None:
            self.lab.pc.origin_s = self.zero_s
        return (math.floor(first_s / cycle_s + 1e-9) + 1) * cycle_s if self._keeps_grid else first_s

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"plant": self.vessel.snapshot()}

    def wait(self, flag: Flag, seconds: float) -> None:
        flag.wait(seconds)
        if (hung_s := self.hung_until_s - self.host.now()) > 0:
            self.host.sleep(hung_s)
        if self._speed:
            # Time lost on a busy machine is made up, but only a second of it.
            self._paced_at = max(self._paced_at, time.monotonic() - 1.0)
            self._paced_at += (self.host.now() - self._paced_s) / self._speed
            self._paced_s = self.host.now()
            if (ahead_s := self._paced_at - time.monotonic()) > 0.002:
                time.sleep(ahead_s)

    def idle(self) -> None:
        if self._attended and not self._speed:
            time.sleep(TICK_S)

    def truth(self) -> dict[str, float]:
        self.lab.pc.catch_up()
        return {name.removesuffix("_ml"): value for name, value in self.vessel.truth().items()}

    def inject(self, fault: str, target: str, duration_s: float | None = None, **details: Any) -> str:
        self.lab.pc.catch_up()
        self.vessel.inject(fault, target, duration_s, **details)
        return f"injected {fault} at {target}"

    def worker_asked(self, worker: Supervisor, answered: Flag) -> None:
        self._worker_ready_s = max(self._worker_ready_s, self.host.now()) + OBSERVER_STEP_S * len(
            worker.names
        )
        takes_s = self._worker_ready_s - self.host.now()

        def answer() -> None:
            self.host.sleep(takes_s)
            answered.set()

        self.host.spawn(answer)

    def worker_has_answered(self, worker: Supervisor, meanwhile: Callable[[], bool]) -> bool:
        if self.host.now() < self._worker_ready_s - 1e-6:
            return False
        while not worker.wait(TICK_S) and meanwhile():
            pass
        return True
