"""The law of one element of a transport, given those before it.

Its mean and scale are those of a product of two normal factors, such as a prior and a likelihood,
so one form covers centred and non-centred hierarchies and everything between them:

    x = mean + warp(z) / sqrt(p1 + p2),      w = p1 / (p1 + p2)
    mean = m + w exp(u) m1 + (1 - w) m2 + sqrt(w (1 - w)) exp(v) m12

Each of log p1, log p2, u, v and the four m is a *predictor*. The warp draws in each heavy tail
(after Jones and Pewsey, "Sinh-arcsinh distributions", 2009). All this is compiled by `lanewise`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_circular.loops.array import Array, like, where
from pymc_circular.loops.elementary import exp, log
from pymc_circular.loops.functions import sqrt

LOG_FIRST, LOG_SECOND, LOG_SCALED, LOG_CROSS = range(4)
MEANS = MEAN, MEAN_FIRST, MEAN_SECOND, MEAN_CROSS = range(4, 8)
LEFT_TAIL, RIGHT_TAIL, PREDICTORS = 8, 9, 10  # a tail's predictor is the log of its power


class Conditional(NamedTuple):
    mean: Array
    scale: Array
    precision_root: Array  # 1 / scale
    slopes: tuple[Array, ...]  # of the mean, by each predictor but the tails

    def through(self, by_mean: Array, by_log_precision: Array) -> list[Array]:
        """The derivatives of something by each of those predictors."""
        found, second = [by_mean * slope for slope in self.slopes], self.slopes[MEAN_SECOND]
        found[LOG_FIRST] += by_log_precision * (1 - second)
        found[LOG_SECOND] += by_log_precision * second
        return found


def conditional(p: Sequence[Array]) -> Conditional:
    first, second = exp(p[LOG_FIRST]), exp(p[LOG_SECOND])
    variance, root = 1 / (first + second), sqrt(first + second)
    first, second = first * variance, second * variance
    scaled, cross = first * exp(p[LOG_SCALED]), sqrt(first * second) * exp(p[LOG_CROSS])
    of_first, of_second = scaled * p[MEAN_FIRST], second * p[MEAN_SECOND]
    by_cross = cross * p[MEAN_CROSS]
    pull = second * of_first - first * of_second + by_cross * (second - first) * 0.5
    slopes = pull, -pull, of_first, by_cross, like(pull, 1), scaled, second, cross
    return Conditional(p[MEAN] + of_first + of_second + by_cross, variance * root, root, slopes)


class Warp(NamedTuple):
    """sinh(power asinh(y)) = power z, at one point. A power below 1 suits a heavy tail."""

    y: Array
    z: Array
    slope: Array  # dy/dz
    curvature: Array  # the derivative of log dy/dz by z


def _bent(y: Array, power: Array) -> tuple[Array, Array, Array]:
    """The cosh of asinh(y); then the sinh and cosh of `power` times that angle."""
    root = sqrt(1 + y * y)
    grown = exp(power * log(abs(y) + root))
    sinh = (grown - (shrunk := 1 / grown)) * 0.5
    return root, where(y < 0, -sinh, sinh), (grown + shrunk) * 0.5


def _warp(y: Array, z: Array, power: Array, root: Array, cosh: Array) -> Warp:
    return Warp(y, z, root / cosh, (y / root - power * power * z / cosh) / cosh)


def warp_at_y(y: Array, power: Array) -> Warp:
    root, sinh, cosh = _bent(y, power)
    return _warp(y, sinh / power, power, root, cosh)


def warp_at_z(z: Array, power: Array) -> Warp:
    cosh, y, root = _bent(power * z, 1 / power)
    return _warp(y, z, power, root, cosh)
