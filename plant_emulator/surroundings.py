"""All that acts on a culture besides its flows: the outputs' levels, and the reactor that they drive."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from plant_emulator.reactor import Broth, Rates, Reactor
from plant_emulator.twin import Twin
from plant_emulator.world import World


class Metabolism(Protocol):
    feels_oxygen: bool

    @property
    def levels(self) -> Collection[str]:
        """The outputs that the culture feels directly."""

    def feel(self, levels: Mapping[str, float | None], broth: Broth | None) -> None:
        """For the culture's equations from now on."""

    def rates(self, state: Sequence[float], volume_ml: float) -> Rates:
        """Under what it felt last."""


def true_level(twin: Twin, name: str) -> float | None:
    """None for one that has no level while it is off, such as a temperature."""
    level = twin.levels().get(name)
    return 0.0 if level and twin.world.fault("power-off", twin.name) else level


class Surroundings:
    """`outputs` are those that matter, each with its twin and its name there."""

    def __init__(
        self,
        world: World,
        outputs: Mapping[str, tuple[Twin, str]],
        reactor: Reactor | None,
        metabolism: Metabolism | None,
        *,
        evaporates: bool,
    ) -> None:
        self.reactor, self.evaporates = reactor, evaporates
        self.due_s = math.inf
        self._world, self._outputs, self._metabolism = world, outputs, metabolism
        self._twins = list({twin.name: twin for twin, _ in outputs.values()}.values())
        self._shown: list[Mapping[str, float]] = []
        self._levels: dict[str, float | None] = dict.fromkeys(outputs)

    def has_changed(self) -> bool:
        """Whether a twin's levels are others than at the last `drive`."""
        return [twin.levels() for twin in self._twins] != self._shown

    def drive(self) -> bool:
        """Take the levels as they are now, and say whether the culture feels one that has changed."""
        self._shown = [dict(twin.levels()) for twin in self._twins]
        before, self._levels = self._levels, {name: true_level(*at) for name, at in self._outputs.items()}
        if self.reactor and before != self._levels:
            self.reactor.catch_up()
            self.reactor.drive(self._levels)
        felt = self._metabolism.levels if self._metabolism else ()
        return any(before[name] != self._levels[name] for name in felt)

    def couple(self, state: Sequence[float], volume_ml: float) -> None:
        """Let culture and broth feel each other anew."""
        reactor, metabolism = self.reactor, self._metabolism
        if reactor:
            reactor.catch_up()
            self.due_s = reactor.next_tick_s
        if reactor and metabolism:

            def rates(broth: Broth) -> Rates:
                metabolism.feel(self._levels, broth)
                return metabolism.rates(state, volume_ml)

            reactor.couple(rates, feels_oxygen=metabolism.feels_oxygen)
        elif metabolism:
            metabolism.feel(self._levels, None)
