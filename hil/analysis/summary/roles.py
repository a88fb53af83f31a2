"""Which of a run's signals are its biomass, substrates and products, and what the medium holds of each."""

import re
from collections.abc import Iterator

import numpy as np

from hil import units
from hil.analysis.summary.flows import Flows
from hil.analysis.summary.rates import Species
from hil.analysis.summary.run_data import RunData
from hil.analysis.summary.uncertainty import Value, mean_of
from hil.errors import InputError
from hil.experiment.analytes import AnalyteSection
from hil.experiment.profile.stages import leaves
from hil.tables.names import fold

# In the order in which they are preferred.
_USUAL_BIOMASS = (
    "x",
    "biomass",
    r"(od|opticaldensity)(\d{3}(nm)?)?",
    "cdw|dcw|dw|(cell)?dry(cell)?(weight|mass)",
    r"turbidity|celldensity|(a|abs|absorbance)[5-7]\d\d(nm)?",
)


class Roles:
    """`biomass` is the signal that growth is told from, and `watched` are those that must settle."""

    def __init__(self, data: RunData) -> None:
        self._data, file = data, data.experiment.file
        sections = {name: section for name, section in file.analytes.items() if section.role}
        for name, rule in file.derived.items():
            if rule.rate != "RQ" and all(section.role != rule.rate for section in sections.values()):
                stated = file.analytes.get(name, AnalyteSection())
                sections[name] = stated.model_copy(update={"role": rule.rate})
        self.sources = {name: self._source(name, section.source) for name, section in sections.items()}
        self.species = [
            Species.of(name, section, self._unit(name), data.time_unit) for name, section in sections.items()
        ]
        self.biomass = self._find_biomass()
        self.watched = {name: data.signals[name] for name in self._find_watched() if name in data.signals}

    def _unit(self, name: str) -> str:
        return self._data.unit(self.sources[name]) or self._data.unit(name)

    def _source(self, name: str, stated: float | str | None = None) -> str:
        if stated is not None:
            return stated if isinstance(stated, str) else ""
        return name if name in self._data.signals else f"lab.{name}"

    def _find_biomass(self) -> str | None:
        data = self._data
        steps = [step for _, step in leaves(data.experiment.file.profile)]
        candidates = [self.sources[one.name] for one in self.species if one.role == "biomass"]
        candidates += [step.turbidostat.variable for step in steps if step.turbidostat]
        names = [*data.sensors, *data.lab]
        for usual in _USUAL_BIOMASS:
            candidates += [self._source(name) for name in names if re.fullmatch(usual, fold(name))]
        return next((name for name in candidates if name in data.signals), None)

    def _find_watched(self) -> list[str]:
        """What the culture itself decides, as far as the file tells. Failing that, all that is measured."""
        data, file = self._data, self._data.experiment.file
        ends = [step.until.steady for _, step in leaves(file.profile) if step.until]
        names = [one.name for one in self.species] + [name for steady in ends for name in steady]
        names += [name for name in (*data.sensors, *data.lab) if data.about(name)[0] in ("states", "outputs")]
        if not names and not self.biomass:
            gauges = [bottle.sensor for bottle in file.bottles.values()]
            names = [name for name in (*data.sensors, *data.lab) if name not in gauges]
        return list(dict.fromkeys([self.biomass or "", *map(self._source, names)]))

    def feed(self, one: Species, flows: Flows) -> Value | None:
        """Its concentration in the medium. None if that is needed and unknown."""
        data, stated = self._data, one.section.feed
        name = f"{one.name}_in" if stated is None else str(stated)
        unit = self._unit(one.name)
        try:
            if stated is not None and name[:1] in "0123456789.+":
                return Value(units.in_unit(stated, unit))
            signal = data.signals.get(f"lab.{name}") or data.signals.get(name)
            if signal is None:
                return (
                    Value(0.0) if stated is None and (one.role != "substrate" or not flows.fed[-1]) else None
                )
            scale = units.factor(data.unit(name) or unit, unit)
        except ValueError as error:
            raise InputError(f"{data.experiment.path}: analytes.{one.name}.feed: {error}") from None
        if name in data.lab and len(values := signal.between(flows.start, flows.end).values) > 2:
            return mean_of(values * scale)
        held = signal.held_at(flows.times[:-1], signal.values[0])
        if name in data.experiment.dissolved and name not in (*data.sensors, *data.lab) and flows.fed[-1]:
            # The log has its concentration in all that came in, which base and the like have thinned.
            return Value(scale * float(held @ np.diff(flows.fed + flows.added) / flows.fed[-1]))
        return Value(scale * float(np.average(held, weights=np.diff(flows.fed) + 1e-30)))

    def advice(self) -> Iterator[str]:
        """What the file or the lab must still give, for the figures that are lacking."""
        if lacking := [name for name, at in self.sources.items() if at and at not in self._data.signals]:
            cure = "Enter lab results, or give a source under [analytes]"
            yield f"Nothing has been measured of {', '.join(lacking)}, so some figures are left out. {cure}."
        roles = {one.role for one in self.species}
        if self.biomass is None and "biomass" not in roles:
            yield 'For growth rates, call the biomass X or OD, or give it role = "biomass" under [analytes].'
        if "substrate" in roles and "biomass" not in roles:
            yield 'For yields, give a measurement role = "biomass" under [analytes].'
        if "substrate" in roles and any(one.is_gas for one in self.species):
            for one in (one for one in self.species if one.content is None):
                needs = "a unit such as mmol/L/h" if one.is_gas else "a formula, and a unit such as g/L or mM"
                yield f"For the balances, {one.name} needs {needs}, under [analytes]."
