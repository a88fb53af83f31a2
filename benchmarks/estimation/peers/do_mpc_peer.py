"""do-mpc's moving horizon estimator: collocation, solved by IPOPT.

It has no covariance to carry forward, so its priors start as wide as the intervals, and that doubt is
multiplied by `fade` at each sample.

Its window has a fixed length. Until there are enough samples, the part before the start is frozen and has
no weight, which serves it better than its default of repeating the first sample.

A polynomial cannot follow a substrate to zero without dipping below it, so bounds can forbid the truth.
It may therefore drop them, and have the equations continued linearly beyond.
"""

import warnings
from collections import deque
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.estimation.peers.contests import HORIZON, Knowledge
from observers import Estimate, Sample, Status

with warnings.catch_warnings(action="ignore"):  # about optional features that are not installed
    import do_mpc

warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about do-mpc's use of numpy


class DoMpcMhe:
    """The priors and the process noise are shares of a state's typical size, or of a half-width."""

    GRID = {  # noqa: RUF012
        "estimate": [True, False],
        "fade": [0.9, 0.8, 0.95, 0.98],
        "parameter_prior": [0.03, 0.01, 0.003, 0.1],
        "state_prior": [0.01, 0.003, 0.05],
        "process_noise": [0, 0.01],
        "collocation": [[2, 1], [1, 2]],  # degree and elements
        "bounded": [False, True],
    }

    def __init__(
        self,
        known: Knowledge,
        fade: float,
        state_prior: float,
        parameter_prior: float,
        process_noise: float,
        collocation: list[int],
        bounded: bool,
        horizon: int = HORIZON,
    ) -> None:
        self._known = known
        n, count = known.n, len(known.free)
        model = _model(known, noisy=process_noise > 0, bounded=bounded)
        self._mhe = mhe = do_mpc.estimator.MHE(model, ["p"] if count else [])
        mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = (
            horizon,
            known.spacing,
            True,
        )
        mhe.settings.collocation_deg, mhe.settings.collocation_ni = collocation
        mhe.settings.store_lagr_multiplier = False
        mhe.settings.supress_ipopt_output()
        mhe.settings.nlpsol_opts |= {"ipopt.max_iter": 200, "ipopt.tol": 1e-5, "show_eval_warnings": False}
        parameter_sd = np.minimum(parameter_prior * known.wander, 1)
        mhe.set_default_objective(
            ca.diag(
                1 / (state_prior**2 + model.p["doubt"] * (known.half_widths[:n] / known.typical) ** 2 / 3)
            ),
            model.tvp["weight"],
            ca.diag(1 / (model.p["doubt"] / 3 + parameter_sd**2)) if count else None,
            np.eye(n) / process_noise**2 if process_noise else None,
        )
        if bounded:
            mhe.bounds["lower", "_x", "x"] = known.lower[:n] / known.typical
        if count:
            mhe.bounds["lower", "_p_est", "p"], mhe.bounds["upper", "_p_est", "p"] = -1, 1
        # Each row is an interval: whether it has begun, the weight of its closing sample, and its inputs.
        self._rows = deque([np.zeros(2 + len(known.model.inputs))] * horizon, maxlen=horizon)
        self._template = mhe.get_tvp_template()
        mhe.set_tvp_fun(self._window)
        doubt = mhe.get_p_template()
        mhe.set_p_fun(lambda t: doubt.struct(fade ** (np.ravel(t).item() / known.spacing)))
        mhe.setup()
        mhe.x0 = known.middle[:n] / known.typical
        mhe.set_initial_guess()
        self._last: Sample | None = None

    def _window(self, _: float) -> Any:
        self._template.master = ca.DM(
            np.concatenate([*self._rows, self._rows[-1]])
        )  # its template has a spare row
        return self._template

    def update(self, sample: Sample) -> Estimate:
        """One step. The noise is taken at the mean of the last two readings, as it has no forecast."""
        known, last = self._known, self._last or sample
        value = sample.measurements[known.sensor]
        weight = known.sd((value + last.measurements[known.sensor]) / 2) ** -2
        self._rows.append(np.array([last is not sample, weight, *known.inputs(last)]))
        self._last = sample
        x = self._mhe.make_step(np.array([[value]])).ravel() * known.typical
        status = Status.OK if self._mhe.solver_stats["success"] else Status.FAILED
        return Estimate(sample.time, dict(zip(known.model.states, x.tolist(), strict=True)), status)


def _model(known: Knowledge, noisy: bool, bounded: bool) -> Any:
    """In scaled variables: states over their typical size, and parameters in [-1, 1]."""
    model, n = do_mpc.model.Model("continuous"), known.n
    z = model.set_variable("_x", "x", (n, 1)) * known.typical
    begun = model.set_variable("_tvp", "begun")
    model.set_variable("_tvp", "weight")
    model.set_variable("_p", "doubt")
    u = model.set_variable("_tvp", "u", (len(known.model.inputs), 1))
    if known.free:
        p = model.set_variable("_p", "p", (len(known.free), 1))
        z = ca.vertcat(z, known.middle[n:] + p * known.half_widths[n:])
    f, y = known.equations(z, u)
    if not bounded:
        f = _continued(known, z, u)
    model.set_rhs("x", begun * f / known.typical, process_noise=noisy)
    model.set_meas("y", y, meas_noise=True)
    model.setup()
    return model


def _continued(known: Knowledge, z: Any, u: Any) -> Any:
    point = ca.SX.sym("point", z.numel())
    f = known.equations(point, u)[0]
    inside = ca.vertcat(ca.fmax(z[: known.n], known.lower[: known.n]), z[known.n :, 0])
    value, slopes = (ca.substitute(g, point, inside) for g in (f, ca.jacobian(f, point)))
    return value + slopes @ (z - inside)
