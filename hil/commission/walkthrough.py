"""Gathers a calibration's points, by asking the operator."""

import re
import statistics
from collections.abc import Iterator

import drivers
from hil.commission.workbench import Workbench
from hil.text import duration, printable, volume


def parse_number(text: str) -> float:
    """A typed number, with a decimal point or comma. Raises ValueError."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", text):
        raise ValueError(f'"{text}" could be thousands or a fraction; use a decimal point, or no comma')
    if not re.fullmatch(r"[-+]?([0-9]{1,15}[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]{1,2})?", text):
        raise ValueError(f'"{text[:40]}" is not a plain number')
    return float(text.replace(",", "."))


def ask_number(question: str, unit: str = "") -> float | None:
    """None for an empty line. The unit that was asked for may be typed too."""
    while answer := input(printable(question)).strip():
        try:
            return parse_number(answer.removesuffix(unit))
        except ValueError as error:
            print(printable(str(error)))
    return None


def describe(dose: drivers.Dose) -> str:
    lasts = duration(dose.duration_s)
    return f"{volume(dose.volume_ml)} at {dose.rate_ml_min:.3g} mL/min, which takes {lasts}"


def pump_points(
    bench: Workbench, name: str, dose: drivers.Dose, repeats: int, balance: str | None
) -> Iterator[tuple[float, float]]:
    catch = f"{balance} will weigh each" if balance else "Catch each in a tared beaker"
    print(printable(f"{name} will give {repeats} x {describe(dose)}. {catch}. Ctrl-C stops it."))
    for number in range(1, repeats + 1):
        if number == 1 or not balance:
            input(f"Press Enter to start dose {number}: ")
        before_ml = bench.weigh_ml(balance) if balance else 0.0
        told_ml = bench.deliver(name, dose)
        if balance:
            got_ml = abs(bench.weigh_ml(balance) - before_ml)
        elif (grams := ask_number("Its weight in g (nothing to leave it out): ", "g")) is not None:
            got_ml = grams / bench.experiment.file.safety.density_g_ml
        else:
            continue
        print(f"  told {told_ml:.4g} mL, delivered {got_ml:.4g} mL")
        yield round(told_ml, 6), round(got_ml, 6)


def sensor_points(bench: Workbench, name: str) -> Iterator[tuple[float, float]]:
    print(printable(f"Give {name} one standard after another, and let it settle in each."))
    seen: dict[float, list[float]] = {}
    while (value := ask_number("The standard's true value (nothing to finish): ")) is not None:
        try:
            readings = bench.read(name)
        except drivers.DeviceError as error:
            print(printable(f"  not taken: {error}"))
            continue
        print(f"  reads {statistics.fmean(readings):.6g}, from {min(readings):.6g} to {max(readings):.6g}")
        for other, earlier in seen.items():
            if other != value and min(readings) <= max(earlier) and min(earlier) <= max(readings):
                print(f"  that is the same as it read in {other:g}; is it in the new standard, and settled?")
        seen[value] = readings
        yield float(f"{statistics.fmean(readings):.8g}"), value
