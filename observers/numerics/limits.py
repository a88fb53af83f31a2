"""The sets over which the quadratic programs range."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from observers.arrays import Array


class Limits(NamedTuple):
    """lower <= C w <= upper. Either side may be infinite."""

    C: Array
    lower: Array
    upper: Array


@cache
def corners(dimension: int) -> Array:
    """The corners of the box |v_i| <= 1, one a row."""
    return np.array(list(itertools.product((-1.0, 1.0), repeat=dimension)))
