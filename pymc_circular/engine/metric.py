"""A fixed linear change of coordinates under which the target looks like a standard normal."""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.engine.vectors import add_scaled, dot
from pymc_circular.native import Floats, Ints, Matrix, compiled


class Metric(NamedTuple):
    """``state[coordinates] = centre + scale * stretch(z)`` for whitened coordinates z.

    `stretch` lengthens z by `lengths` along the orthonormal rows of `directions`. With no rows
    the metric is diagonal, and with a full set it is dense; applying it costs O(size × rank).
    """

    coordinates: Ints
    centre: Floats
    scale: Floats
    directions: Matrix
    lengths: Floats

    @classmethod
    def diagonal(cls, coordinates: Ints, centre: Floats, scale: Floats) -> "Metric":
        return cls(coordinates, centre, scale, np.empty((0, len(coordinates))), np.empty(0))

    @classmethod
    def identity(cls, coordinates: Ints) -> "Metric":
        return cls.diagonal(coordinates, np.zeros(len(coordinates)), np.ones(len(coordinates)))

    def stretched(self, rows: Matrix, power: int = 1) -> Matrix:
        if not len(self.lengths):
            return rows
        return rows + (rows @ self.directions.T * (self.lengths**power - 1)) @ self.directions

    @property
    def log_volume(self) -> float:
        return np.log(self.scale).sum() + np.log(self.lengths).sum()

    def whitened(self, states: Matrix) -> Matrix:
        return self.whitened_offsets(states[..., self.coordinates] - self.centre)

    def whitened_offsets(self, offsets: Matrix) -> Matrix:
        return self.stretched(offsets / self.scale, -1)

    def whitened_gradients(self, gradients: Matrix) -> Matrix:
        return self.stretched(gradients[..., self.coordinates] * self.scale)

    def offsets(self, whitened: Matrix) -> Matrix:
        return self.stretched(whitened) * self.scale

    def conditional_scales(self, coordinates: Ints) -> Floats:
        """The standard deviation of each of `coordinates`, given all the others."""
        precision = 1 + (self.lengths**-2.0 - 1) @ np.square(self.directions)
        scales = self.scale / np.sqrt(np.maximum(precision, 1e-12))
        return scales[np.searchsorted(self.coordinates, coordinates)]


@compiled
def _stretch(metric: Metric, z: Floats, power: float) -> None:
    for k in range(len(metric.lengths)):
        direction = metric.directions[k]
        length = metric.lengths[k] if power > 0 else 1 / metric.lengths[k]
        add_scaled(z, (length - 1) * dot(direction, z), direction)


@compiled
def whiten(metric: Metric, position: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = (position[metric.coordinates[i]] - metric.centre[i]) / metric.scale[i]
    _stretch(metric, out, -1.0)


@compiled
def kick(
    metric: Metric, gradient: Floats, momentum: Floats, force: Floats, time: float, cap: float
) -> bool:
    """Push a whitened momentum; return whether the force, which is workspace, had to be capped."""
    for i in range(len(force)):
        force[i] = gradient[metric.coordinates[i]] * metric.scale[i]
    _stretch(metric, force, 1.0)
    norm = math.sqrt(dot(force, force))
    # Where the gradient is of no use the particle coasts, rather than freezing the chain.
    if math.isfinite(norm):
        add_scaled(momentum, time * (cap / norm if norm > cap else 1.0), force)
    return not norm <= cap


@compiled
def displace(metric: Metric, position: Floats, z: Floats) -> None:
    """Move `position` by the whitened offset `z`, which is overwritten."""
    _stretch(metric, z, 1.0)
    for i in range(len(z)):
        position[metric.coordinates[i]] += metric.scale[i] * z[i]


@compiled
def place(metric: Metric, position: Floats, z: Floats) -> None:
    """Put `position` at the whitened point `z`, which is overwritten.

    The result does not depend on where `position` was, so equal points give equal bits.
    """
    for i in range(len(z)):
        position[metric.coordinates[i]] = metric.centre[i]
    displace(metric, position, z)
