"""The samples in a moving horizon, and the model's fit to them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from observers.arrays import Array
from observers.numerics.flow import Flow
from observers.numerics.nodes import Measurement, Node
from observers.shell import Step


class Path(NamedTuple):
    """The flow's rows at each node from the first state z, and their derivatives G by z."""

    z: Array
    rows: Array
    G: Array


@dataclass(frozen=True, slots=True)
class Window:
    """The latest samples, oldest first."""

    nodes: tuple[Node, ...] = ()

    def reaching(self, step: Step) -> "Window":
        """With a node at the end of the step, as yet unmeasured."""
        return Window((*self.nodes, Node(step.duration, step.segments, step.inputs)))

    def measured(self, measurements: tuple[Measurement, ...]) -> "Window":
        """With these measurements at its last node."""
        last = self.nodes[-1]
        return Window((*self.nodes[:-1], Node(last.duration, last.segments, last.inputs, measurements)))

    def moved_on(self) -> "Window":
        """Starting at its second node."""
        second = self.nodes[1]
        return Window((Node(0.0, (), second.inputs, second.measurements), *self.nodes[2:]))

    def follow(self, flow: Flow, z: Array) -> Path:
        """Run the model through the window."""
        return Path(z, *flow.run(z, self.nodes))

    def follow_to_move_on(self, flow: Flow, z: Array) -> Path:
        """The same, but afresh from the second node. The flow can then go on with it for the next sample."""
        rows, G = flow.run(z, self.nodes[:2])
        later_rows, later_G = flow.run(rows[1, : len(z)], self.moved_on().nodes)
        return Path(
            z, np.concatenate([rows[:1], later_rows]), np.concatenate([G[:1], later_G @ G[1, : len(z)]])
        )


class Data:
    """A window's measurements, stacked."""

    def __init__(self, nodes: tuple[Node, ...]) -> None:
        numbers = [number for k, node in enumerate(nodes) for m in node.measurements for number in (k, *m)]
        table = np.array(numbers, dtype=float).reshape(-1, 4)
        self._where = table[:, 0].astype(int), table[:, 1].astype(int)
        self._values: Array = table[:, 2]
        self._weights: Array = 1 / table[:, 3]

    def residuals(self, path: Path) -> Array:
        """e: measured minus modelled, in standard deviations."""
        return np.asarray((self._values - path.rows[self._where]) * self._weights)

    def sensitivities(self, path: Path) -> Array:
        """The derivatives of the modelled values by z, in standard deviations."""
        return np.asarray(path.G[self._where] * self._weights[:, None])
