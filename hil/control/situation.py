"""What a decision may draw on, and what it asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hil.record.status import EstimateStatus


@dataclass(frozen=True)
class Situation:
    """The plant at the start of a cycle. What is stale, frozen or failed is left out."""

    time_s: float
    volume_ml: float
    fed_ml: float  # since the run began
    delivered_per_s: float  # since the cycle before
    inputs: Mapping[str, float]  # of the model, likewise
    measurements: Mapping[str, float]
    estimates: Mapping[str, EstimateStatus]
    overruled: bool = False  # an interlock or the limiter changed the feed of the cycle before

    def value(self, variable: str) -> float | None:
        """`pH`, `volume`, `joint-mhe.S` or `interval.s.upper`."""
        observer, _, rest = variable.partition(".")
        if not rest:
            return self.measurements.get(variable, self.volume_ml if variable == "volume" else None)
        if (estimate := self.estimates.get(observer)) is None:
            return None
        symbol, _, part = rest.partition(".")
        parts = {"": estimate["values"], "sd": estimate["sd"], "lower": estimate["lower"]}
        return parts.get(part, estimate["upper"]).get(symbol)


@dataclass(frozen=True)
class Demand:
    """What is wanted of the pumps until the next cycle. The limiter has the last word."""

    feed_ml: Mapping[str, float]
    harvest: bool = True  # whether to hold the volume; if not, it grows
    set_points: Mapping[str, float] = field(default_factory=dict)
    trouble: str = ""  # why feedback has fallen back; an alarm for as long as it lasts

    @property
    def total_ml(self) -> float:
        return sum(self.feed_ml.values())

    def with_total(self, total_ml: float, pumps: Sequence[str]) -> "Demand":
        """The same mixture in another amount, or else the first pump's medium."""
        shares = self.feed_ml if self.total_ml > 0 else dict.fromkeys(pumps[:1], 1.0)
        whole = sum(shares.values())
        return replace(self, feed_ml={pump: total_ml * share / whole for pump, share in shares.items()})
