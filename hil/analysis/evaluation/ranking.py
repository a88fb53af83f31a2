"""From scores to a ranking."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import mean, median

from rich.table import Table

from hil.analysis.evaluation.baselines import LABELS
from hil.analysis.evaluation.scores import Error, Score
from hil.analysis.plain_table import add_row, plain_table, with_unit
from hil.analysis.recorded.merging import symbol_units
from hil.errors import InputError, suggest
from hil.experiment.schema import Experiment
from hil.tables.writer import Rows


@dataclass(frozen=True)
class Standing:
    """A candidate over all runs. `ranked_by` are the symbols that decide its place."""

    label: str
    scores: list[Score]
    ranked_by: list[str]

    def errors(self, symbol: str) -> list[Error]:
        return [score.errors[symbol] for score in self.scores if symbol in score.errors]

    @property
    def failures(self) -> int:
        return sum(score.failed or not (score.errors or self.label in LABELS) for score in self.scores)

    @property
    def relative_error(self) -> float:
        shares = [[e.rms / e.size for e in self.errors(symbol) if e.size] for symbol in self.ranked_by]
        if self.label in LABELS and not all(map(self.errors, self.ranked_by)):
            return float("inf")  # it cannot win on the easy symbols alone
        return mean(map(median, filter(None, shares))) if any(shares) else float("inf")

    @property
    def coverage(self) -> float | None:
        banded = [e for score in self.scores for e in score.errors.values() if e.covered is not None]
        return sum(e.covered or 0 for e in banded) / sum(e.count for e in banded) if banded else None


def check_symbol(experiment: Experiment, symbol: str | None) -> None:
    model = experiment.require_model()
    if symbol and symbol not in (
        known := [name for name in (*model.states, *model.outputs) if name not in model.auxiliary]
    ):
        raise InputError(f'--by: "{symbol}" is neither a state nor an output; {suggest(symbol, known)}')


def _symbols(scores: Sequence[Score]) -> list[str]:
    return list(dict.fromkeys(symbol for score in scores for symbol in score.errors))


def rank(scores: Mapping[str, list[Score]], by: str | None) -> list[Standing]:
    """Fewest failed runs first, and then least error in the symbols that all observers estimate."""
    estimated = [
        symbols for label, each in scores.items() if label not in LABELS and (symbols := _symbols(each))
    ]
    if not estimated:
        raise InputError("no estimate falls at a time with a known value; check the clocks, and --settle")
    if by and not any(by in symbols for symbols in estimated):
        raise InputError(f"--by: {by} is never both known and estimated; {suggest(by, estimated[0])}")
    shared = [by] if by else [symbol for symbol in estimated[0] if all(symbol in each for each in estimated)]
    standings = [Standing(label, each, shared or _symbols(each)) for label, each in scores.items()]
    standings = [each for each in standings if each.label not in LABELS or _symbols(each.scores)]
    return sorted(standings, key=lambda standing: (standing.failures, standing.relative_error))


def table(experiment: Experiment, standings: Sequence[Standing], kind: str) -> Table:
    symbols, units = _symbols([s for each in standings for s in each.scores]), symbol_units(experiment)
    count = len(standings[0].scores)
    title = f"RMS error on 1 {kind}" if count == 1 else f"Median RMS error on {count} {kind}s"
    headings = [with_unit(symbol, units.get(symbol)) for symbol in symbols]
    result = plain_table(title, "observer", *headings, "score", "covers", "failed", "ms")
    for each in standings:
        errors = [[error.rms for error in each.errors(symbol)] for symbol in symbols]
        ms = mean(score.seconds_per_sample for score in each.scores) * 1000
        add_row(
            result,
            each.label,
            *(f"{median(values):.3g}" if values else "" for values in errors),
            f"{each.relative_error * 100:.3g} %" if each.relative_error < float("inf") else "",
            "" if each.coverage is None else f"{each.coverage * 100:.0f} %",
            *([] if each.label in LABELS else [str(each.failures), f"{ms:.2g}"]),
        )
    return result


def legend(standings: Sequence[Standing], learnt_from: str) -> Iterator[str]:
    yield f"Best first. score: the error as a share of the value, over {', '.join(standings[0].ranked_by)}."
    yield "covers: how often the known value is within the bounds, or two sd."
    yield "failed: runs in which it failed or gave nothing. ms: time for each sample."
    yield f"Names in brackets are plain baselines. The mean and the regression come from {learnt_from}."
    for each in standings:
        if said := [score.misfit for score in each.scores if score.misfit]:
            yield f"{each.label} said misfit in {len(said)} of {len(each.scores)}, such as: {said[0]}."
    if standings[0].label in LABELS:
        yield f"No observer does better than {standings[0].label}."


def rows(standings: Sequence[Standing]) -> Rows:
    yield ["rank", "observer", "run", "symbol", "rms", "compared", "covered", "failed", "seconds per sample"]
    for place, each in enumerate(standings, start=1):
        for score in each.scores:
            for symbol, error in score.errors.items():
                numbers = [error.rms, error.count, error.covered, int(score.failed), score.seconds_per_sample]
                yield [place, each.label, score.run, symbol, *numbers]
