"""What is measured in the culture, and the part that each plays in its balances."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from hil.section import Section

Role = Literal["biomass", "substrate", "product", "CER", "OUR"]
USUAL_BIOMASS = "CH1.8O0.5N0.2"

# The mass of each element, and its degree of reduction against CO2, water, ammonia, sulphate and phosphate.
_ELEMENTS = {
    "C": (12.011, 4),
    "H": (1.008, 1),
    "O": (15.999, -2),
    "N": (14.007, -3),
    "S": (32.06, 6),
    "P": (30.974, 5),
}
_ATOM = re.compile(r"([CHONSP])(\d{1,4}(?:\.\d{1,6})?)?")


@dataclass(frozen=True)
class Compound:
    """For one mole of a formula: its mass, its carbon atoms, and the electrons that burning it frees."""

    grams: float
    carbon: float
    electrons: float

    @classmethod
    def of(cls, formula: str) -> "Compound":
        atoms = [(element, float(count or 1)) for element, count in _ATOM.findall(formula)]
        if _ATOM.sub("", formula) or not any(count for _, count in atoms):
            raise ValueError(
                f'"{formula[:60]}" should be a formula of C, H, O, N, S and P, such as "C6H12O6"; '
                "write an acid without its charge"
            )
        return cls(
            sum(_ELEMENTS[element][0] * count for element, count in atoms),
            sum(count for element, count in atoms if element == "C"),
            sum(_ELEMENTS[element][1] * count for element, count in atoms),
        )


def _formula(text: str) -> str:
    Compound.of(text)
    return text


class AnalyteSection(Section):
    """It is named after a sensor or a symbol of the model, or else it is known from lab results alone."""

    unit: str | None = Field(default=None, max_length=40)
    """Such as `g/L` or `mM`. By default the sensor's or the model's, or that of its first lab result."""
    role: Role | None = None
    """Its part in the yields and balances of `hil summary`. A derived CER or OUR needs no entry."""
    formula: Annotated[str, AfterValidator(_formula)] | None = None
    """Such as `C6H12O6`, for the balances. For biomass, by default `CH1.8O0.5N0.2`."""
    ash: float = Field(default=0.0, ge=0, lt=1)
    """The share of the dry weight that is not in the formula."""
    feed: float | str | None = None
    """Its concentration in the medium, or the input or analyte that gives it. By default `NAME_in`."""
    source: float | str | None = None
    """In place of its sensor: `lab.X`, an estimate such as `joint-mhe.S`, or 0 if it is known to be nil."""
    accuracy: float = Field(default=0.02, gt=0, lt=1)
    """The share by which its calibration may be off, as a standard deviation, for the consistency test."""

    @property
    def compound(self) -> Compound | None:
        formula = self.formula or (USUAL_BIOMASS if self.role == "biomass" else None)
        return Compound.of(formula) if formula else None
