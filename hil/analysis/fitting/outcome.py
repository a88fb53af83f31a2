"""A fit as people read it: tables, warnings, and what was written."""

from collections.abc import Iterator, Sequence
from itertools import combinations

from rich.table import Table

from hil.analysis.fitting.experiment_file import noise_keys
from hil.analysis.fitting.prior import Shortfall
from hil.analysis.fitting.search import Finding, Fit
from hil.analysis.plain_table import add_row, plain_table
from observers import Model

_SILENT = 0.8  # of the declared width
_TIED = 0.95
_NOTABLE = 0.7
_POOR_FIT = 2.0


def _label(finding: Finding, runs: Sequence[str]) -> str:
    symbol, run = finding.unknown.symbol, finding.unknown.run
    return symbol if run is None else f"{symbol}(0)" + f" in {runs[run]}" * (len(runs) > 1)


def _pairs(fit: Fit, runs: Sequence[str], least: float) -> list[tuple[str, str, float]]:
    pairs = [
        (_label(one, runs), _label(other, runs), float(fit.correlations[i, j]))
        for (i, one), (j, other) in combinations(enumerate(fit.findings), 2)
    ]
    return sorted((pair for pair in pairs if abs(pair[2]) >= least), key=lambda pair: -abs(pair[2]))


def tables(fit: Fit, runs: Sequence[str]) -> Iterator[Table]:
    table = plain_table("Fitted values", "symbol", "value", "95 % interval", "declared", "unit")
    for finding in fit.findings:
        spans = (
            f"{span.lower:.4g} to {span.upper:.4g}" for span in (finding.interval, finding.unknown.declared)
        )
        add_row(table, _label(finding, runs), f"{finding.value:.4g}", *spans, finding.unknown.unit)
    yield table
    if len(fit.findings) > 1:
        table = plain_table("Strongest correlations", "of", "with", "correlation")
        for one, other, correlation in _pairs(fit, runs, _NOTABLE)[:12] or _pairs(fit, runs, 0)[:3]:
            add_row(table, one, other, f"{correlation:+.2f}")
        yield table
    table = plain_table(
        "What the model leaves unexplained", "run", "signal", "values", "RMS", "scatter / noise"
    )
    for remainder in fit.remainders:
        signal = remainder.symbol + " (lab)" * remainder.lab
        add_row(
            table,
            runs[remainder.run],
            signal,
            str(remainder.count),
            f"{remainder.rms:.3g}",
            f"{remainder.scatter:.1f}",
        )
    yield table


def warnings(fit: Fit, runs: Sequence[str], starts: int) -> Iterator[str]:
    """What the data cannot identify, and where they disagree with the file."""
    if silent := [_label(finding, runs) for finding in fit.findings if finding.unlearnt > _SILENT]:
        yield f"The data cannot identify {', '.join(silent)} any better than the file already does."
    for one, other, _ in _pairs(fit, runs, _TIED)[:5]:
        yield f"The data cannot tell {one} from {other}; fix one of them if you know it."
    for finding in fit.findings:
        unknown, label = finding.unknown, _label(finding, runs)
        place = unknown.coordinate(finding.value)
        ends = [end for end in (unknown.limits.lower, unknown.limits.upper) if end != 0]
        if any(abs(unknown.coordinate(end) - place) < 1e-3 for end in ends):
            yield f"{label} ended at the limit of the search; check the model, units and interval."
        elif abs(place) > 1:
            yield f"{label} lies outside its declared interval; see that it makes sense, or use --confine."
    for symbol in dict.fromkeys(
        remainder.symbol for remainder in fit.remainders if remainder.scatter > _POOR_FIT
    ):
        yield f"{symbol} scatters by over twice its noise: the noise is larger, or the model lacks something."
    if fit.rivals:
        yield "Other starts ended elsewhere and fit about as well; the intervals take them in."
    elif fit.agreeing_starts == 1 < starts:
        yield "Only one start reached the best fit, so there may be a better one; try more --starts."


def describe(fit: Fit, model: Model, shortfall: Shortfall) -> Iterator[str]:
    """What is written, besides the fitted values."""
    starts = dict.fromkeys(found.unknown.symbol for found in fit.findings if found.unknown.run is not None)
    if listed := ", ".join(
        f"{name} = {model.values[name]}" for name in starts if name not in model.auxiliary
    ):
        yield f"The next run is taken to start like these, with {listed}. Widen `initial` if it may not."
    for name, noise in shortfall.noise.items():
        sizes = ", ".join(f"{key} = {size:g}" for key, size in noise_keys(noise).items())
        yield f"To cover what the model cannot follow, the noise of {name} is now {sizes}."
    if shortfall.wander:
        drifting = ", ".join(shortfall.wander)
        yield f"The model's error is best explained by a drift of {drifting}, which observers will follow."
    if shortfall.held:
        yield (
            f"The sensors would lead {', '.join(shortfall.held)} away from what the lab found, "
            "so they are written with just the margin, and not with their 95 % intervals."
        )
