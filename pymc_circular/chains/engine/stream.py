"""The random stream: Philox4x64-10 (Salmon et al., "Parallel random numbers: as easy as 1, 2, 3").

A variate is addressed, never drawn: the key is (seed, stream) and the counter is (block, lane,
update, time). `update` numbers the updates within a transition, and each use of randomness within
an update has its own lane, so a branch that skips a variate cannot shift any other.
"""

import math
from typing import Any

import numpy as np

from pymc_circular.loops import elementary
from pymc_circular.loops.array import Array
from pymc_circular.loops.functions import sqrt
from pymc_circular.native import Floats, compiled, high_product, lanewise

_MULTIPLIERS = (np.uint64(0xD2E7470EE14C6C93), np.uint64(0xCA5A826395121157))
_KEY_INCREMENTS = (np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBB67AE8584CAA73B))

# The lane of an update's scalar choices. Kernels number their other lanes from 1.
CHOICES = 0


@compiled
def _open_unit(word: np.uint64) -> float:
    """Strictly between 0 and 1, so that logarithms and quantiles are finite."""
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def uniforms(clock: Any, lane: int, block: int) -> tuple[float, float, float, float]:
    """Four uniform variates; `clock` has the fields seed, stream, time and update."""
    c0, c1, c2, c3 = (
        np.uint64(block),
        np.uint64(lane),
        np.uint64(clock.update),
        np.uint64(clock.time),
    )
    k0, k1 = np.uint64(clock.seed), np.uint64(clock.stream)
    m0, m1 = _MULTIPLIERS
    for _ in range(10):
        c0, c1, c2, c3 = (
            high_product(m1, c2) ^ c1 ^ k0,
            m1 * c2,
            high_product(m0, c0) ^ c3 ^ k1,
            m0 * c0,
        )
        k0, k1 = k0 + _KEY_INCREMENTS[0], k1 + _KEY_INCREMENTS[1]
    return _open_unit(c0), _open_unit(c1), _open_unit(c2), _open_unit(c3)


@compiled
def fill_uniform(clock: Any, lane: int, out: Floats) -> None:
    for block in range((len(out) + 3) // 4):
        values = uniforms(clock, lane, block)
        for i in range(min(4, len(out) - 4 * block)):
            out[4 * block + i] = values[i]


@lanewise
def _normal_pairs(u: Array, v: Array) -> tuple[Array, ...]:
    """The Box-Muller transform."""
    radius = sqrt(-2 * elementary.log(u))
    return tuple(radius * x for x in elementary.cosine_and_sine(math.pi * (2 * v - 1)))


@compiled
def normal(u: float, v: float) -> float:
    """From two uniform variates."""
    return _normal_pairs((u, v))[0][0]


@compiled
def fill_normal(clock: Any, lane: int, out: Floats) -> None:
    """Two blocks at a time."""
    for first in range(0, len(out), 8):
        a = uniforms(clock, lane, first // 4)
        b = uniforms(clock, lane, first // 4 + 1) if first + 4 < len(out) else a
        x, y = _normal_pairs(((a[0], a[2], b[0], b[2]), (a[1], a[3], b[1], b[3])))
        values = x[0], y[0], x[1], y[1], x[2], y[2], x[3], y[3]
        for i in range(min(8, len(out) - first)):
            out[first + i] = values[i]
