"""PID and on-off, for outputs that hold a level. Both answer with an effort u.

From 0 to 1, u takes the first output that raises the variable through its range, from 1 to 2 the second, and
so on. Below 0 it does the same with those that lower it. So a cascade and a split range are one controller:

    u = I + (e - Td y') / band,        I' = e / (band Ti),

with e the error and y' the variable's slope, filtered over Td / 5. I stands still while u is at a limit that
the error pushes against. On taking over, I is chosen so that the outputs do not jump. If that puts it
outside the range of u, it returns there within a tenth of Ti, lest a large error be ignored for long.
"""

from dataclasses import dataclass


@dataclass
class PidState:
    integral: float | None = None
    value: float = 0.0
    slope: float = 0.0
    set_point: float = 0.0


@dataclass(frozen=True)
class Pid:
    """`follows` is the effort for each unit that the set point moves, for an output in the same unit."""

    band: float
    integral_s: float
    derivative_s: float
    dead_band: float
    least: float
    most: float
    follows: float = 0.0

    def effort(
        self, state: PidState, since_s: float, value: float, set_point: float, start: float, *, bumpless: bool
    ) -> float:
        """`start` is the effort in force, should it be taking over."""
        error = set_point - value
        error -= min(max(error, -self.dead_band), self.dead_band)
        if state.integral is None:
            state.integral, state.slope, since_s = start - bumpless * error / self.band, 0.0, 0.0
        else:
            state.integral += self.follows * (set_point - state.set_point)
        if since_s:
            share = since_s / (since_s + self.derivative_s / 5)
            state.slope += share * ((value - state.value) / since_s - state.slope)
        state.value, state.set_point = value, set_point
        prompt = (error - self.derivative_s * state.slope) / self.band
        is_pinned = (
            state.integral + prompt >= self.most if error > 0 else state.integral + prompt <= self.least
        )
        outside = state.integral - min(max(state.integral, self.least), self.most)
        state.integral -= outside * min(1.0, 10 * since_s / self.integral_s)
        if not is_pinned:
            state.integral += error / self.band * since_s / self.integral_s
        return min(max(state.integral + prompt, self.least), self.most)


def on_off(before: float, error: float, hysteresis: float, least: float, most: float) -> float:
    """Fully on once the error passes the hysteresis, and off again at the set point."""
    if abs(error) > hysteresis:
        return most if error > 0 else least
    return before if before * error > 0 else 0.0
