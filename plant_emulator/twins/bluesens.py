"""BlueSens instruments, laid out as one laboratory found them unless the experiment file says otherwise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from plant_emulator.twin import Mount
from plant_emulator.twins.register_map import RegisterMapTwin


class BlueSensTwin(RegisterMapTwin):
    found: ClassVar[Mapping[str, Any]]
    usual: ClassVar[Mapping[str, float]]

    def __init__(self, mount: Mount) -> None:
        own = {key: value for key, value in self.found.items() if key not in mount.given}
        super().__init__(replace(mount, settings={**mount.settings, **own}))
        self.resting = {name: self.usual.get(name, value) for name, value in self.resting.items()}


class BlueVaryTwin(BlueSensTwin):
    """Each measurement has its own unit ID."""

    found: ClassVar[Mapping[str, Any]] = {
        "order": "CDAB",
        "channels": {
            name: {"address": unit, "register": 0, "type": "float32"}
            for unit, name in enumerate(("co2", "second_gas", "humidity"), start=2)
        },
    }
    usual: ClassVar[Mapping[str, float]] = {"co2": 1.5, "second_gas": 19.5, "humidity": 2.0}


class BlueVCountTwin(BlueSensTwin):
    found: ClassVar[Mapping[str, Any]] = {
        "order": "DCBA",
        "channels": {
            name: {"register": start, "type": "float32"}
            for name, start in (("volume", 1), ("pressure", 5), ("temperature", 9))
        },
    }
    usual: ClassVar[Mapping[str, float]] = {"volume": 0.0, "pressure": 1.013, "temperature": 22.0}

    def undisturbed(self, channel: str) -> float:
        """Its total rises by 1 mL a minute."""
        return self.resting[channel] + (self.world.now_s / 60 if channel == "volume" else 0)
