"""A year of a chemostat with no balance, a missed poll each day and a power cut each month."""

import argparse
import sys
import time
from itertools import pairwise
from random import Random
from statistics import fmean

from benchmarks.accidents.scenarios import Scenario

DAY_S, DILUTION_PER_S = 86400, 0.5 / 86400


def year(days: int, cycle_s: int, seed: int = 0) -> Scenario:
    """The pump is silent for a cycle, and so across a poll. Somebody changes the bottles each week."""
    dice = Random(seed)
    faults = [
        {"fault": "silent", "target": "pump", "at": f"{day + dice.random():.4f} d", "for": f"{cycle_s} s"}
        for day in range(days)
    ]
    script = [
        {"do": "power-cut", "at": f"{day + dice.random():.4f} d", "for": f"{dice.randint(5, 240)} min"}
        for day in range(15, days, 30)
    ]
    script += [
        {"do": "refill", "target": bottle, "at": f"{day} d", "for": "2 min"}
        for day in range(7, days, 7)
        for bottle in ("feed", "harvest")
    ]
    file = {
        "vessel": {"volume": "1 L"},
        "timing": {"cycle": f"{cycle_s} s"},
        "buses": {"usb": {"port": "COM1"}},
        "devices": {"pump": {"driver": "ismatec-reglo-icc", "bus": "usb"}},
        "pumps": {"feed": {"source": "pump.1"}, "harvest": {"source": "pump.2"}},
        "bottles": {"feed": {"volume": "5 L"}, "harvest": {"volume": "5 L"}},
        "profile": [{"hold": "0.5 /d"}],
        "emulator": {"faults": faults, "script": script},
    }
    return Scenario(seed, file, days * DAY_S)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--cycle", type=int, default=5, metavar="MINUTES")
    options = parser.parse_args()
    days = options.days
    (evidence,) = year(days, 60 * options.cycle).play()
    last, marks = evidence.frames[-1], [f for f in evidence.frames if f.deed[0] in ("power-cut", "up")]
    cuts_s = [up.time_s - cut.time_s for cut, up in pairwise(marks) if cut.deed[0] == "power-cut"]
    mean_ml = fmean(frame.volume_ml for frame, _ in evidence.cycles)
    share = last.flowed_ml["feed"] / (DILUTION_PER_S * mean_ml * (days * DAY_S - sum(cuts_s)))
    status = evidence.last_status
    assert status is not None
    alarms = sorted({event.source for event in evidence.events if event.kind == "alarm"})
    print(f"{last.time_s / DAY_S:.1f} days, {len(cuts_s)} power cuts of {sum(cuts_s) / 3600:.1f} h in all")
    print(f"delivered {share:.2%} of what was asked while there was power")
    print(f"volume {last.least_ml:.0f} to {last.greatest_ml:.0f} mL, +- {status['volume_doubt_ml']:.1f}")
    print(f"alarms: {', '.join(alarms) or 'none'}")
    print(f"{time.process_time():.0f} core-seconds {evidence.failure}")
    return int(share < 0.99 or bool(evidence.failure))


if __name__ == "__main__":
    sys.exit(main())
