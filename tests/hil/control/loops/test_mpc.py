import warnings

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.control.quota_control import contenders, culture, error
from hil.control.loops import qp
from tests.hil.control.loops.examples import example

MPC = {"variable": "joint-mhe.Q", "set_point": 4.0, "horizon": "3 d", "max_rate": "2 /d"}
DAY = 12  # cycles


def controlled(folder, seed=0, **settings):
    profile = [{"hold": "0.1 /d", "for": "5 d"}, {"mpc": MPC | settings}]
    return culture(example(folder, "droop-quota", profile=profile, timing={"cycle": "2 h"}), seed)


@pytest.mark.parametrize("seed", range(6))
def test_the_direct_form_solves_the_stated_program(seed):
    rng = np.random.default_rng(seed)
    A, C = np.tril(rng.uniform(0, 0.5, (8, 8))), rng.normal(0, 0.3, (8 * (seed % 3), 8))
    e, c = rng.normal(-1, 1, 8), rng.normal(-0.2, 0.3, len(C))
    program = qp.Program(A, e, C, c, calm=0.3, now=0.4, least=0.1, change=0.2)

    u, s = cp.Variable(8), cp.Variable(len(C) + 1)
    du = cp.diff(cp.hstack([np.array([0.4]), u]))
    cost = cp.sum_squares(A @ u + e) + 0.3**2 * cp.sum_squares(du) + qp.STIFFNESS * cp.sum_squares(s)
    limits = [u >= 0.1, u <= 1, cp.abs(du) <= 0.2, *([C @ u + c <= s[1:]] if len(C) else [])]
    with warnings.catch_warnings(action="ignore"):
        least = cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.CLARABEL)

    assert program.solve() == pytest.approx(u.value, abs=2e-3)
    assert program.cost(u.value) == pytest.approx(least, rel=1e-5)


def test_feedback_holds_the_quota_where_the_open_loop_misses_it():
    errors = {
        name: error(culture(experiment, seed=2).run(20 * 48)) for name, experiment in contenders().items()
    }
    assert max(errors["MPC"], errors["PI"]) < 0.07 < errors["open loop"]


def test_it_keeps_to_the_limits_on_the_rate_and_its_change(tmp_path):
    rates = (
        controlled(tmp_path, min_rate="0.05 /d", max_rate="0.6 /d", max_change="0.02 /d/h").run(8 * DAY).rates
    )
    assert min(rates) >= 0.05
    assert max(rates) == pytest.approx(0.6, rel=1e-4)
    assert np.abs(np.diff(rates)).max() == pytest.approx(0.04)


def test_a_limit_on_a_state_outranks_the_set_point(tmp_path):
    # Nearly all of the feed's 100 umol/L ends up in cells, so Q = 4 would mean X = 25.
    loop = controlled(tmp_path, above={"X": 30}).run(16 * DAY)
    assert loop.truth("X", since=12).mean() == pytest.approx(30, rel=0.04)


def test_its_state_survives_a_resume(tmp_path):
    whole, broken = controlled(tmp_path), controlled(tmp_path)
    broken.run(6 * DAY + 1).restart()
    assert broken.run(5).rates == whole.run(6 * DAY + 6).rates


def test_a_failed_solver_means_the_fallback_rate(tmp_path, monkeypatch):
    loop = controlled(tmp_path, fallback="0.3 /d").run(6 * DAY)
    with monkeypatch.context() as patch:
        patch.setattr(qp, "_MOST_ITERATIONS", 1)
        loop.run(2)
    assert loop.rates[-2:] == pytest.approx([0.3, 0.3])
    assert loop.troubles[-1].startswith("the solver failed (OSQP reports: maximum iterations")
    assert not loop.run(1).troubles[-1]
