from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.control.safe_feed import digester
from hil.experiment.load import load_experiment
from tests.hil.control.harness import Stepped
from tests.hil.control.loops.examples import example

NARROW = {"initial": {"x": [0.45, 0.55], "s": [8, 12]}}
DAY = 50  # cycles


def safe_feed(folder, **changes):
    return example(folder, "haldane-safe-feed", model=NARROW, **changes)


def test_the_example_feeds_fast_and_keeps_its_limit():
    loop = digester(load_experiment("haldane-safe-feed"), seed=0).run()
    assert loop.truth("s").max() < 20
    assert np.mean(loop.rates) > 0.83
    assert loop.troubles[0] == "no rate is sure to keep s below 20, so nothing is fed"
    assert not any(loop.troubles[2 * DAY :])
    assert loop.events[1] == "lowers the rate from 1.2 /d to 0 /d, to keep s below 20"
    assert len(loop.events) < 10


def test_it_gives_all_that_is_safe_and_no_less(tmp_path):
    loop = digester(safe_feed(tmp_path), seed=1, harsh=True).run(4 * DAY)
    assert loop.rates[0] == pytest.approx(1.2)
    assert loop.truth("s").max() < 20
    assert max(each["interval"]["upper"]["s"] for each in loop.history) == pytest.approx(19.8, abs=0.2)


def test_without_it_the_limit_is_broken(tmp_path):
    profile = [{"hold": "1.2 /d", "safety_filter": False}]
    assert digester(safe_feed(tmp_path, profile=profile), seed=1).run(2 * DAY).truth("s").max() > 25


def test_it_keeps_the_biomass_above_a_floor(tmp_path):
    experiment = safe_feed(tmp_path, safety_filter={"below": None, "above": {"x": 0.42}})
    assert 0.42 < digester(experiment, seed=2).run(5 * DAY).truth("x").min() < 0.44


def test_it_watches_over_an_override_and_over_feedback(tmp_path):
    greedy = {"variable": "x", "set_point": 0.1, "max_rate": "3 /d"}
    loop = digester(safe_feed(tmp_path, profile=[{"turbidostat": greedy}]), seed=3).run(DAY)
    loop.profile.command(rate_per_s=5 / 86400)
    assert 15 < loop.run(DAY).truth("s").max() < 20
    assert "the safety filter allows" in loop.profile.status()["label"]


def test_late_estimates_cost_no_safety(tmp_path):
    loop = digester(safe_feed(tmp_path), seed=4, harsh=True)
    loop.run(3 * DAY, lambda now: replace(now, estimates=loop.history[max(0, len(loop.history) - 9)]))
    assert 15 < loop.truth("s").max() < 20
    assert not any(loop.troubles)


def test_without_an_enclosure_it_allows_only_the_fallback_rate(tmp_path):
    loop = digester(safe_feed(tmp_path, safety={"fallback_rate": "0.2 /d"}), seed=0).run(20)
    loop.run(1, lambda now: replace(now, estimates={}))
    assert loop.rates[-1] == pytest.approx(0.2)
    assert loop.troubles[-1] == "interval has no fresh estimate, so the safety filter allows at most 0.2 /d"


def test_its_state_survives_a_resume_between_samples(tmp_path):
    whole, broken = (digester(safe_feed(tmp_path), seed=5) for _ in range(2))
    broken.run(38).restart()
    assert broken.run(12).rates == whole.run(50).rates
    assert broken.events == whole.events


def test_through_the_wire_a_pause_and_a_crash(tmp_path):
    with closing(Stepped(safe_feed(tmp_path).path, tmp_path / "run")) as run:
        substrate = []
        for cycle in range(DAY):
            if cycle in (31, 33):
                run.order("pause" if cycle == 31 else "resume")
            if cycle == 42:
                run.restart()
            run.step()
            substrate.append(run.rig.truth()["s"])
        assert 16 < max(substrate) < 20
        assert not run.events("alarm")
        assert run.events("feedback")[0].startswith("lowers the rate from 1.2 /d")
