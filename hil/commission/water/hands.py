"""Who does the manual part of a water test: the pump's owner, or the emulator."""

import random
from typing import TYPE_CHECKING

from hil.commission.walkthrough import ask_number
from hil.experiment.equipment import split_source
from hil.experiment.schema import Experiment

if TYPE_CHECKING:
    from hil.emulation.pc import EmulatedPc

_TAKES_S = (4.0, 9.0)


class Keyboard:
    def __init__(self, density_g_ml: float) -> None:
        self._density_g_ml = density_g_ml

    def get_ready(self, what: str) -> None:
        input(f"\nNext comes {what}. Put a tared beaker under the line, and press Enter: ")

    def weigh_ml(self) -> float:
        while (grams := ask_number("The water's weight in g: ", "g")) is None:
            pass
        return abs(grams) / self._density_g_ml

    def sees_it_turn(self) -> bool:
        while (answer := input("Is the pump turning now? (y/n): ").strip().lower()[:1]) not in ("y", "n"):
            pass
        return answer == "y"

    def pull_the_cable(self) -> None:
        input("Pull its data cable now, leave its power on, and press Enter: ")
        print("Wait for the end of the dose.")

    def plug_it_in(self) -> None:
        input("Plug the cable in again, and press Enter: ")

    def cut_the_power(self) -> None:
        input("Switch it off now, with any module that drives it, and press Enter: ")

    def restore_the_power(self) -> None:
        input("Switch it on again, and press Enter once it has started up: ")


class EmulatedHands:
    def __init__(self, pc: "EmulatedPc", experiment: Experiment, pump: str) -> None:
        self._pc, self._pump, self._dice = pc, pump, random.Random(0)
        self._device = split_source(experiment.file.pumps[pump].source)[0]
        self._bus = experiment.file.devices[self._device].bus
        self._tare_ml = 0.0
        tube = pc.rig.plant.vessel.tubes[pump]
        tube.feeds, tube.bottle_ml = True, None  # from a jug that never runs dry

    def get_ready(self, what: str) -> None:
        print(f"\nNext comes {what}.")
        self._tare_ml = self._total_ml()

    def weigh_ml(self) -> float:
        return round(self._total_ml() - self._tare_ml, 4)

    def sees_it_turn(self) -> bool:
        self._take_a_while()
        return self._pump in self._pc.rig.running()

    def pull_the_cable(self) -> None:
        self._inject("unplug", self._bus)

    def plug_it_in(self) -> None:
        self._inject("mend", self._bus)

    def cut_the_power(self) -> None:
        self._take_a_while()
        self._pc.rig.inject("power-off", self._device, _TAKES_S[0])

    def restore_the_power(self) -> None:
        self._take_a_while()

    def _total_ml(self) -> float:
        self._take_a_while()
        return self._pc.rig.totals_ml()[self._pump]

    def _inject(self, fault: str, target: str) -> None:
        self._take_a_while()
        self._pc.rig.inject(fault, target)

    def _take_a_while(self) -> None:
        self._pc.sleep(self._dice.uniform(*_TAKES_S))
        self._pc.catch_up()
