from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.control.turbidostat import culture, errors
from hil.experiment.load import load_experiment
from tests.hil.control.harness import Stepped
from tests.hil.control.loops.examples import example

HOLD = {"variable": "OD", "set_point": 0.5, "max_rate": "2 /h"}


def turbidostat(folder, settings, start=0.5, **changes):
    profile = [{"turbidostat": settings, "for": "6 h"}]
    return example(folder, "turbidostat", profile=profile, emulator={"initial": {"OD": start}}, **changes)


def test_it_holds_the_density_through_a_doubling_and_reports_the_rate():
    density, rate = errors(culture(load_experiment("turbidostat"), seed=0).run(2400))
    assert density < 0.03
    assert rate < 0.05


@pytest.mark.parametrize("start", [0.2, 1.0])
def test_it_arrives_from_afar_without_overshoot(tmp_path, start):
    density = culture(turbidostat(tmp_path, HOLD, start), seed=0).run(480).truth("OD")
    assert max(density) < max(start, 0.5) * 1.03
    assert min(density) > min(start, 0.5) * 0.97
    assert density[-1] == pytest.approx(0.5, rel=0.01)


def bubbles(process):
    factor = {7: 3, 19: 0}.get(round(process.time_s / 30) % 23, 1)
    return replace(process, measurements={"OD": process.measurements["OD"] * factor})


def test_bubbles_and_zeros_do_not_move_the_density(tmp_path):
    loop = culture(turbidostat(tmp_path, HOLD), seed=0).run(360, bubbles)
    assert loop.truth("OD", since=1) == pytest.approx(0.5, rel=0.01)


def test_two_thresholds_give_a_sawtooth_between_them(tmp_path):
    settings = {"variable": "OD", "between": [0.4, 0.5], "max_rate": "6 /h"}
    loop = culture(turbidostat(tmp_path, settings), seed=0).run(change=bubbles)
    density, pumping = loop.truth("OD"), np.array(loop.rates) > 0
    assert (min(density), max(density)) == pytest.approx((0.4, 0.5), rel=0.02)
    # A tooth takes ln(1.25) / 0.4 h to grow and ln(1.25) / 5.6 h to cut: 0.6 h.
    assert np.count_nonzero(np.diff(pumping.astype(int)) > 0) in (9, 10, 11)


def test_through_the_wire_a_frozen_probe_makes_it_fall_back(tmp_path):
    changes = {"observers": None, "sensors": {"OD": {"frozen_after": "2 min"}}}
    experiment = turbidostat(tmp_path, HOLD | {"fallback": "0.3 /h"}, **changes)
    with closing(Stepped(experiment.path, tmp_path / "run")) as run:
        run.step(70)
        assert run.rig.truth()["OD"] == pytest.approx(0.5, rel=0.01)
        run.rig.inject("frozen", "OD")
        run.step(8)
        assert "feedback" in run.alarms
        assert run.status["delivered_dilution"] == pytest.approx(0.3, rel=0.03)
        run.rig.inject("mend", "OD")
        run.step(2)
        assert "feedback" not in run.alarms
