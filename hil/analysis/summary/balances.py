"""Whether measured rates can all be true, and what they say of maintenance.

With E the carbon and the electrons in a unit of each compound, and r the rates at which they are made,
e = E r is zero. If the rates have the covariance F, then P = E F E' and h = e' P^-1 e is chi-squared
(Wang and Stephanopoulos, 1983). Water and ammonia go unmeasured, and so hydrogen, oxygen and nitrogen leave
only the electrons' balance. To leave a measurement out is to let e move freely along its column d of E, which
takes (d' P^-1 e)^2 / (d' P^-1 d) from h, and one degree of freedom.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from hil.analysis.summary.uncertainty import Value, combined


@dataclass(frozen=True)
class Term:
    """One measured rate, with its standard deviation and its column of E."""

    rate: float
    sd: float
    contents: Sequence[float]


@dataclass(frozen=True)
class Consistency:
    """`without` has h when each measurement is left out, if there are balances enough for that."""

    h: float
    dof: int
    without: dict[str, float]
    impossible: set[str]  # those that could close the balances only by running backwards

    @property
    def limit(self) -> float:
        return float(chdtri(self.dof, 0.05))

    @property
    def passed(self) -> bool:
        return self.h <= self.limit

    @property
    def suspects(self) -> list[str]:
        """Those whose removal passes the test, the likeliest first."""
        ranked = [] if self.passed else sorted(self.without, key=self.without.__getitem__)
        passing = [name for name in ranked if self.without[name] <= chdtri(self.dof - 1, 0.05)]
        return [name for name in passing if name not in self.impossible] or passing


def consistency(
    terms: Mapping[str, Term], groups: Mapping[str, Sequence[str]] | None = None
) -> Consistency | None:
    """The rates of each of `groups` may be wrong by one factor, as both gas rates are if the air flow is."""
    E = np.array([term.contents for term in terms.values()], dtype=float).T
    r, sd = np.array([(term.rate, term.sd) for term in terms.values()]).T
    e, P = E @ r, (E * sd**2) @ E.T
    if not np.isfinite(P).all() or np.linalg.matrix_rank(P) < len(P):
        return None
    inverse = np.linalg.inv(P)
    h = float(e @ inverse @ e)
    directions = dict(zip(terms, E.T, strict=True))
    directions |= {name: E @ (r * np.isin(list(terms), group)) for name, group in (groups or {}).items()}
    excess = {n: float(d @ inverse @ e / (d @ inverse @ d)) for n, d in directions.items() if d.any()}
    without = {n: h - size * float(directions[n] @ inverse @ e) for n, size in excess.items() if len(e) > 1}
    reversed_ = {n for n, size in excess.items() if n in terms and terms[n].rate * (terms[n].rate - size) < 0}
    return Consistency(h, len(e), without, reversed_)


@dataclass(frozen=True)
class Pirt:
    """The line q = mu / Y + m. If the points scatter more than their errors allow, that sets the errors."""

    slope: Value
    maintenance: Value
    scattered: bool

    @property
    def true_yield(self) -> tuple[float, float, float]:
        """With its 95 % interval."""
        lower, upper = self.slope.interval
        return 1 / self.slope.mean, 1 / upper, 1 / lower if lower > 0 else math.inf


def pirt(growth_rates: Sequence[float], uptakes: Sequence[Value]) -> Pirt | None:
    """Each point weighs by its share of error taken as alike, since each one's own is too roughly known."""
    mu, q = np.array(growth_rates), np.array([uptake.mean for uptake in uptakes])
    if len(mu) < 2 or np.ptp(mu) < 0.1 * mu.max() or q.min() <= 0:
        return None
    design = np.column_stack([mu, np.ones(len(mu))]) / q[:, None]
    shares = np.linalg.pinv(design) / q  # of each point in the slope and in the intercept
    line = shares @ q
    if line[0] <= 0:
        return None
    slope, maintenance = (
        combined(float(mean), {str(n): Value(0.0, row[n] * u.se, u.dof) for n, u in enumerate(uptakes)})
        for mean, row in zip(line, shares, strict=True)
    )
    misfit, dof = float(np.sum((1 - design @ line) ** 2)), len(mu) - 2
    expected = float(np.mean([(uptake.margin() / 1.96 / uptake.mean) ** 2 for uptake in uptakes]))
    if dof and not misfit <= expected * chdtri(dof, 0.05):
        errors = np.sqrt(misfit / dof * np.diag(np.linalg.inv(design.T @ design)))
        slope, maintenance = (Value(float(v), float(se), dof) for v, se in zip(line, errors, strict=True))
        return Pirt(slope, maintenance, scattered=True)
    return Pirt(slope, maintenance, scattered=False)
