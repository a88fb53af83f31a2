"""What the true culture takes from the broth and gives to it, and what of the broth it feels."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from hil.emulation.culture import TrueCulture
from hil.emulation.reactor import Parts
from hil.errors import InputError
from hil.experiment.schema import Experiment
from hil.units import factor
from plant_emulator.reactor import Broth, Rates

_OXYGEN_AT_REST = 1e-3 / 3600  # mol/s for each g
_G_L_PER_OD = 0.4
_ACETATE_G_MOL = 60.05


def measured(broth: Broth, part: str, unit: str, *, as_probed: bool = False) -> float:
    """What a sensor that plays this part truly measures, or what its lagging probe has of that so far."""
    if part == "DO":
        do = broth.probed_do if as_probed else broth.do
        return do / 100 * 32e3 * broth.saturation if unit == "mg/L" else do
    if part == "pH":
        return broth.probed_ph if as_probed else broth.ph
    return broth.celsius if part == "T" else broth.jacket_c


class Metabolism:
    """An input of the model follows the output or the reactor's sensor that has its name."""

    def __init__(self, experiment: Experiment, culture: TrueCulture, parts: Parts) -> None:
        self._culture, self._model = culture, experiment.require_model()
        model, given = self._model, experiment.file.emulator.reactor
        inputs = {name: each.unit for name, each in model.inputs.items() if not each.role}
        self.levels = {
            n: _factor(level.unit, inputs[n], 1.0) for n, level in parts.levels.items() if n in inputs
        }
        self._sensors = {name: (part, inputs[name]) for name, part in parts.sensors.items() if name in inputs}
        self.feels_oxygen = any(part == "DO" for part, _ in self._sensors.values())
        states = list(model.states)
        biomass = given.biomass or next((name for name in ("X", "OD") if name in states), "")
        self._biomass, self._g_l = (states.index(biomass) if biomass else 0), given.biomass_g_l or 0.0
        if biomass and given.biomass_g_l is None:
            unit = model.states[biomass].unit
            self._g_l = _G_L_PER_OD if biomass == "OD" or unit in ("AU", "OD") else _factor(unit, "g/L", 0.0)
        self._oxygen_mol_g = given.oxygen_mmol_g / 1000
        self._gases = {}
        for name in model.outputs.keys() & {"OUR", "CER"}:
            if not (scale := _factor(model.outputs[name].unit, "mmol/L/h", 0.0)):
                raise InputError(
                    f"{experiment.path}: the model's {name} needs a unit like mmol/L/h, to be emulated"
                )
            self._gases[name] = list(model.outputs).index(name), scale / 3.6e6
        self._acetate = 0, 0.0
        if acetate := model.states.get("acetate"):
            by_weight = _factor(acetate.unit, "g/L", 0.0) / _ACETATE_G_MOL
            self._acetate = states.index("acetate"), by_weight or _factor(acetate.unit, "mol/L", 0.0)

    def feel(self, levels: Mapping[str, float | None], broth: Broth | None) -> None:
        felt = {
            name: level * scale for name, scale in self.levels.items() if (level := levels[name]) is not None
        }
        if broth:
            felt |= {name: measured(broth, *sensor) for name, sensor in self._sensors.items()}
        self._culture.surroundings = felt

    def rates(self, state: Sequence[float], volume_ml: float) -> Rates:
        slopes, outputs = self._culture.in_batch(state, volume_ml, with_outputs=bool(self._gases))
        growth = self._g_l * slopes[self._biomass]
        gases = {name: outputs[index] * scale for name, (index, scale) in self._gases.items()}
        resting = _OXYGEN_AT_REST * self._g_l * state[self._biomass]
        our = gases.get("OUR", gases.get("CER", self._oxygen_mol_g * max(growth, 0.0) + resting))
        return Rates(growth, our, gases.get("CER", our), max(state[self._acetate[0]], 0.0) * self._acetate[1])


def _factor(source: str, target: str, otherwise: float) -> float:
    with suppress(ValueError):
        return factor(source, target)
    return otherwise
