"""The random grid of §3.1: a uniform jitter that sends nearby points to the very same place."""

from typing import Any

import numpy as np

from pymc_circular.chains.engine.stream import uniforms
from pymc_circular.native import Floats, compiled


@compiled
def nearest_grid_point(x: float, w: float, u: float) -> float:
    """Uniform on (x - w, x + w) when `u` is uniform on (0, 1)."""
    offset = u - 0.5
    return 2 * w * (offset + np.rint(x / (2 * w) - offset))


@compiled
def snap(clock: Any, lane: int, z: Floats, w: float) -> None:
    for block in range((len(z) + 3) // 4):
        u = uniforms(clock, lane, block)
        for i in range(min(4, len(z) - 4 * block)):
            z[4 * block + i] = nearest_grid_point(z[4 * block + i], w, u[i])
