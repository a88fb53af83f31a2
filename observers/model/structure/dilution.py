"""The dilution rate, from whichever inputs the controller supplies."""

import operator
from collections.abc import Callable, Sequence

from observers.errors import ObserverError
from observers.model.definition import Model


def dilution_of(model: Model) -> Callable[[Sequence[float]], float]:
    """A function of the inputs, per unit of the model's time. A model with no feed is a batch."""
    roles = {entry.role: index for index, entry in enumerate(model.inputs.values())}
    if "dilution" in roles:
        return operator.itemgetter(roles["dilution"])
    if "feed_flow" not in roles:
        return lambda _: 0.0
    if "volume" not in roles:
        raise ObserverError(
            f"{model.name} has a feed flow but no dilution rate; "
            'declare an input with role = "dilution" or role = "volume"'
        )
    flow, volume = roles["feed_flow"], roles["volume"]
    return lambda inputs: inputs[flow] / inputs[volume] if inputs[volume] > 0 else 0.0
