"""Random sequences of commands, faults and restarts against the emulator: is any of them unsafe?"""

import argparse

from hypothesis import HealthCheck, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.hil.control.machine import Operation

STEPS = 40


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=300)
    count = parser.parse_args().sequences
    thorough = settings(
        max_examples=count,
        stateful_step_count=STEPS,
        deadline=None,
        derandomize=True,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Operation, settings=thorough)
    print(f"{count} sequences of up to {STEPS} steps: no overflow, no pump running unseen, no limit exceeded")


if __name__ == "__main__":
    main()
