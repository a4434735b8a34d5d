"""What a row's value says about its true outcome Y. `encode.pyx` uses the same codes."""

import numpy as np

from cpmcore._typing import Bools, Floats, Ints

MEASURED = 0  # Y = value
BELOW = 1  # Y < value
ABOVE = 2  # Y > value
AT_MOST = 3  # Y <= value
AT_LEAST = 4  # Y >= value
BETWEEN = 5  # value <= Y < high

SIGNS = ("", "<", ">", "<=", ">=")

TIE = 4  # floats this many ulp apart, or fewer, are one value


def ulp_rank(values: Floats) -> Ints:
    """Integers in the order of the floats, in which neighbouring floats differ by one."""
    magnitude = np.abs(values).view(np.int64)
    return np.where(values < 0, -magnitude, magnitude)


def is_under(a: Floats, b: Floats) -> Bools:
    """Where a < b by more than a tie."""
    return (a < b) & (ulp_rank(a) < ulp_rank(b) - TIE)


def label(value: float, kind: int = MEASURED, high: float = 0.0) -> str:
    """A result as text, such as 3.2, <20 or [20, 50)."""
    if kind == BETWEEN:
        return f"[{label(value)}, {label(high)})"
    return SIGNS[kind] + repr(float(value) + 0.0).removesuffix(".0")
