"""What each paper's module hands back, and what they share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from observers import Estimate, Observer, Sample
from observers.arrays import Array


@dataclass(frozen=True)
class Table:
    """Figures as text."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        """The table under its title, with its columns aligned."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rows = [self.header, ["-" * width for width in widths], *self.rows]
        lines = [
            " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows
        ]
        return "\n".join([self.title, "", *(f"| {line} |" for line in lines), ""])


def observe(observer: Observer, samples: Iterable[Sample]) -> list[Estimate]:
    """The estimate after each sample."""
    return [observer.update(sample) for sample in samples]


def column(estimates: Sequence[Estimate], symbol: str, part: str = "values") -> Array:
    """One symbol over time, with NaN where there is none."""
    return np.array([getattr(estimate, part).get(symbol, np.nan) for estimate in estimates])
