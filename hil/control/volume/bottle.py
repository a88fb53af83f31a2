"""What is left in a bottle, and what a balance under it says of its pump.

A balance that stands still is stuck, or else the line is blocked. Nothing tells the two apart at the time, so
the difference is held as `unsettled`, and the vessel's limits allow for both. Once the balance moves again,
it either catches up, and so was stuck, or does not, and so was right.
"""

import math
from dataclasses import dataclass

from hil.experiment.safety import BottleSection

_YEAR_S = 365 * 86400
# A pump cannot give a weighed flow outside these multiples of its command: someone is handling the bottle.
_POSSIBLE_RATIOS = (-0.25, 3.0)
_READINGS_TO_BELIEVE_A_JUMP = 3
_LIFTED_FOR_S = 600.0  # a bottle may be off its balance this long while it is changed
_STANDS_STILL = 0.1
_PUMP_ERROR = 0.05


@dataclass(frozen=True)
class Verdict:
    """The pump gave this much more than was counted.

    `ratio` is a measure of the pump, if the bottle gave one.
    """

    extra_ml: float
    ratio: float | None
    is_taken_back: bool = False


@dataclass
class BottleScale:
    """Its differences are what the balance saw flow, less what the pump was counted to give."""

    zero_ml: float | None = None  # what is left, less the reading
    left_ml: float = 0.0  # at the last reading that made sense
    counted_ml: float = 0.0  # since then
    window_ml: float = 0.0  # counted in the present comparison
    difference_ml: float = 0.0  # in that
    ratio: float = 1.0  # weighed to counted, in the last comparison
    unsettled_ml: float = 0.0  # over the latest comparisons, all of which were off
    unsettled: int = 0
    disputed_ml: float = 0.0  # of odd ones in the past, which nothing will settle
    off_in_a_row: int = 0  # comparisons that were off the same way
    is_odd: bool = False  # the last reading was possible, but far from what was counted
    missing_ml: float = 0.0  # of that one, until the next bears it out
    jumps: int = 0
    jumped_ml: float = 0.0
    unread_s: float = 0.0  # since the last reading that made sense
    is_spoilt: bool = False  # a dose of the present comparison was in doubt, so it is no measure of the pump
    last: Verdict | None = None  # until the next comparison bears it out
    was_failing: bool = False  # when it last had a zero, so what has been counted since may be missing

    def afresh(self) -> "BottleScale":
        """For a new zero, after which nothing can settle what is open. A failing pump goes on failing."""
        is_failing = bool(self.unsettled) or self.ratio <= _STANDS_STILL
        open_ml = self.unsettled_ml + is_failing * (self.difference_ml - self.counted_ml)
        return BottleScale(disputed_ml=self.disputed_ml + open_ml, was_failing=is_failing or self.was_failing)


