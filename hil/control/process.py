"""What a decision may draw on, and what the feed's loop asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hil.control.alarms import Condition
from hil.record.status import EstimateStatus

Belief = dict[str, dict[str, float]]


@dataclass
class Prediction:
    """An estimate, carried to the present through the inputs that were delivered since its sample."""

    belief: Belief | None = None
    held: dict[str, float] = field(default_factory=dict)
    recent: list[tuple[float, float, dict[str, float]]] = field(default_factory=list)
    time_s: float | None = None
    sampled_s: float | None = None


@dataclass(frozen=True)
class ProcessValues:
    """The plant at the start of a cycle. What is stale, frozen or failed is left out."""

    time_s: float
    volume_ml: float
    fed_ml: float  # since the run began
    delivered_per_s: float  # since the cycle before
    inputs: Mapping[str, float]  # of the model, likewise
    measurements: Mapping[str, float]
    estimates: Mapping[str, EstimateStatus]
    overruled: bool = False  # an interlock or the limiter changed the feed of the cycle before
    owed_ml: Mapping[str, float] = field(default_factory=dict)  # of boluses, by pump
    is_held: bool = False  # an interlock has paused the feed
    is_warming_up: bool = False  # the controller has just come back, and its inputs are still on their way
    predictions: Mapping[str, Prediction] = field(default_factory=dict)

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
    """What is wanted of the feed pumps until the next cycle. The limiter has the last word."""

    feed_ml: Mapping[str, float]
    harvest: bool = True  # whether to hold the volume; if not, it grows
    set_points: Mapping[str, float] = field(default_factory=dict)
    trouble: str = ""  # why feedback has fallen back; an alarm for as long as it lasts
    bolus_ml: Mapping[str, float] = field(default_factory=dict)  # the part of `feed_ml` that is to come whole
    added_ml: Mapping[str, float] = field(default_factory=dict)  # by this cycle, to what is owed of boluses
    is_feedback: bool = False
    settings: Mapping[str, float | str] = field(default_factory=dict)  # of other loops and outputs
    conditions: tuple[Condition, ...] = ()

    @property
    def total_ml(self) -> float:
        return sum(self.feed_ml.values())

    @property
    def rate_ml(self) -> dict[str, float]:
        """The part that a rate asks for, which is never made up."""
        return {pump: max(0.0, ml - self.bolus_ml.get(pump, 0.0)) for pump, ml in self.feed_ml.items()}

    def scaled(self, share: float) -> "Demand":
        feed_ml, bolus_ml = (
            {p: share * ml for p, ml in part.items()} for part in (self.feed_ml, self.bolus_ml)
        )
        return replace(self, feed_ml=feed_ml, bolus_ml=bolus_ml)

    def with_total(self, total_ml: float, pumps: Sequence[str]) -> "Demand":
        """The same mixture at another rate, or else the first pump's medium. A bolus stays as it is."""
        shares = self.rate_ml if sum(self.rate_ml.values()) > 0 else dict.fromkeys(pumps[:1], 1.0)
        feed_ml = {pump: total_ml * share / sum(shares.values()) for pump, share in shares.items()}
        return replace(
            self, feed_ml=feed_ml | {p: feed_ml.get(p, 0.0) + ml for p, ml in self.bolus_ml.items()}
        )
