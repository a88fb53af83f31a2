"""Lab results as people write them, checked and put in the unit that the run has for each analyte."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil import units
from hil.analysis.recorded.recordings import lab_sd
from hil.errors import InputError, suggest
from hil.experiment.schema import Experiment
from hil.tables.names import fold, lab_unit

Result = dict[str, Any]  # as the log has it: value, sd and, outside the model, unit
Results = dict[str, Result]
_PLUS_MINUS = re.compile(r"\+/?-|\N{PLUS-MINUS SIGN}")
_NAME = re.compile(r"\w[\w -]{0,39}")
_UNIT = re.compile(r"1|(?:1?/|[^\W\d]|[%°]|10\^)[^=,;]{0,30}")
_WITHOUT_UNIT = re.compile(r"ph|od(\d{3}(nm)?)?|a\d{3}")


def needs_no_unit(name: str) -> bool:
    return bool(_WITHOUT_UNIT.fullmatch(fold(name)))


def conversion(given: str, wanted: str) -> float:
    """Raises ValueError. A unit that nobody else knows, such as CFU/mL, is fine if it stays the same."""
    units.check_size(given)
    if given == wanted:
        return 1.0
    if not wanted:
        return units.factor(given, "1")
    try:
        return units.factor(lab_unit(given) or given, lab_unit(wanted) or wanted)
    except ValueError:
        raise ValueError(f'"{given}" cannot be converted to "{wanted}"') from None


@dataclass(frozen=True)
class Assay:
    """`units` has all that the run knows already: symbols, sensors, and analytes declared or entered."""

    experiment: Experiment
    units: Mapping[str, str]

    def parse(self, texts: Sequence[str]) -> Results:
        results: Results = {}
        problems = []
        for text in texts:
            try:
                symbol, result = self._parse(text)
                if results.setdefault(symbol, result) is not result:
                    raise ValueError(f"{symbol} is given twice; enter a replicate as a sample of its own")
            except ValueError as error:
                problems.append(f'"{text[:60]}": {error}')
        if problems:
            raise InputError(*problems)
        return results

    def _parse(self, text: str) -> tuple[str, Result]:
        symbol, equals, quantity = (part.strip() for part in text.partition("="))
        if not equals:
            raise ValueError("a result looks like X=1.2, or X=1.2+-0.1 with its standard deviation")
        (number, given), *error = (units.split(part) for part in _PLUS_MINUS.split(quantity, maxsplit=1))
        spread, spread_unit = error[0] if error else (None, "")
        share = spread_unit == "%" and "%" not in (self.units.get(symbol), given)
        given = given or ("" if share else spread_unit)
        unit = self.unit_for(symbol, given)
        value = number * conversion(given or unit, unit)
        if spread is not None:
            spread *= abs(value) / 100 if share else conversion(spread_unit or given or unit, unit)
        return symbol, self.result(symbol, value, spread, unit)

    def unit_for(self, symbol: str, given: str) -> str:
        """A new analyte keeps the unit of its first result. Without one, it is more likely a slip."""
        if symbol in self.units and (self.units[symbol] or self._is_modelled(symbol) or not given):
            return self.units[symbol]
        alike = [name for name in self.units if name != symbol and fold(name) == fold(symbol)]
        if alike or not (given or needs_no_unit(symbol)):
            hint = f"{suggest(symbol, alike or self.units)}; " if self.units else ""
            cure = f'for a new analyte give its unit, as in "{symbol}=0.3 g/L" or "{symbol}=0.3 AU"'
            raise ValueError(f"the run has no such analyte; {hint}{'' if alike else cure}".rstrip("; "))
        if not _NAME.fullmatch(symbol):
            raise ValueError("an analyte's name has at most 40 letters, digits, spaces, _ and -")
        if self.is_taken(symbol):
            raise ValueError(f"{symbol} means something else in this run; give the analyte another name")
        if given and not _UNIT.fullmatch(given):
            raise ValueError(f'"{given}" is not a unit')
        units.check_size(given)
        return lab_unit(given) or given

    def is_taken(self, name: str) -> bool:
        """By something that no lab measures."""
        model = self.experiment.model
        others = [*self.experiment.file.outputs, *([*model.parameters, *model.inputs] if model else ())]
        return name not in self.units and name in ("time", "truth", "lab", "volume", "D", *others)

    def _is_modelled(self, symbol: str) -> bool:
        model = self.experiment.model
        return model is not None and (symbol in model.states or symbol in model.outputs)

    def result(self, symbol: str, value: float, sd: float | None, unit: str, largest: float = 0.0) -> Result:
        """Raises ValueError for a value that the model rules out, or that its observers could not weigh.

        `largest` is the greatest of its kind, which gives a zero its doubt where the model does not.
        """
        model, modelled = self.experiment.model, self._is_modelled(symbol)
        state = model.states.get(symbol) if model else None
        if state and not state.bounds.lower <= value <= state.bounds.upper:
            raise ValueError(f"{symbol} always lies within {state.bounds}")
        if sd is None:
            scale = (abs(state.value.upper) if state else 0.0) or (largest if value == 0 else 0.0)
            sd = lab_sd(self.experiment, symbol, np.array([value]), scale).item()
        if not 0 <= sd < 1e30 > abs(value) or (modelled and sd == 0):
            cure = f'as in {symbol}={value:g}+-0.1, or in a sheet\'s column "{symbol} sd"'
            raise ValueError(f"give a standard deviation above zero, {cure}")
        return {"value": value, "sd": sd} | ({} if modelled else {"unit": unit})
