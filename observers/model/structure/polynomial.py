"""Polynomials with exact coefficients in named factors, whose powers may be negative."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

Monomial: TypeAlias = tuple[tuple[str, int], ...]  # (factor, power), sorted


@dataclass(frozen=True, order=True)
class Polynomial:
    """A sum of terms. Equal polynomials have equal `terms`."""

    terms: tuple[tuple[Monomial, Fraction], ...] = ()

    @classmethod
    def of(cls, terms: Iterable[tuple[Monomial, Fraction]]) -> "Polynomial":
        """The sum of any terms."""
        collected: dict[Monomial, Fraction] = {}
        for monomial, coefficient in terms:
            collected[monomial] = collected.get(monomial, 0) + coefficient
        return cls(tuple(sorted(term for term in collected.items() if term[1])))

    @classmethod
    def number(cls, value: float) -> "Polynomial":
        """A constant, read as the decimal that prints as `value`, so that 3 x 0.1 cancels 0.3."""
        return cls.of([((), Fraction(str(value)))])

    @classmethod
    def product(cls, monomial: Iterable[tuple[str, int]]) -> "Polynomial":
        """One term, with the coefficient 1."""
        return cls(((_merge(monomial), Fraction(1)),))

    def __len__(self) -> int:
        return len(self.terms)

    def __iter__(self) -> Iterator[tuple[Monomial, Fraction]]:
        return iter(self.terms)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial.of((*self, *other))

    def __neg__(self) -> "Polynomial":
        return Polynomial(tuple((monomial, -coefficient) for monomial, coefficient in self))

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + -other

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial.of((_merge(m + n), a * b) for m, a in self for n, b in other)

    def __truediv__(self, other: "Polynomial") -> "Polynomial":
        """Division by a single term."""
        ((monomial, coefficient),) = other
        return self * Polynomial(((tuple((name, -power) for name, power in monomial), 1 / coefficient),))

    @property
    def factors(self) -> set[str]:
        """The names that occur."""
        return {name for monomial, _ in self for name, _ in monomial}

    @property
    def common(self) -> "Polynomial":
        """The greatest product that divides every term."""
        return Polynomial.product((name, min(self.powers(name))) for name in self.factors)

    def powers(self, factor: str) -> list[int]:
        """The power of a factor in each term."""
        return [dict(monomial).get(factor, 0) for monomial, _ in self]

    def by(self, chosen: Callable[[str], bool]) -> dict[Monomial, "Polynomial"]:
        """As a polynomial in the chosen factors alone: the coefficient of each of their products."""
        groups: dict[Monomial, list[tuple[Monomial, Fraction]]] = {}
        for monomial, coefficient in self:
            rest = tuple(entry for entry in monomial if not chosen(entry[0]))
            groups.setdefault(tuple(e for e in monomial if chosen(e[0])), []).append((rest, coefficient))
        return {key: Polynomial.of(terms) for key, terms in groups.items()}


ZERO = Polynomial()
ONE = Polynomial.number(1)


def factor(name: str) -> Polynomial:
    """A name on its own."""
    return Polynomial.product([(name, 1)])


def _merge(entries: Iterable[tuple[str, int]]) -> Monomial:
    powers: dict[str, int] = {}
    for name, power in entries:
        powers[name] = powers.get(name, 0) + power
    return tuple(sorted(entry for entry in powers.items() if entry[1]))
