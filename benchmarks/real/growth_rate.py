"""`growth-rate` on real eVOLVER logs, and through a doubling of the rate in a simulated turbidostat."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.real.real_data import FOLDER
from observers import Noise, Sample, create_observer, load_model
from observers.arrays import Array

NOISE = Noise(relative=0.005, floor=0.001)
PUMPING_H = 30 / 3600


def read_vial(folder: Path, vial: int) -> tuple[Array, Array, Array]:
    """The times, the densities, and when each dose began."""
    density, doses = (
        np.loadtxt(
            folder / "evolver-turbidostat" / log / f"vial{vial}_{log}.txt", delimiter=",", skiprows=1, ndmin=2
        )
        for log in ("OD", "pump_log")
    )
    return density[:, 0], density[:, 1], doses[doses[:, 1] > 0, 0]


def rates(times: Array, density: Array, doses: Array, size: float) -> Array:
    """The estimated rate at each time, if each dose is said to be `size` vessel volumes."""
    observer = create_observer("growth-rate", load_model("optical-density"), {"OD": NOISE})
    changes = sorted([(t, size / PUMPING_H) for t in doses] + [(t + PUMPING_H, 0.0) for t in doses])
    found = []
    for time, value in zip(times.tolist(), density.tolist(), strict=True):
        while changes and changes[0][0] <= time:
            at, rate = changes.pop(0)
            observer.hold(at, {"D": rate})
        found.append(observer.update(Sample(time, {"OD": value})).values["mu"])
    return np.array(found)


def deepest_dip(times: Array, mu: Array, doses: Array) -> float:
    """The greatest share by which the rate falls in the ten minutes after a dose."""
    return max(1 - mu[(times > t) & (times < t + 1 / 6)].min() / mu[times < t][-1] for t in doses)


def fitted_rate(times: Array, density: Array, doses: Array) -> float:
    """The mean slope of ln OD between doses, by least squares in hindsight."""
    cycles = [(times > start + 0.03) & (times < end) for start, end in pairwise(doses)]
    return float(np.mean([np.polyfit(times[cycle], np.log(density[cycle]), 1)[0] for cycle in cycles]))


def doubling(seed: int, noise: float, *, bursts: bool) -> tuple[Array, Array]:
    """Times, and the estimate over the true rate, which goes from 0.4 to 0.8 /h at 6 h. A sample a minute."""
    rng, times = np.random.default_rng(seed), np.arange(12 * 60) / 60
    observer = create_observer("growth-rate", load_model("optical-density"), {"OD": Noise(relative=noise)})
    density, shares = 0.5, []
    for time in times.tolist():
        mu = 0.4 if time < 6 else 0.8
        D = (6.0 if density > 0.5 else 0.0) if bursts else mu
        estimate = observer.update(Sample(time, {"OD": rng.normal(density, noise * density)}, {"D": D}))
        shares.append(estimate.values["mu"] / mu)
        density *= math.exp((mu - D) / 60)
    return times, np.array(shares)


def main() -> None:
    """Print both tables."""
    print("Hours from a doubling until the rate stays within 5 %, over 50 runs: median, worst")
    for noise in (0.005, 0.02):
        for bursts in (False, True):
            runs = (doubling(seed, noise, bursts=bursts) for seed in range(50))
            delays = [times[np.abs(shares - 1) > 0.05][-1] - 6 for times, shares in runs]
            feed = "10 % bursts" if bursts else "steady feed"
            print(f"  noise {noise:.1%}, {feed}: {np.median(delays):.1f}, {max(delays):.1f}")
    if not FOLDER.is_dir():
        print("The eVOLVER logs are absent; set HIL_DATA to the folder of the published fermentations")
        return
    print("vial  stated dose  mean rate  fitted rate  deepest dip")
    for vial in (0, 1, 3):
        times, density, doses = read_vial(FOLDER, vial)
        for size in (1.2, 0.2, 0.0):
            mu = rates(times, density, doses, size)
            mean, fitted = (
                mu[(times > doses[0]) & (times < doses[-1])].mean(),
                fitted_rate(times, density, doses),
            )
            print(f"{vial:4}{size:13}{mean:11.2f}{fitted:13.2f}{deepest_dip(times, mu, doses):13.1%}")


if __name__ == "__main__":
    main()
