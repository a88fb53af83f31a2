"""Proportional and integral action, with back-calculation against wind-up.

With e the error in the direction that calls for more dilution, and u the rate that the pumps really gave,

    v = I + K e,        I' = K e / T + (u - v) / (T / 2),

and v is clipped to the range of rates. So whatever cuts the feed, be it that range, the safety filter, the
limiter or a dead pump, also holds the integral. On taking over, and when the set point moves, I is chosen
so that v does not jump.
"""

import math
from dataclasses import dataclass

from hil.control.loops.law import Memory, Question
from hil.experiment.feedback import PiSection


def pi_rate(
    question: Question, memory: Memory, value: float, set_point: float, gain_per_s: float, integral_s: float
) -> float:
    """The gain is negative if diluting raises the value."""
    proportional = gain_per_s * (value - set_point)
    if "integral" not in memory:
        integral = question.clip(question.in_force_per_s) - proportional
    else:
        share = question.since_s / integral_s
        cut = question.situation.delivered_per_s - memory["unclipped"]
        integral = memory["integral"] + gain_per_s * (set_point - memory["set_point"])
        integral += share * proportional + min(2 * share, 1.0) * cut
    memory.update(integral=integral, unclipped=integral + proportional, set_point=set_point)
    return question.clip(integral + proportional)


@dataclass(frozen=True)
class Pi:
    section: PiSection

    def decide(self, question: Question, memory: Memory) -> float:
        section, value = self.section, question.read(self.section.variable)
        if section.smooth_s and question.since_s and "value" in memory:
            value += (memory["value"] - value) * math.exp(-question.since_s / section.smooth_s)
        memory["value"] = value
        gain_per_s = section.gain_per_s if section.diluting == "lowers" else -section.gain_per_s
        return pi_rate(question, memory, value, question.set_point, gain_per_s, section.integral_time_s)
