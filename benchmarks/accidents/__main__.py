"""Searches random benches and accidents for a run that breaks one of the five invariants."""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

from benchmarks.accidents.scenarios import Scenario, quiet_scenario, scenario
from benchmarks.accidents.shrinking import shrink
from hil.rehearsal.invariants import Violation, violations


def search(seeds: range, out: Path | None) -> int:
    broken, began_s = Counter[str](), time.process_time()
    for count, seed in enumerate(seeds, start=1):
        if found := scenario(seed).violations():
            broken[found[0].rule] += 1
            print(
                f"seed {seed}: invariant {found[0].invariant}, {found[0].rule}: {found[0].message}",
                flush=True,
            )
            if out:
                write(*shrink(scenario(seed), found[0]), out)
        if count % 100 == 0 or count == len(seeds):
            took = f"{time.process_time() - began_s:.0f} core-seconds"
            print(f"{count} scenarios, {broken.total()} with a violation, {took}", flush=True)
    return broken.total()


def write(small: Scenario, found: Violation, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for name, text in small.texts().items():
        command = (
            f'hil run {name} --emulate --speed max --no-ui --seed {small.seed} --until "{small.until_s:g} s"'
        )
        (out / name).write_text(f"# At {found.time_s:.0f} s, {found.message}.\n# {command}\n{text}")
        print(f"  shrunk to {out / name}")


def quiet(seeds: range) -> int:
    noisy = 0
    for seed in seeds:
        (evidence,) = quiet_scenario(seed).play()
        said = [event.message for event in evidence.events if event.kind == "alarm"]
        if said := said + [each.message for each in violations(evidence)]:
            noisy += 1
            print(f"seed {seed}: {said[0]}", flush=True)
        if (seed - seeds.start + 1) % 20 == 0 or seed == seeds[-1]:
            print(
                f"{seed - seeds.start + 1} quiet scenarios, {noisy} with an alarm or a violation", flush=True
            )
    return noisy


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, help="by default 10,000, or 200 quiet ones")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--shrink", type=Path, metavar="DIR", help="write a short file for each violation")
    parser.add_argument("--quiet", action="store_true", help="fault-free runs, which must raise no alarm")
    options = parser.parse_args()
    seeds = range(options.first, options.first + (options.scenarios or (200 if options.quiet else 10_000)))
    return int(bool(quiet(seeds) if options.quiet else search(seeds, options.shrink)))


if __name__ == "__main__":
    sys.exit(main())
