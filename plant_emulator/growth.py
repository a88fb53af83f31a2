"""The culture's state, which is integrated only when it is looked at or its equations change."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from plant_emulator.world import World

Slope = Callable[[float, Sequence[float]], Sequence[float]]
"""From the seconds since the equations began, and the state, to the state's change per second."""

_TOLERANCE = 1e-6


class CultureError(Exception):
    """The culture's equations cannot be integrated."""


class Growth:
    """A look may come in the middle of a reply, so a failure is kept for `raise_failure`."""

    def __init__(self, world: World, state: Sequence[float]) -> None:
        self._world, self._state = world, list(state)
        self._floors = [1e-9 * (abs(value) or 1e-2) for value in state]
        self._slope: Slope | None = None
        self._began_s = self._reached_s = world.now_s
        self._failure: CultureError | None = None

    @property
    def state(self) -> list[float]:
        now_s = self._world.now_s
        if self._slope and now_s > self._reached_s:
            start_s, end_s = self._reached_s - self._began_s, now_s - self._began_s
            found = self._one_step(self._slope, start_s, end_s - start_s)
            if found := found or self._many_steps(self._slope, start_s, end_s):
                self._state, self._reached_s = found, now_s
            else:
                self._failure = CultureError(f"its equations have no solution past {self._reached_s:g} s")
                self._slope, self._world.has_changed = None, True
        return self._state

    def follow(self, slope: Slope) -> None:
        """Take these equations from now on."""
        self.restore(self.state)
        self._slope = slope

    def restore(self, state: Sequence[float]) -> None:
        if len(state) == len(self._state):
            self._state = list(state)
        self._slope = None
        self._began_s = self._reached_s = self._world.now_s

    def raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _one_step(self, slope: Slope, t: float, h: float) -> list[float] | None:
        """Bogacki and Shampine's pair of orders 3 and 2, if one step is enough. It mostly is."""
        x = self._state
        k1 = slope(t, x)
        if h < 1e-6:
            return [v + h * a for v, a in zip(x, k1, strict=True)] if all(map(math.isfinite, k1)) else None
        k2 = slope(t + h / 2, [v + h / 2 * a for v, a in zip(x, k1, strict=True)])
        k3 = slope(t + 0.75 * h, [v + 0.75 * h * b for v, b in zip(x, k2, strict=True)])
        new = [v + h * (2 * a + 3 * b + 4 * c) / 9 for v, a, b, c in zip(x, k1, k2, k3, strict=True)]
        for v, floor, a, b, c, d in zip(new, self._floors, k1, k2, k3, slope(t + h, new), strict=True):
            allowed = floor + _TOLERANCE * abs(v)
            # The pair's estimate is blind at a step of one time constant, so the slope's change counts too.
            error = h * max(abs(-5 * a + 6 * b + 8 * c - 9 * d) / 72, 1e-3 * abs(d - a))
            if not (error <= allowed and math.isfinite(v)):
                return None
        return new

    def _many_steps(self, slope: Slope, start_s: float, end_s: float) -> list[float] | None:
        def on_arrays(time_s: float, state: Any) -> Sequence[float]:
            return slope(start_s + time_s, state.tolist())

        options = {"rtol": _TOLERANCE, "atol": self._floors, "mxstep": 100_000, "tfirst": True}
        from scipy.integrate import odeint  # a second that a bench without a culture need not wait

        path, report = odeint(on_arrays, self._state, (0.0, end_s - start_s), full_output=True, **options)
        state: list[float] = path[-1].tolist()
        is_good = report["message"] == "Integration successful." and all(map(math.isfinite, state))
        return state if is_good else None
