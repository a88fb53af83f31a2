"""Holds a balance or level sensor of the vessel against what was pumped.

Either can be wrong, and the two go wrong in different ways:

- A pump that is worn or blocked errs with every dose. So a difference that builds up gradually is the pumps',
  and the pumped volume is corrected by it.
- A sensor that takes a new zero errs once, and so does a sample that nobody entered. So a sudden step is
  kept apart as the `gap`. The level follows the sensor, and the limits hold whichever is right.
- A sensor that sticks does not move. So a reading that has not moved corrects nothing.
"""

import math
from dataclasses import dataclass, replace

_MOVED_OF_VOLUME = 0.0015
_STEP_OF_VOLUME = 0.005
_STEP_OF_PUMPED = 0.05
_JUMP_OF_VOLUME = 0.1
_FOLLOW_SHARE = 0.2
_ALIKE = 0.4
_FAILING = 0.25  # of what was pumped
_TOO_FAST = 0.5  # a pump may give nothing at all, but no more than this share too much
_READINGS_TO_SEE_A_SAMPLE = 10
_EVAPORATION_PER_S = 0.002 / 3600
_MEMORY_S = 6 * 3600.0


@dataclass
class VesselSensor:
    """Its methods return what is to be added to the pumped volume."""

    zero_ml: float | None = None  # the volume, less the reading
    former_zero_ml: float | None = None  # from before a fault that may yet pass
    awaits_zero: bool = False
    unproven_ml: float = 0.0  # that the pumps were trusted for in taking the zero, until next weighed
    zero_doubt_ml: float = 0.0  # the same, if they then turned out to be failing
    reading_ml: float | None = None  # the last that made sense, as a volume
    net_ml: float = 0.0  # pumped in, less out, since then
    moved_ml: float = 0.0  # by all pumps since then
    slack_ml: float = 0.0  # what is in doubt about that
    anchor_ml: float = 0.0  # the last reading that had moved
    net_since_anchor_ml: float = 0.0
    gap_ml: float = 0.0  # the sensor's volume, less the pumped one
    followed_ml: float = 0.0  # of that, by the level
    step_ml: float = 0.0  # the last addition to the gap, while the pumps could still be to blame
    error: float = 0.0  # of the last pumping, as a share of it
    blames_pumps: bool = False  # it has moved as only a failing pump explains, and that pump is failing still
    surprise_ml: float = 0.0  # of the last reading
    scatter_ml: float = 0.0
    jumps: int = 0  # readings in a row that made no sense
    jump_ml: float = 0.0
    sample_ml: float = 0.0  # entered as withdrawn, but not yet seen to be
    sample_readings: int = 0
    vouches: bool = False  # whether the last reading settles what doubtful doses gave
    corrected_ml: float = 0.0  # of late, and the inflow or outflow and the time that this was over
    over_ml: float = 0.0
    over_s: float = 0.0

    def resolution_ml(self, volume_ml: float) -> float:
        """The greatest step that it would not tell from the pumps' own error."""
        return max(_STEP_OF_VOLUME * volume_ml, 4 * self.scatter_ml)

    @property
    def expected_raw_ml(self) -> float | None:
        if self.zero_ml is None or self.reading_ml is None:
            return None
        return self.reading_ml + self.net_ml - self.zero_ml

    def told(self, volume_ml: float, unseen_ml: float) -> "VesselSensor":
        """As it goes on once someone has looked. `unseen_ml` has been pumped since its last reading.

        A failing pump would spoil a new zero, so a zero that is borne out is kept. If it had been standing
        still against the pumps, it was not stuck, and they are to blame.
        """
        is_read = self.reading_ml is not None and not (self.jumps or self.awaits_zero)
        off_ml = volume_ml - (self.reading_ml or 0.0)
        if is_read and abs(off_ml) <= self.resolution_ml(volume_ml) + self.moved_ml + unseen_ml:
            kept = replace(self, anchor_ml=self.reading_ml or 0.0, net_ml=off_ml, net_since_anchor_ml=off_ml)
            missing_ml = (self.reading_ml or 0.0) + self.net_ml - self.anchor_ml - self.net_since_anchor_ml
            missing_ml *= abs(missing_ml) > 2 * (self.resolution_ml(volume_ml) + self.moved_ml + unseen_ml)
            kept.corrected_ml, kept.blames_pumps = missing_ml, self.blames_pumps or bool(missing_ml)
            kept.unproven_ml = kept.zero_doubt_ml = 0.0
            return replace(kept, gap_ml=0.0, followed_ml=0.0, step_ml=0.0, sample_ml=0.0)
        return VesselSensor(former_zero_ml=self.zero_ml)

    def rezero(self, raw_ml: float) -> None:
        """This reading means what the pumps would have it mean, and so settles nothing."""
        self.reading_ml = self.anchor_ml = (self.reading_ml or 0.0) + self.net_ml
        self.zero_ml, self.vouches, self.jumps = self.reading_ml - raw_ml, False, 0
        self.unproven_ml = self.moved_ml
        self.net_ml = self.net_since_anchor_ml = self.moved_ml = self.slack_ml = 0.0

    def count(self, in_ml: float, out_ml: float, revised_ml: float, span_s: float, volume_ml: float) -> None:
        self.net_ml, self.moved_ml = self.net_ml + in_ml - out_ml, self.moved_ml + abs(in_ml) + abs(out_ml)
        self.net_since_anchor_ml += in_ml - out_ml
        self.slack_ml += revised_ml
        kept = math.exp(-span_s / _MEMORY_S - 6 * max(in_ml, out_ml, 0.0) / volume_ml)
        self.corrected_ml, self.over_s = kept * self.corrected_ml, kept * self.over_s + span_s
        self.over_ml = kept * self.over_ml + max(in_ml, out_ml, 0.0)

    def flow_error_ml(self, volume_ml: float) -> float:
        """Of late, beyond what evaporation explains."""
        evaporated_ml = _EVAPORATION_PER_S * self.over_s * volume_ml
        return self.corrected_ml if self.corrected_ml > 0 else min(0.0, self.corrected_ml + evaporated_ml)

    def withdraw(self, sample_ml: float) -> float:
        """A sample has been entered. The sensor has seen it already, or is about to."""
        seen_ml = min(max(sample_ml, 0.0), max(-self.gap_ml, 0.0))
        self.gap_ml += seen_ml
        self.followed_ml = min(0.0, self.followed_ml + seen_ml) if seen_ml else self.followed_ml
        self.sample_ml, self.sample_readings = max(0.0, self.sample_ml + sample_ml - seen_ml), 0
        return -seen_ml

    def read(self, raw_ml: float, pumped_ml: float, doubt_ml: float, *, tare: bool) -> float:
        if self.zero_ml is None:
            self.zero_ml, self.unproven_ml = (pumped_ml - raw_ml, self.moved_ml) if tare else (0.0, 0.0)
        elif (former_ml := self.former_zero_ml) is not None and self.jumps:
            is_back = abs(raw_ml + former_ml - pumped_ml) < _JUMP_OF_VOLUME * pumped_ml / 2
            self.zero_ml = former_ml if is_back else self.zero_ml
        reading_ml, volume_ml = raw_ml + self.zero_ml, max(pumped_ml, 1e-9)
        if self.reading_ml is None:
            self.reading_ml = self.anchor_ml = pumped_ml
            self.net_ml = self.net_since_anchor_ml = 0.0
            self.slack_ml = _JUMP_OF_VOLUME * volume_ml  # the file's volume is only a round number
        has_changed, least_ml = (
            reading_ml != self.reading_ml,
            max(_MOVED_OF_VOLUME * volume_ml, 3 * self.scatter_ml),
        )
        change_ml = self._see_sample(reading_ml - self.reading_ml - self.net_ml, least_ml)
        surprise_ml = reading_ml - self.reading_ml - self.net_ml
        difference_ml = reading_ml - self.anchor_ml - self.net_since_anchor_ml
        possible_ml = self.moved_ml + self.slack_ml + doubt_ml
        if min(abs(surprise_ml) - possible_ml, abs(difference_ml)) > _JUMP_OF_VOLUME * volume_ml:
            self.jumps, self.jump_ml, self.vouches = self.jumps + 1, surprise_ml, False
            return change_ml
        usual_ml = self.resolution_ml(volume_ml) + _STEP_OF_PUMPED * self.moved_ml + self.slack_ml + doubt_ml
        is_gradual = self._is_gradual(surprise_ml, usual_ml)
        has_moved = abs(reading_ml - self.anchor_ml) > least_ml
        if self.moved_ml > least_ml:
            was_blamed = self.blames_pumps and surprise_ml * self.corrected_ml > 0
            is_large = abs(surprise_ml) > max(least_ml, _FAILING * self.moved_ml)
            if self.slack_ml < _JUMP_OF_VOLUME * volume_ml:  # so this is not the zero's own reading
                self.zero_doubt_ml += is_large * self.unproven_ml * min(1.0, abs(surprise_ml) / self.moved_ml)
                self.unproven_ml = 0.0
            self.blames_pumps = is_large and (was_blamed or (is_gradual and has_moved))
            is_gradual |= self.blames_pumps and abs(surprise_ml) <= self.moved_ml + usual_ml
        if has_moved or self.blames_pumps:
            corrected_ml = self._reconcile(difference_ml, surprise_ml, usual_ml, is_gradual, volume_ml)
            self.corrected_ml += corrected_ml if abs(corrected_ml) > self.slack_ml + doubt_ml else 0.0
            self.anchor_ml, self.net_since_anchor_ml, change_ml = reading_ml, 0.0, change_ml + corrected_ml
        self.vouches = has_moved or (has_changed and abs(difference_ml) <= least_ml)
        if has_changed and self.sample_ml:
            self.sample_readings += 1
            self.sample_ml *= self.sample_readings < _READINGS_TO_SEE_A_SAMPLE
        wobble_ml = min(abs(surprise_ml - self.surprise_ml) / 2, 2 * self.scatter_ml + least_ml / 4)
        self.scatter_ml += 0.1 * (wobble_ml - self.scatter_ml)
        self.reading_ml, self.surprise_ml, self.jumps = reading_ml, surprise_ml, 0
        self.net_ml = self.moved_ml = self.slack_ml = 0.0
        self.followed_ml += _FOLLOW_SHARE * (self.gap_ml - self.followed_ml)
        self.followed_ml = min(max(self.followed_ml, min(self.gap_ml, 0.0)), max(self.gap_ml, 0.0))
        return change_ml

    def _see_sample(self, surprise_ml: float, least_ml: float) -> float:
        seen_ml = min(self.sample_ml, -surprise_ml) if -surprise_ml > least_ml else 0.0
        self.sample_ml -= seen_ml
        self.net_ml, self.net_since_anchor_ml = self.net_ml - seen_ml, self.net_since_anchor_ml - seen_ml
        return -seen_ml

    def _is_gradual(self, surprise_ml: float, usual_ml: float) -> bool:
        """Whether the pumps erred in much the same way the time before."""
        against_ml = (self.moved_ml - math.copysign(1.0, surprise_ml) * self.net_ml) / 2
        most_ml = against_ml + _TOO_FAST * (self.moved_ml - against_ml)
        if self.moved_ml <= 0 or abs(surprise_ml) > most_ml + usual_ml:
            self.error = 0.0 if abs(surprise_ml) > usual_ml else self.error
            return False
        before, self.error = self.error, surprise_ml / self.moved_ml
        return before * self.error > 0 and _ALIKE <= before / self.error <= 4 / _ALIKE

    def _reconcile(
        self, difference_ml: float, surprise_ml: float, usual_ml: float, is_gradual: bool, volume_ml: float
    ) -> float:
        step_ml = 0.0
        if is_gradual and self.step_ml * surprise_ml > 0:
            self.gap_ml, difference_ml = self.gap_ml - self.step_ml, difference_ml + self.step_ml
        elif not is_gradual and difference_ml * surprise_ml > 0:
            step_ml = min(difference_ml, surprise_ml, key=abs)
            step_ml *= abs(step_ml) > usual_ml or (step_ml * self.step_ml < 0)
        self.gap_ml, self.step_ml = self.gap_ml + step_ml, step_ml * (step_ml * self.gap_ml >= 0)
        corrected_ml = difference_ml - step_ml
        if abs(self.gap_ml) <= self.resolution_ml(volume_ml):
            corrected_ml, self.gap_ml, self.step_ml = corrected_ml + self.gap_ml, 0.0, 0.0
        return corrected_ml
