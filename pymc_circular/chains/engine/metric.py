"""A fixed linear change of coordinates under which the target looks like a standard normal."""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.maps import Map
from pymc_circular.chains.engine.vectors import add_scaled, dot
from pymc_circular.native import Floats, Ints, Matrix, compiled, vectorised


class _Affine(NamedTuple):
    coordinates: Ints
    centre: Floats
    scale: Floats
    directions: Matrix
    lengths: Floats


class Metric(_Affine, Map):
    """``state[coordinates] = centre + scale * stretch(z)`` for whitened coordinates z.

    `stretch` lengthens z by `lengths` along the orthonormal rows of `directions`. With no rows
    the metric is diagonal, and with a full set it is dense; applying it costs O(size × rank).
    It is the last map of every component. Kernels apply it themselves, so it has no `entry`.
    """

    @classmethod
    def diagonal(cls, coordinates: Ints, centre: Floats, scale: Floats) -> "Metric":
        return cls(coordinates, centre, scale, np.empty((0, len(coordinates))), np.empty(0))

    @classmethod
    def identity(cls, coordinates: Ints) -> "Metric":
        return cls.diagonal(coordinates, np.zeros(len(coordinates)), np.ones(len(coordinates)))

    def stretched(self, rows: Matrix, power: int = 1) -> Matrix:
        if not len(self.lengths):
            return rows
        gains = (self.lengths if power > 0 else 1 / self.lengths) - 1
        return rows + np.dot(np.dot(rows, self.directions.T) * gains, self.directions)

    @property
    def log_volume(self) -> float:
        return np.log(self.scale).sum() + np.log(self.lengths).sum()

    def to_model(self, whitened: Matrix) -> Matrix:
        states = whitened.copy()
        states[..., self.coordinates] = self.centre + self.offsets(whitened[..., self.coordinates])
        return states

    def from_model(self, states: Matrix) -> tuple[Matrix, Floats]:
        whitened = states.copy()
        whitened[..., self.coordinates] = self.whitened(states)
        return whitened, np.full(states.shape[:-1], self.log_volume)

    def pull_back(self, states: Matrix, gradients: Matrix) -> tuple[Matrix, Matrix]:
        pulled = gradients.copy()
        pulled[..., self.coordinates] = self.whitened_gradients(gradients)
        pulled[..., -1] += self.log_volume
        return self.to_state(states), pulled

    def beside(self, other: "Metric") -> "Metric":
        """Of the coordinates of both, which they do not share."""
        order = np.argsort(np.r_[self.coordinates, other.coordinates])
        pairs = zip(self[:3], other[:3], strict=True)
        coordinates, centre, scale = (np.concatenate(pair)[order] for pair in pairs)
        directions = np.zeros((len(self.lengths) + len(other.lengths), len(order)))
        directions[: len(self.lengths), : len(self.scale)] = self.directions
        directions[len(self.lengths) :, len(self.scale) :] = other.directions
        lengths = np.r_[self.lengths, other.lengths]
        return Metric(coordinates, centre, scale, directions.take(order, axis=1), lengths)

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
def _gain(metric: Metric, k: int, power: float) -> float:
    if k >= len(metric.lengths):
        return 0.0
    return (metric.lengths[k] if power > 0 else 1 / metric.lengths[k]) - 1


@vectorised
def _four_dots(rows: tuple[Floats, ...], z: Floats) -> tuple[float, float, float, float]:
    a = b = c = d = 0.0
    for i in range(len(z)):
        a, b = a + rows[0][i] * z[i], b + rows[1][i] * z[i]
        c, d = c + rows[2][i] * z[i], d + rows[3][i] * z[i]
    return a, b, c, d


@compiled
def _stretch(metric: Metric, z: Floats, power: float) -> None:
    """Directions are orthogonal, so four can be taken in one pass, and none waits for another."""
    last, every = len(metric.lengths) - 1, metric.directions
    for k in range(0, last + 1, 4):
        rows = every[k], every[min(k + 1, last)], every[min(k + 2, last)], every[min(k + 3, last)]
        a, b, c, d = _four_dots(rows, z)
        a, b = a * _gain(metric, k, power), b * _gain(metric, k + 1, power)
        c, d = c * _gain(metric, k + 2, power), d * _gain(metric, k + 3, power)
        for i in range(len(z)):
            z[i] += (a * rows[0][i] + b * rows[1][i]) + (c * rows[2][i] + d * rows[3][i])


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
