"""Regenerates the noisy tables for the five papers, and draws the main figure of each."""

import argparse
from importlib import import_module
from pathlib import Path

from matplotlib.figure import Figure

PAPERS = ("goffaux", "moisan", "alamir", "rapaport", "mata")
OUT = Path(__file__).parents[2] / "out" / "papers"


def main() -> None:
    """Print the tables, and save them with the figures."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.estimation.papers", description=__doc__)
    parser.add_argument("--paper", action="append", choices=PAPERS, help="by default all")
    parser.add_argument("--runs", type=int, default=100, help="noise realisations for each figure in a table")
    arguments = parser.parse_args()
    OUT.mkdir(parents=True, exist_ok=True)
    for name in arguments.paper or PAPERS:
        paper = import_module(f"benchmarks.estimation.papers.{name}")
        figure = Figure(figsize=(11, 7), layout="constrained")
        paper.draw(figure)
        figure.savefig(OUT / f"{name}.png", dpi=110)
        text = "\n".join(table.markdown() for table in paper.tables(max(arguments.runs, 1)))
        (OUT / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
    print(f"The tables and figures are in {OUT}")


if __name__ == "__main__":
    main()
