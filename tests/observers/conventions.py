"""A short, clean case for each method, on which test_conventions holds it to the interface's promises."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from benchmarks.estimation.papers import alamir, mata, moisan, rapaport
from benchmarks.estimation.scenarios import Case, digester_case, droop_case, measure, simulate
from hil.experiment.files import EXAMPLES
from observers import Noise, create_observer, load_model


@dataclass(frozen=True)
class Scenario:
    """The case has 50 samples or more, and settles within 20. `settings` may be a function giving them."""

    method: str
    case: Callable[[], Case]
    settings: Mapping | Callable[[], Mapping] = field(default_factory=dict)
    # After a fault it ends within this share of each value's largest size of where it ends without one.
    tolerance: float = 0.1
    # A published baseline takes spikes at their word, and may never recover. It must still not raise.
    baseline: bool = False
    # It estimates what is measured, and follows a lasting jump in that.
    follows_steps: bool = True

    def create(self):
        case, settings = self.case(), self.settings() if callable(self.settings) else self.settings
        return create_observer(self.method, case.model, case.noise, **settings)


digester = cache(partial(digester_case, 0, days=6))
droop = cache(partial(droop_case, 1, days=16))
bounded_digester = cache(partial(moisan.case, 0, days=12))
oscillator = cache(alamir.probe)


@cache
def chemostat():
    case = mata.case("Gaussian 0.1")
    return replace(case, samples=case.samples[:300:5])


@cache
def batch():
    case = rapaport.case("Monod", 0.05)
    return replace(case, samples=case.samples[:400:5])


@cache
def turbidostat():
    model, times, noise = load_model("optical-density"), np.arange(80) / 20, {"OD": Noise(relative=0.005)}
    inputs = {"D": np.full(len(times), 0.7)}
    truth = simulate(model, times, inputs)
    return Case(model, noise, measure(times, truth, inputs, noise, np.random.default_rng(0)), truth)


SCENARIOS = [
    Scenario("joint-mhe", droop, {"horizon": 6}),
    Scenario("robust-mhe", droop),
    Scenario("robust-mhe", digester, {"form": "ball", "horizon": 3}),
    Scenario("mhe", digester),
    Scenario("minmax-mhe", digester, {"horizon": 3}),
    Scenario("ekf", droop, {"estimate": "all"}),
    Scenario("ekf", digester),
    Scenario("ukf", droop, {"estimate": "all"}),
    Scenario("interval", bounded_digester),
    Scenario("interval", bounded_digester, {"closed_form": False}),
    Scenario("interval-bundle", bounded_digester),
    Scenario("asymptotic", digester, follows_steps=False),
    Scenario("bounded-error", chemostat, follows_steps=False),
    Scenario("high-gain", chemostat, {"theta": 1}),
    Scenario("batch-gas", batch, follows_steps=False),
    Scenario("batch-gas-robust", batch, follows_steps=False),
    Scenario("luenberger", batch, follows_steps=False),
    Scenario("luenberger-log", batch, follows_steps=False),
    Scenario("learned-mho", oscillator, {"map": EXAMPLES / "van-der-pol.map.json"}, follows_steps=False),
    Scenario("growth-rate", turbidostat),
]
