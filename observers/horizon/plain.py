"""`mhe`: the plain receding horizon of Goffaux and Vande Wouwer (2008, section 2.1).

With the parameters fixed, and e the residuals in standard deviations, it minimises |w|^2 + |e(w)|^2 within
the states' bounds. Each Gauss-Newton step is a bounded QP in A = -de/dw.
"""

from collections.abc import Mapping

import numpy as np
from pydantic import Field

from observers.horizon.gauss_newton import Fit
from observers.horizon.receding import Horizon, HorizonSettings, Problem
from observers.horizon.window import Path
from observers.interface import Noise
from observers.model.definition import Model
from observers.numerics.limits import Limits


class MheSettings(HorizonSettings):
    """Settings of `mhe`."""

    iterations: int = Field(5, ge=1, le=100)
    """The most Gauss-Newton steps for one sample."""


class Mhe(Horizon[MheSettings]):
    """Trusts the nominal values."""

    Settings = MheSettings

    def __init__(self, model: Model, noise: Mapping[str, Noise], settings: MheSettings) -> None:
        super().__init__(model, noise, settings, free=())

    def solve(self, problem: Problem, limits: Limits) -> Path:
        """Gauss-Newton from the prior."""
        fit = Fit(self.flow, self.solver, problem.window, problem.belief.xb, np.diag(problem.L))
        return fit.descend(problem.path, self.settings.iterations)[0]
