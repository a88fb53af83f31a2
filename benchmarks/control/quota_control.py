"""Holding the unmeasured quota of random Droop plants: MPC, PI, and the mid-interval model's own rate."""

import argparse
import sys
from typing import Any

import numpy as np
import tomlkit

from benchmarks.control.closed_loop import Loop
from hil.experiment.files import shipped_examples
from hil.experiment.load import parse_experiment
from hil.experiment.schema import Experiment
from observers import draw_plant, load_model

SET_POINT, SETTLED_D, TARGET = 4.0, 15.0, 0.07


def contenders() -> dict[str, Experiment]:
    """The example `droop-quota`, and the same with its second step replaced."""
    path, middle = shipped_examples()["droop-quota"], load_model("droop").parameters
    open_loop = middle["mu_bar"].value.mid * (1 - middle["k_Q"].value.mid / SET_POINT)
    pi = {"variable": "joint-mhe.Q", "set_point": SET_POINT, "diluting": "raises", "max_rate": "2 /d"}
    steps: dict[str, dict[str, Any] | None] = {
        "MPC": None,
        "PI": {"pi": pi | {"gain": "0.4 /d", "integral_time": "1.5 d"}},
        "open loop": {"hold": f"{open_loop} /d"},
    }
    experiments = {}
    for name, step in steps.items():
        document = tomlkit.parse(path.read_text("utf-8")).unwrap()
        if step:
            document["profile"][1] = step | {"for": document["profile"][1]["for"]}
        experiments[name] = parse_experiment(tomlkit.dumps(document), path)
    return experiments


def culture(experiment: Experiment, seed: int) -> Loop:
    """A plant with every parameter and its start drawn from the model's intervals."""
    rng = np.random.default_rng(seed)
    return Loop(experiment, draw_plant(experiment.require_model(), rng), rng)


def error(loop: Loop) -> float:
    """The RMS error of the true quota after settling, as a share of the set point."""
    return float(np.sqrt(np.mean((loop.truth("Q", since=SETTLED_D) / SET_POINT - 1) ** 2)))


def main() -> int:
    """Fail if MPC misses its target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    print(f"RMS error of Q about {SET_POINT:g} from day {SETTLED_D:g}, on {options.plants} plants")
    print(f"{'':10}{'median':>8}{'worst':>8}{'fell back':>11}")
    medians = {}
    for name, experiment in contenders().items():
        loops = [culture(experiment, options.first_seed + index).run() for index in range(options.plants)]
        errors = [error(loop) for loop in loops]
        medians[name] = np.median(errors)
        print(f"{name:10}{medians[name]:8.1%}{max(errors):8.1%}{sum(any(x.troubles) for x in loops):11}")
    return int(medians["MPC"] >= TARGET)


if __name__ == "__main__":
    sys.exit(main())
