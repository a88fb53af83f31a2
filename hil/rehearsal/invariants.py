"""The five invariants, held against the emulator's truth. Nothing here is shared with the controller."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hil.rehearsal import alarmed, asked_for, recovery, truthful, within_limits
from hil.rehearsal.case import Case, Finding
from hil.rehearsal.evidence import Evidence

_RULES: dict[int, tuple[Callable[[Case], Iterator[Finding]], ...]] = {
    1: within_limits.RULES,
    2: alarmed.RULES,
    3: asked_for.RULES,
    4: recovery.RULES,
    5: truthful.RULES,
}


@dataclass(frozen=True)
class Violation:
    invariant: int
    rule: str
    time_s: float
    message: str


def violations(evidence: Evidence) -> list[Violation]:
    """The first breach of each rule."""
    if evidence.failure:
        time_s = evidence.frames[-1].time_s if evidence.frames else 0.0
        return [Violation(4, "failure", time_s, evidence.failure)]
    case = Case(evidence)
    firsts = ((number, rule, next(rule(case), None)) for number, rules in _RULES.items() for rule in rules)
    return [Violation(number, rule.__name__, *found) for number, rule, found in firsts if found]
