import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from observers.model.expression import FLOATS, show, translate
from observers.model.parser import MAX_LENGTH, MAX_NESTING, ExpressionError, parse

VALUES = {"a": 2.0, "b": 3.0, "lambda": 5.0, "\N{GREEK SMALL LETTER MU}": 7.0}


def value(text):
    return translate(parse(text, VALUES), FLOATS)(VALUES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + a * b", 7),
        ("12 / a / b", 2),
        ("1 - a - b", -4),
        ("-a^2", -4),
        ("-2^2", -4),
        ("a^b^2", 512),
        ("a ** -1", 0.5),
        ("1.5e1 + .5", 15.5),
        ("max(1, b, a) + min(a, b)", 5),
        ("ln(exp(a)) + sqrt(abs(-9)) + tanh(0)", 5),
        ("lambda \N{MINUS SIGN} a\N{MIDDLE DOT}\N{GREEK SMALL LETTER MU}", -9),
        ("log10(1000) + sin(pi / 2) + cos(pi)", 3),
        ("(1 - b / a)^0.7 + sqrt(-a) + (1 - b)^3", -8),
        ("if(a < b, 10, 20) + if(a >= b, 1, 2)", 12),
        ("if(a <= 2 and b > 3 or lambda > 4, 1, 0) + if(a <= 2 and (b > 3 or lambda > 5), 10, 0)", 1),
        ("(1 < a < b) * 7 + (1 < b < a)", 7),
    ],
)
def test_algebra_has_its_usual_meaning(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["1 / (a - 2)", "log(-a)", "exp(1000)"])
def test_what_is_undefined_is_nan(text):
    assert math.isnan(value(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("open('file')", 'character 1 .*"open" is not an allowed function'),
        ("a.real", "character 2 .*found '.'"),
        ("a[0]", r"character 2 .*found '\['"),
        ("a if b else 1", "character 3 .*expected an operator"),
        ("2 a", "character 3 .*expected an operator"),
        ("a (b + 1)", r"to multiply, write a \*"),
        ("(a + b", "character 7 .*found the end"),
        ("exp(a, b)", "takes one argument"),
        ("max(a)", "takes two or more"),
        ("if(a < b, 1)", "takes three arguments"),
        ("if(a - b, 1, 2)", '"if" needs a comparison'),
        ("if(a < b and 3, 1, 2)", '"and" needs a comparison'),
        ("if(a == b, 1, 2)", "character 6 .*found '='"),
        ("1e999", "too large"),
        ("", "found the end"),
        ("a+" * MAX_LENGTH + "a", f"limit of {MAX_LENGTH}"),
        ("(" * 100 + "a" + ")" * 100, f"limit of {MAX_NESTING}"),
        ("-" * 400 + "a", f"limit of {MAX_NESTING}"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_with_its_position(text, expected):
    with pytest.raises(ExpressionError) as caught:
        parse(text, VALUES)
    assert re.search(expected, caught.value.args[0])


@given(
    st.lists(st.sampled_from([*"ab+-*/^(),.12 $<>", "max(", "exp(", "if(", " or "]), max_size=12).map("".join)
)
def test_any_text_is_refused_or_shown_as_text_that_means_the_same(text):
    try:
        tree = parse(text, VALUES)
    except ExpressionError as error:
        assert all("character" in cause for cause in error.args)
    else:
        assert value(show(tree)) == pytest.approx(value(text), rel=1e-3, nan_ok=True)
