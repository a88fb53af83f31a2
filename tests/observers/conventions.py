"""A short, clean case for each method, on which test_conventions holds it to the interface's promises."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial

from benchmarks.scenarios import Case, digester_case, droop_case
from observers import create_observer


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

SCENARIOS = [
    Scenario("joint-mhe", droop, {"horizon": 6}),
    Scenario("robust-mhe", droop),
    Scenario("robust-mhe", digester, {"form": "ball", "horizon": 3}),
    Scenario("mhe", digester),
    Scenario("minmax-mhe", digester, {"horizon": 3}),
    Scenario("ekf", droop, {"estimate": "all"}),
    Scenario("ekf", digester),
    Scenario("ukf", droop, {"estimate": "all"}),
]
