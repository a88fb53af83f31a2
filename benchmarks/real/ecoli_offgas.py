"""Biomass and galactose from the CO2 of a real E. coli batch (Sulheim and co-workers, run M1).

The example's intervals were chosen on this batch. The other rows bend its record into batches that start
later, grow slower, are sampled less often or are aerated differently.
"""

import csv
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.estimation.scenarios import Case, score
from benchmarks.real.real_data import FOLDER
from hil.experiment.load import load_experiment
from observers import Sample
from observers.arrays import Array

BASELINE = 0.107  # RMS error over the highest biomass, of a line fitted to the integral of CO2
GALACTOSE_TARGET_MM = 2.5


@dataclass(frozen=True)
class Batch:
    """The CO2 record, and the off-line samples."""

    hours: Array
    co2: Array
    lab_hours: Array
    biomass: Array
    galactose: Array

    def delayed(self, hours: float, growth_per_h: float = 0.33) -> "Batch":
        """A batch that needs `hours` more, growing at this rate, to get where this one began."""
        before = np.arange(-hours, 0.5, 0.075) if hours > 0 else np.empty(0)
        kept, lab = self.hours >= (0.5 if hours > 0 else -hours), self.lab_hours >= -hours
        early = np.interp(0.5, self.hours, self.co2) * np.exp(growth_per_h * (before - 0.5))
        times, co2 = np.append(before, self.hours[kept]) + hours, np.append(early, self.co2[kept])
        return Batch(times, co2, self.lab_hours[lab] + hours, self.biomass[lab], self.galactose[lab])

    def slowed(self, factor: float) -> "Batch":
        """The same conversion of sugar, taking `factor` times as long."""
        return replace(
            self, hours=self.hours * factor, co2=self.co2 / factor, lab_hours=self.lab_hours * factor
        )

    def polled(self, every_h: float) -> "Batch":
        """The latest reading at a fixed cycle, as a controller sees it."""
        times = np.arange(self.hours[0], self.hours[-1], every_h)
        return replace(self, hours=times, co2=self.co2[np.searchsorted(self.hours, times, side="right") - 1])


def read_batch(folder: Path) -> Batch:
    """Run M1, from the folder of published fermentations."""

    def columns(file: str, reactor: str, *names: str) -> list[Array]:
        with (folder / "ecoli-offgas" / file).open(encoding="utf-8", newline="") as lines:
            rows = [row for row in csv.DictReader(lines) if row["Bioreactor"] == reactor]
        return [np.array([float(row[name]) for row in rows]) for name in names]

    return Batch(
        *columns("M1_MS_dasgip_data.csv", "M1", "Hours", "CO2"),
        *columns("1H_OD_and_gDW.csv", "REL01", "Hours", "Biomass [gDW/L]"),
        *columns("1C_measured_galactose_concentration.csv", "1", "Galactose concentration [mM]"),
    )


def variants(batch: Batch) -> Iterator[tuple[str, Batch]]:
    """The batch, and others that it might have been."""
    yield "as recorded", batch
    for hours in (-2, -1, 1, 2, 3):
        yield f"{abs(hours)} h {'later' if hours > 0 else 'earlier'}", batch.delayed(hours)
    yield "2 h of lag", batch.delayed(2, growth_per_h=0)
    for factor in (0.9, 1.15):
        yield f"takes {factor} times as long", batch.slowed(factor)
    for minutes in (1, 5, 15, 30):
        yield f"read every {minutes} min", batch.polled(minutes / 60)
    for factor in (0.9, 1.1):
        yield f"CO2 times {factor}", replace(batch, co2=batch.co2 * factor)


def ecoli_case(batch: Batch) -> Case:
    """The example's model and noise on a batch. Each lab value stands at the nearest CO2 sample."""
    experiment = load_experiment("ecoli-offgas")
    assert experiment.model is not None
    nearest = np.abs(batch.hours[:, None] - batch.lab_hours).argmin(axis=0)
    truth = {name: np.full(len(batch.hours), np.nan) for name in "XS"}
    truth["X"][nearest], truth["S"][nearest] = batch.biomass, batch.galactose
    samples = [Sample(float(t), {"CO2": float(y)}) for t, y in zip(batch.hours, batch.co2, strict=True)]
    return Case(experiment.model, experiment.noise, samples, truth)


def errors(batch: Batch) -> tuple[float, float, int]:
    """The example's RMS errors in biomass, as a share of the highest, and in galactose, and its failures."""
    result = score(load_experiment("ecoli-offgas").create_observer("joint-mhe").update, ecoli_case(batch))
    return result.rms["X"] / batch.biomass.max(), result.rms["S"], result.failures


def main() -> int:
    """Print the errors, and fail if those of the batch as recorded miss their targets."""
    if not FOLDER.is_dir():
        print("Skipped: the published fermentations are absent. Set HIL_DATA to their folder.")
        return 0
    print(f"{'':28}{'biomass':>8}{'galactose':>12}{'failed':>8}")
    print(f"{'to beat':28}{BASELINE:8.1%}{GALACTOSE_TARGET_MM:9.2f} mM")
    results = {name: errors(batch) for name, batch in variants(read_batch(FOLDER))}
    for name, (biomass, galactose, failures) in results.items():
        print(f"{name:28}{biomass:8.1%}{galactose:9.2f} mM{failures:8}")
    biomass, galactose, failures = results["as recorded"]
    return int(biomass >= BASELINE or galactose > GALACTOSE_TARGET_MM or failures > 0)


if __name__ == "__main__":
    sys.exit(main())
