"""Pulse and wait, as for pH: one dose whenever the variable is outside its dead band, and then time to mix.

Nobody knows the buffer or the strength of the base, so the dose finds its own size. It starts small, grows by
half while doses fail to close the error, and shrinks when one carries the variable past its set point.
"""

import math
from dataclasses import dataclass

_FIRST_OF_MOST = 0.025
_GROWS = 1.5
_SHRINKS = 0.6
_CLOSED = 0.7
_WAITS_TO_REVERSE = 4
_FUTILE_DOSES = 3  # of the greatest size
_WAITS_WHILE_FUTILE = 20


@dataclass
class PulseState:
    size_ml: float = 0.0
    dosed_s: float | None = None
    direction: int = 0
    error: float = 0.0  # at the last dose, until its effect has been seen
    anchor: float = 0.0  # where the variable stood when it last moved
    unanswered_ml: float = 0.0  # since then


@dataclass(frozen=True)
class Pulse:
    dead_band: float
    wait_s: float
    most_ml: float

    def is_futile(self, state: PulseState) -> bool:
        """Whether doses have ceased to move the reading.

        Only a small one now and then is tried until it moves.
        """
        return state.unanswered_ml >= _FUTILE_DOSES * self.most_ml

    def dose_ml(
        self, state: PulseState, time_s: float, value: float, set_point: float, sides: set[int]
    ) -> float:
        """Positive to raise the variable. `sides` are the directions in which there is a pump."""
        error = set_point - value
        if (
            abs(value - state.anchor) > max(self.dead_band / 2, 1e-3 * abs(set_point))
            or abs(error) <= self.dead_band
        ):
            state.anchor, state.unanswered_ml = value, 0.0
        waited_s = math.inf if state.dosed_s is None else time_s - state.dosed_s + 1e-6
        if waited_s < self.wait_s:
            return 0.0
        first_ml, direction = _FIRST_OF_MOST * self.most_ml, 1 if error > 0 else -1
        if state.error and error * state.error < 0:
            state.size_ml *= _SHRINKS
        elif state.error and abs(error) > max(self.dead_band, _CLOSED * abs(state.error)):
            state.size_ml *= _GROWS
        state.size_ml, state.error = min(max(state.size_ml or first_ml, first_ml / 10), self.most_ml), 0.0
        if abs(error) <= self.dead_band or direction not in sides:
            return 0.0
        if direction == -state.direction and waited_s < _WAITS_TO_REVERSE * self.wait_s:
            return 0.0
        if self.is_futile(state):
            state.size_ml = first_ml
            if waited_s < _WAITS_WHILE_FUTILE * self.wait_s:
                return 0.0
        state.size_ml = min(state.size_ml, first_ml) if direction != state.direction else state.size_ml
        return direction * state.size_ml

    def note(self, state: PulseState, time_s: float, error: float, given_ml: float) -> None:
        """A dose has been ordered."""
        state.dosed_s, state.error, state.direction = time_s, error, 1 if error > 0 else -1
        state.unanswered_ml += given_ml
