import cvxpy as cp
import numpy as np
import pytest

from observers.horizon.robust import worst_in_ball
from observers.numerics import qp, qp_statements


def problem(seed, uncertain=4):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 3)) * 10.0 ** rng.uniform(-2, 1, 3)
    H = rng.normal(size=(6, uncertain)) * 10.0 ** rng.uniform(-2, 0.5, uncertain)
    limits = qp.Limits(np.tril(rng.normal(size=(3, 3))), -rng.uniform(0, 1, 3), np.array([0.3, np.inf, 2]))
    return A, 3 * rng.normal(size=6), H, limits


@pytest.fixture
def solver(monkeypatch):
    """One that cannot fall back on the statements it is compared with."""
    monkeypatch.setattr(qp, "_statements", None)
    return qp.Solver()


@pytest.mark.parametrize("seed", range(12))
def test_the_direct_least_squares_agrees_with_its_statement(solver, seed):
    A, e, _, limits = problem(seed)
    w, T = solver.least_squares(A, e, limits)
    assert w == pytest.approx(qp_statements.least_squares(A, e, limits), abs=1e-4)
    assert pytest.approx(np.linalg.inv(np.eye(3) + A.T @ A)) == T @ T.T


@pytest.mark.parametrize(("seed", "uncertain"), [*enumerate([1, 2, 4, 4, 4, 4, 6, 9])])
def test_the_direct_box_agrees_with_its_statement(solver, seed, uncertain):
    arguments = problem(seed, uncertain)
    assert solver.worst_corner(*arguments) == pytest.approx(qp_statements.worst_corner(*arguments), abs=2e-4)


def test_the_box_statement_is_the_min_max_problem():
    A, e, H, (C, lower, upper) = arguments = problem(1, uncertain=3)
    w = cp.Variable(3)
    worst = cp.maximum(*(cp.sum_squares(A @ w - e + H @ v) for v in qp.corners(3)))
    constraints = [C @ w >= lower, C @ w <= np.minimum(upper, 1e3)]
    cp.Problem(cp.Minimize(cp.sum_squares(w) + worst), constraints).solve(solver=cp.CLARABEL)
    assert qp_statements.worst_corner(*arguments) == pytest.approx(w.value, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_ball_of_one_parameter_is_its_box(solver, seed):
    arguments = problem(seed, uncertain=1)
    assert worst_in_ball(solver, *arguments) == pytest.approx(
        qp_statements.worst_corner(*arguments), abs=2e-3
    )


def test_the_ball_is_the_min_max_over_a_circle(solver):
    A, e, H, _ = problem(5, uncertain=2)
    angles = np.linspace(0, 2 * np.pi, 720)
    shifts = np.sqrt(2) * np.column_stack([np.cos(angles), np.sin(angles)]) @ H.T
    w = cp.Variable(3)
    worst = cp.max(2 * shifts @ (A @ w - e) + (shifts**2).sum(axis=1))
    cp.Problem(cp.Minimize(cp.sum_squares(w) + cp.sum_squares(A @ w - e) + worst)).solve(solver=cp.CLARABEL)
    unlimited = qp.Limits(np.eye(3), np.full(3, -np.inf), np.full(3, np.inf))
    assert worst_in_ball(solver, A, e, H, unlimited) == pytest.approx(w.value, abs=5e-3)


def test_a_result_does_not_depend_on_the_problems_before_it(solver):
    for seed in range(30):
        assert (solver.worst_corner(*problem(seed)) == qp.Solver().worst_corner(*problem(seed))).all()


def test_the_statement_answers_when_osqp_gives_up(monkeypatch):
    expected = qp.Solver().worst_corner(*problem(3))
    monkeypatch.setattr(qp.Solver, "_solve", lambda *_: None)
    assert qp.Solver().worst_corner(*problem(3)) == pytest.approx(expected, abs=2e-4)
