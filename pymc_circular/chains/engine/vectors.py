"""Vector arithmetic that allocates nothing."""

import numpy as np

from pymc_circular.native import Floats, compiled, vectorised


@vectorised
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def add_scaled(out: Floats, factor: float, a: Floats) -> None:
    for i in range(len(out)):
        out[i] += factor * a[i]


@compiled
def copy(out: Floats, a: Floats) -> None:
    """Fill `out` from the beginning of `a`."""
    for i in range(len(out)):
        out[i] = a[i]


@compiled
def identical(a: Floats, b: Floats) -> bool:
    """In every bit."""
    for i in range(len(a)):
        if np.float64(a[i]).view(np.int64) != np.float64(b[i]).view(np.int64):
            return False
    return True
