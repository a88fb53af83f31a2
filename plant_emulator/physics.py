"""A broth's pH, its gases and its vapour. Concentrations are in mol/L, and temperatures in °C.

The charge balance, with h = [H+], Z the strong cations less the strong anions, and the totals
P of phosphate, N of ammonium, C of carbonate and A of acetate:

    Z + h + N h/(h + Kn) = Kw/h + A Ka/(Ka + h) + C (C1 h + 2 C1 C2)/(h² + C1 h + C1 C2)
                           + P (P1 h² + 2 P1 P2 h + 3 P1 P2 P3)/(h³ + P1 h² + P1 P2 h + P1 P2 P3)

Salts are ignored. kLa is by van 't Riet's correlations (1979), for two Rushton impellers in a vessel
of the shape of a 1 L one that is 0.11 m wide. The vapour pressure is Antoine's, and the pressure 1 atm.
"""

import math

OXYGEN_IN_AIR, CO2_IN_AIR = 0.2095, 0.0004
_ATMOSPHERE_BAR = 1.01325
_KA, _C2, _P1, _P2, _P3 = (10**-pk for pk in (4.76, 10.33, 2.15, 7.20, 12.35))
_POWER_NUMBER, _GASSED, _IMPELLERS = 5.0, 0.5, 2


def _warmth(celsius: float) -> float:
    return 1 / 298.15 - 1 / (celsius + 273.15)


class Acidity:
    """The charge balance at one temperature."""

    def __init__(self, celsius: float) -> None:
        per_kj = 1000 / 8.314 * _warmth(celsius)
        self._kw = 1e-14 * math.exp(55.9 * per_kj)
        self._kn = 10**-9.25 * math.exp(51.965 * per_kj)
        self._c1 = 10**-6.35 * math.exp(7.646 * per_kj)

    def strong_ions(self, ph: float, p: float, n: float, c: float, a: float) -> float:
        """The Z that gives this pH. It rises with the pH."""
        h, c1 = 10**-ph, self._c1
        carbonate = c1 * (h + 2 * _C2) / (h * h + c1 * (h + _C2))
        phosphate = _P1 * (h * h + _P2 * (2 * h + 3 * _P3)) / (h**3 + _P1 * (h * h + _P2 * (h + _P3)))
        anions = self._kw / h + a * _KA / (_KA + h) + c * carbonate + p * phosphate
        return anions - h - n * h / (h + self._kn)

    def ph(self, z: float, p: float, n: float, c: float, a: float, guess: float = 7.0) -> float:
        """By secants, with bisection wherever one leaves the bracket."""
        low, high, before = -2.0, 16.0, guess + 1e-3
        gap_before = self.strong_ions(before, p, n, c, a) - z
        for _ in range(100):
            gap = self.strong_ions(guess, p, n, c, a) - z
            low, high = (low, guess) if gap > 0 else (guess, high)
            step = gap * (guess - before) / (gap - gap_before) if gap != gap_before else math.inf
            if abs(step) < 1e-6 or high - low < 1e-9:
                return guess - step if abs(step) < 1e-6 else guess
            before, gap_before = guess, gap
            guess = guess - step if low < guess - step < high else (low + high) / 2
        return guess

    def volatile(self, ph: float) -> float:
        """The share of the carbonate that is dissolved CO2."""
        h = 10**-ph
        return h * h / (h * h + self._c1 * (h + _C2))


def vapour_bar(celsius: float) -> float:
    return _ATMOSPHERE_BAR / 760 * math.pow(10, 8.07131 - 1730.63 / (233.426 + min(celsius, 99.0)))


def solubilities(celsius: float) -> tuple[float, float]:
    """What dissolves under pure O2, and under pure CO2."""
    dry_bar, warmth = _ATMOSPHERE_BAR - vapour_bar(celsius), _warmth(celsius)
    return 0.0013 * math.exp(-1500 * warmth) * dry_bar, 0.035 * math.exp(-2400 * warmth) * dry_bar


def evaporation_ml_s(gas_ml_s: float, celsius: float) -> float:
    """What dry gas takes with it if it leaves saturated at this temperature."""
    return 18.015 * gas_ml_s / 22414 * vapour_bar(celsius) / (_ATMOSPHERE_BAR - vapour_bar(celsius))


def stirring_w(rpm: float, size_ml: float) -> float:
    diameter_m = 0.045 * math.cbrt(size_ml / 1000)
    return _IMPELLERS * _GASSED * _POWER_NUMBER * 1000 * (rpm / 60) ** 3 * diameter_m**5


def kla_per_s(rpm: float, gas_ml_s: float, size_ml: float, *, is_salty: bool) -> float:
    """Without a stirrer, the rising bubbles give the power."""
    speed_m_s = gas_ml_s * 1e-6 / (math.pi / 4 * (0.11 * math.cbrt(size_ml / 1000)) ** 2)
    power_w_m3 = max(stirring_w(rpm, size_ml) / (size_ml * 1e-6), 9810 * speed_m_s)
    factor, by_power, by_speed = (0.002, 0.7, 0.2) if is_salty else (0.026, 0.4, 0.5)
    return factor * math.pow(power_w_m3, by_power) * math.pow(speed_m_s, by_speed)