@dataclass
class Bottle:
    left_ml: float  # of medium, or of room
    used_ml: float = 0.0  # of late, with the older part fading away
    over_s: float = 0.0
    scale: BottleScale | None = None

    def count(self, moved_ml: float, span_s: float, memory_s: float) -> None:
        kept = math.exp(-span_s / memory_s)
        self.left_ml -= moved_ml
        self.used_ml, self.over_s = kept * self.used_ml + moved_ml, kept * self.over_s + span_s
        if self.scale:
            self.scale.counted_ml += moved_ml
            self.scale.unread_s += span_s

    def usable_ml(self, section: BottleSection) -> float:
        unseen_ml = min(0.0, self.scale.unsettled_ml) if self.scale else 0.0
        return self.left_ml + unseen_ml - section.reserve_ml

    def time_left_s(self, section: BottleSection) -> float | None:
        """Until it is used up at its recent flow. None if that is more than a year."""
        usable_ml = max(0.0, self.usable_ml(section))
        left_s = usable_ml * self.over_s / self.used_ml if self.used_ml > 1e-9 else math.inf
        return left_s if left_s < _YEAR_S else None

    def refill(self, volume_ml: float) -> None:
        self.left_ml = volume_ml
        if self.scale:
            self.scale = self.scale.afresh()

    def rezero(self, reading_ml: float) -> None:
        """This reading means what was counted."""
        scale = self.scale
        assert scale is not None
        scale.zero_ml, scale.left_ml = self.left_ml - reading_ml, self.left_ml
        scale.disputed_ml, scale.was_failing = scale.disputed_ml - scale.was_failing * scale.counted_ml, False
        scale.counted_ml, scale.jumps, scale.unread_s = 0.0, 0, 0.0

    def weigh(self, reading_ml: float, section: BottleSection) -> Verdict | None:
        """The reading falls as the bottle is used up.

        Gives a verdict when a comparison has settled something.
        """
        scale = self.scale
        assert scale is not None
        if scale.zero_ml is None:
            self.rezero(reading_ml)
        assert scale.zero_ml is not None
        left_ml, counted_ml, slack_ml = (
            scale.zero_ml + reading_ml,
            scale.counted_ml,
            section.weigh_over_ml / 2,
        )
        used_ml, open_ml = scale.left_ml - left_ml, scale.unsettled_ml + scale.difference_ml
        least_ml, most_ml = sorted(ratio * counted_ml for ratio in _POSSIBLE_RATIOS)
        is_possible = least_ml - slack_ml <= used_ml <= most_ml + slack_ml
        is_lifted = not -slack_ml <= left_ml <= section.volume_ml + slack_ml
        near_ml = section.flow_tolerance * max(counted_ml, section.weigh_over_ml) + _PUMP_ERROR * abs(open_ml)
        is_possible &= not scale.jumps or abs(used_ml - counted_ml) <= near_ml  # a jump stays one
        rests_ml = [used_ml - counted_ml + open_ml + jumped_ml for jumped_ml in (0.0, scale.jumped_ml)]
        was_odd, scale.is_odd, scale.missing_ml = (
            scale.is_odd,
            is_possible and abs(used_ml - counted_ml) > near_ml,
            0.0,
        )
        if abs(used_ml - counted_ml) > near_ml and min(map(abs, rests_ml)) <= near_ml:  # it has caught up
            scale.unsettled_ml, scale.unsettled, scale.ratio, scale.jumped_ml = 0.0, 0, 1.0, 0.0
            scale.window_ml = scale.difference_ml = 0.0
        elif scale.is_odd and not was_odd:  # it may be a hand on the bottle
            scale.missing_ml = min(max(counted_ml - used_ml, 0.0), counted_ml)
            return None
        elif is_possible:
            scale.window_ml, scale.difference_ml = (
                scale.window_ml + counted_ml,
                scale.difference_ml + used_ml - counted_ml,
            )
        elif scale.jumps + 1 < _READINGS_TO_BELIEVE_A_JUMP or (is_lifted and scale.unread_s < _LIFTED_FOR_S):
            scale.jumps, scale.missing_ml = scale.jumps + 1, counted_ml * (abs(left_ml) <= slack_ml)
            return None
        elif left_ml <= slack_ml:  # it may have run dry as the reading jumped
            scale.jumped_ml, scale.unsettled_ml = used_ml, scale.unsettled_ml - counted_ml
        else:
            scale.jumped_ml = used_ml - counted_ml
        self.left_ml = scale.left_ml = left_ml
        scale.counted_ml, scale.jumps, scale.unread_s = 0.0, 0, 0.0
        if scale.last and abs(scale.difference_ml) > section.flow_tolerance * max(
            scale.window_ml, section.weigh_over_ml
        ):
            return _reopen(scale, scale.last)
        return _compare(scale, section) if scale.window_ml >= section.weigh_over_ml else None


def _reopen(scale: BottleScale, last: Verdict) -> Verdict:
    """What goes wrong now may have begun within the last comparison, so its verdict is taken back."""
    scale.last, scale.unsettled_ml = None, scale.unsettled_ml + last.extra_ml
    return Verdict(-last.extra_ml, last.ratio and 1 / last.ratio, is_taken_back=True)


def _compare(scale: BottleScale, section: BottleSection) -> Verdict | None:
    before, difference_ml = scale.ratio, scale.difference_ml
    scale.ratio = ratio = 1 + difference_ml / scale.window_ml
    scale.window_ml = scale.difference_ml = 0.0
    is_spoilt, scale.is_spoilt, scale.last = scale.is_spoilt, False, None
    is_right = abs(ratio - 1) <= section.flow_tolerance
    is_same_way = (ratio - 1) * (before - 1) > 0
    scale.off_in_a_row = 0 if is_right else 1 + scale.off_in_a_row * is_same_way
    is_steady = min(ratio, before) > _STANDS_STILL and abs(ratio - before) <= section.flow_tolerance / 2
    if not (is_right or is_steady):
        scale.unsettled_ml, scale.unsettled = scale.unsettled_ml + difference_ml, scale.unsettled + 1
        return None
    if is_right and not is_steady and scale.unsettled <= 2 and before > _STANDS_STILL:
        scale.disputed_ml += scale.unsettled_ml  # a knock against the bottle, or a line blocked for a moment
    else:
        difference_ml += scale.unsettled_ml
    scale.unsettled_ml, scale.unsettled = 0.0, 0
    if not is_steady:  # the line may have been blocked for a moment, which says little of the pump
        ratio = min(max(ratio, 1 - _PUMP_ERROR), 1 + _PUMP_ERROR)
    verdict = Verdict(difference_ml, None if is_spoilt else ratio)
    scale.last = verdict if is_right else None
    return verdict
