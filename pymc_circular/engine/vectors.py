"""Vector arithmetic that allocates nothing."""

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
