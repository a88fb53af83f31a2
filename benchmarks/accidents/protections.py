"""Takes ten protections out of the controller, one at a time. The search must miss each of them."""

import argparse
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from benchmarks.accidents.scenarios import scenario
from hil.bench.pump import LeasedPump
from hil.control import cycle, pumping
from hil.control.alarms import Alarms
from hil.control.volume import planner
from hil.control.volume.balance import VolumeBalance
from hil.rehearsal.invariants import Violation

_limit, _rest, _update, _volume = planner.limit, pumping.rest, Alarms.update, VolumeBalance.volume
_obey = cycle._obey


def _without_ceiling(word: str) -> AbstractContextManager[Any]:
    return patch.object(
        planner,
        "limit",
        lambda wanted, ceilings: _limit(wanted, [x for x in ceilings if word not in x.reason]),
    )


def _without_alarms(*keys: str) -> AbstractContextManager[Any]:
    def update(self: Alarms, conditions: Any, *others: Any, **more: Any) -> None:
        _update(self, [each for each in conditions if not each.key.startswith(keys)], *others, **more)

    return patch.object(Alarms, "update", update)


def _sure_of_itself(self: VolumeBalance, *given: Any) -> Any:
    volume = _volume(self, *given)
    return replace(volume, least_ml=volume.likeliest_ml, most_ml=volume.likeliest_ml)


def _never_clears(turn: Any, conditions: Any) -> None:
    if turn.state.mode != "paused":
        _obey(turn, conditions)


PROTECTIONS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "the ceiling of max_volume": lambda: _without_ceiling("greatest volume"),
    "the floor of min_volume": lambda: _without_ceiling("least volume"),
    "the doubt of the volume": lambda: patch.object(VolumeBalance, "volume", _sure_of_itself),
    "the vessel's balance": lambda: patch.object(VolumeBalance, "weigh_vessel", lambda *_: None),
    "asking a pump whether it still runs": lambda: patch.object(LeasedPump, "ask_s", float("inf")),
    "stopping the pumps for a pause": lambda: patch.object(
        pumping, "rest", lambda turn, pumps: _rest(turn, [] if turn.state.paused_by_operator else pumps)
    ),
    "the alarms of lost instruments": lambda: _without_alarms("sensor:", "device:"),
    "the alarms of a short feed": lambda: _without_alarms("flow:", "delivery:", "volume:", "limiter"),
    "an interlock's clearing": lambda: patch.object(cycle, "_obey", _never_clears),
    "giving a bolus only once": lambda: patch.object(
        pumping, "owe", lambda turn, pump, ml, owe=pumping.owe: owe(turn, pump, 2 * ml)
    ),
}


# To save time, a protection is tried only on scenarios that this pattern finds in their file.
_CONCERNS = {
    "the ceiling of max_volume": "'(blocked|jammed)', 'target': 'harvest'",
    "the floor of min_volume": "188 mL.*'offset', 'target': 'vessel_scale', [^}]*'by': 18",
    "the doubt of the volume": "power-cut",
    "the vessel's balance": "vessel_scale.*'blocked', 'target': 'harvest'",
    "asking a pump whether it still runs": "atlas-ezo-pmp.*'jammed', 'target': 'feed'",
    "stopping the pumps for a pause": "waveshare-ao.*'do': 'pause'",
    "the alarms of lost instruments": "dropout",
    "the alarms of a short feed": "'jammed', 'target': 'feed'",
    "an interlock's clearing": "'dropout', 'target': 'vessel_scale', [^}]*'for'",
    "giving a bolus only once": "'pump': 'inducer'",
}


def first_violation(protection: str, seeds: range) -> tuple[int, Violation] | None:
    """Of a scenario that breaks nothing while the protection is in place."""
    for seed in seeds:
        if not re.search(_CONCERNS[protection], repr(scenario(seed).file)):
            continue
        with PROTECTIONS[protection]():
            found = scenario(seed).violations()
        if found and not scenario(seed).violations():
            return seed, found[0]
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=10_000, help="the most seeds to look through")
    seeds, missed = range(parser.parse_args().scenarios), 0
    for protection in PROTECTIONS:
        found = first_violation(protection, seeds)
        missed += found is None
        verdict = (
            f"seed {found[0]} breaks invariant {found[1].invariant}: {found[1].message}"
            if found
            else "NOTHING"
        )
        print(f"without {protection}: {verdict}", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
