import re

import pytest
from rich.console import Console

from hil.analysis.plain_table import add_row, plain_table


@pytest.mark.parametrize("width", [30, 47, 80, 200])
def test_a_table_too_wide_for_the_terminal_loses_no_digit(width):
    numbers = [f"{4.19 + n:.2f}e-05" for n in range(12)]
    table = plain_table("Errors", "observer", *(f"S{n} [mmol/L]" for n in range(12)))
    add_row(table, "an observer with a rather long name", *numbers)
    console = Console(width=width, record=True)
    console.print(table)
    assert re.findall(r"\d+\.\S*", console.export_text()) == numbers
