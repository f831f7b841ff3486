"""Means, standard deviations and quantiles with their standard errors, plain and sharpened.

Arrays have a row for each quantity, and a column for each draw or each statistic.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_circular.analysis.precision.control_variates import Doubt, Fields, StandIns
from pymc_circular.analysis.precision.regression import cross_fit
from pymc_circular.native import Floats, Matrix
from pymc_circular.results.ess import elementwise_ess

_SATURATION = 5.0  # standard deviations, past which polynomials level off, so no tail is too heavy
_FURTHEST = 20.0  # standard deviations, up to which a normal's tail ratio is finite
_NEWTON_STEPS = 2  # each leaves about a tenth of a quantile's error, through that of the density
_NEWTON_ERROR, _SLOPE_NOISE = 0.1, 3.0  # and more where few draws measure the density
_BETWEEN_DRAWS = 1.0  # in draws, over the number beyond the quantile
_WINDOW = 0.4  # of the nearer tail, each way, over which the density is measured
_TAIL_SHARE, _FEWEST_IN_TAIL = 0.02, 10  # of the draws, from which a tail's index is estimated
_UNSEEN = 1.5  # times the most extreme term: where a few decide a mean, a larger one may be missing
_OUTLYING = 10.0  # times its excess over a normal's extreme: a long tail's mean lies further out
_UNVISITED = 16.0  # draws that a chain may lack beyond its extreme, where it seldom enters a tail
_LEAST_EXCESS = 0.25  # of a tail's index over 2, so that the allowance stays finite
_ON_VARIANCE, _ON_SHARE = 4.0, 0.4  # times a mean's bias, from a flaw three or four deviations out
_ROUNDING = 1e-8  # in standard deviations: controls that are exact are not solved for exactly
_INTERVALS = (2, 2), (4, 6)  # a share's standard errors, and the quantile's that must cover them
_MOST_TIES = 0.02  # of the draws at a quantile's very value; more make it an atom


class Estimates(NamedTuple):
    values: Matrix
    errors: Matrix
    unvisited: Floats | float = 0.0  # what tails beyond the draws may add to the sd


class Draws:
    """Of some quantities."""

    def __init__(self, values: Matrix, closed: np.ndarray, levels: Sequence[float]) -> None:
        self._values, self._closed, self._levels = values, closed, np.array(levels, dtype=float)
        self._sorted, self._mean = np.sort(values, axis=1), values.mean(axis=1, keepdims=True)
        self._sd = values.std(axis=1, ddof=1, keepdims=True)
        self._z = np.nan_to_num((values - self._mean) / self._sd)
        self._moments = np.stack([self._z, self._z**2], axis=1)
        self._quantiles = self._quantile(self._levels)

    def _quantile(self, levels: np.ndarray) -> Matrix:
        last = self._sorted.shape[1] - 1
        places = np.broadcast_to(
            np.nan_to_num(levels).clip(0, 1) * last, (len(self._sorted), len(self._levels))
        )
        low, high = (
            np.take_along_axis(self._sorted, to(places).astype(int), 1)
            for to in (np.floor, np.ceil)
        )
        return np.where(low == high, low, low + (high - low) * (places % 1))

    def _errors(self, series: np.ndarray, outlying: np.ndarray | float = _OUTLYING) -> Matrix:
        """Of the means along the last axis."""
        by_chain = np.moveaxis(
            series.reshape(*series.shape[:2], len(self._closed), -1), (2, 3), (0, 1)
        )
        spread, sizes = series.std(axis=-1), elementwise_ess(by_chain, self._closed)
        count = series.shape[-1]
        extreme = np.abs(series - series.mean(axis=-1, keepdims=True)).max(axis=-1)
        excess = (extreme - math.sqrt(2 * math.log(count)) * spread).clip(0)
        unseen = (_UNSEEN * extreme + outlying * excess) / count
        return np.where(spread == 0, 0.0, np.hypot(spread / np.sqrt(sizes), unseen) + _ROUNDING)

    def plain(self) -> Estimates:
        is_below = self._values[:, None] <= self._quantiles[..., None]
        is_unbounded = np.arange(2 + len(self._levels)) < 2
        errors = self._errors(
            np.concatenate([self._moments, is_below], axis=1), _OUTLYING * is_unbounded
        )
        # A tail's spacings are uneven, and a count's are steps, so the wider side decides.
        of_quantiles = [
            np.abs(self._quantile(self._levels + side * away * errors[:, 2:]) - self._quantiles)
            / stated
            for away, stated in _INTERVALS
            for side in (-1, 1)
        ]
        of_moments = errors[:, :2] * self._sd * [1, 0.5]
        return Estimates(
            np.hstack([self._mean, self._sd, self._quantiles]),
            np.hstack([of_moments, np.max(of_quantiles, axis=0)]),
        )

    def tail_index(self) -> Matrix:
        """Hill's estimate, as a column."""
        count = self._sorted.shape[1]
        tail = min(max(int(_TAIL_SHARE * count), _FEWEST_IN_TAIL), count - 1)
        ends = np.hstack([self._sorted[:, : tail + 1], self._sorted[:, -tail - 1 :]])
        distances = np.sort(np.abs(ends - self._sorted[:, count // 2, None]), axis=1)[
            :, -tail - 1 :
        ]
        index = 1 / np.log(distances[:, 1:] / distances[:, :1]).mean(axis=1, keepdims=True)
        return np.where(index > 0, index, np.inf)  # nearly all draws may be one value

    def sharpened(self, fields: Fields, doubt: Doubt) -> Estimates:
        """NaN wherever the controls do not apply."""
        y, score, is_found = stand_ins = fields.stand_ins(self._z)
        damping = 1 / np.sqrt(1 + np.square(y / _SATURATION))
        t, slope = y * damping, damping**3
        powers = [
            -score,
            1 - y * score,
            slope - t * score,
            t * (2 * slope - t * score),
            t * t * (3 * slope - t * score),
        ]
        smooth = np.where(is_found[:, None, None], np.stack(powers, axis=1), 0.0)

        direct = cross_fit(self._moments.reshape(-1, y.shape[1]), fields.controls).reshape(
            self._moments.shape
        )
        residuals = self._moments - cross_fit(
            self._moments, np.concatenate([smooth, direct], axis=1)
        )
        shift, square = residuals.mean(axis=-1).T[..., None]
        ratio = np.sqrt(square - shift**2)
        quantiles, quantile_residuals, slopes, last_step = self._sharp_quantiles(
            stand_ins, smooth[:, [0, 2, 3]]
        )
        errors = self._errors(np.concatenate([residuals, quantile_residuals], axis=1))
        effects = np.array([1, _ON_VARIANCE, *[_ON_SHARE] * len(self._levels)])
        errors = np.hypot(errors, doubt.about(self._z)[:, None] * effects)
        of_sd = np.hypot(errors[:, 1:2] / 2, shift * errors[:, :1]) / ratio
        beyond = y.shape[1] * np.minimum(self._levels, 1 - self._levels)
        unsolved = (_NEWTON_ERROR + _SLOPE_NOISE / np.sqrt(beyond)) * last_step
        # Between two draws the quantity is taken as linear in its stand-in, which a tail's is not.
        shares = np.hypot(errors[:, 2:], _BETWEEN_DRAWS / beyond / y.shape[1])
        of_quantiles = np.hypot(shares * slopes, unsolved)
        ties = (self._values[:, None] == self._quantiles[..., None]).mean(axis=-1)
        of_quantiles[(ties > _MOST_TIES) | ~is_found[:, None]] = np.nan
        return Estimates(
            np.hstack([self._mean + self._sd * shift, self._sd * ratio, quantiles]),
            np.hstack([self._sd * errors[:, :1], self._sd * of_sd, of_quantiles]),
            self._sd[:, 0] / 2 * self._unvisited(stand_ins),
        )

    def _unvisited(self, stand_ins: StandIns) -> Floats:
        """A share of the variance. A chain visits a heavy tail in rare long spells, so the draws
        may show a light one; but the scores at its end pull less than a normal's would.
        """
        order, found = np.argsort(stand_ins.y, axis=1), np.zeros(len(self._z))
        for end in (order[:, :_FEWEST_IN_TAIL], order[:, -_FEWEST_IN_TAIL:]):
            y, score, z = (np.take_along_axis(x, end, 1) for x in (*stand_ins[:2], self._z))
            pull = (y * score).mean(axis=1)  # one more than the index, in a power tail
            weakness = (1 - pull / np.square(y).mean(axis=1)).clip(0, 1)
            found += weakness**2 * np.square(z).max(axis=1) / (pull - 3).clip(_LEAST_EXCESS)
        return np.nan_to_num(_UNVISITED * found / order.shape[1]) * stand_ins.is_found

    def _sharp_quantiles(
        self, stand_ins: StandIns, smooth: np.ndarray
    ) -> tuple[Matrix, np.ndarray, Matrix, Matrix]:
        """Solve for where the controlled share below reaches each level, by Newton's method."""
        y, score, _ = stand_ins
        half = _WINDOW * np.minimum(self._levels, 1 - self._levels)
        slopes = (self._quantile(self._levels + half) - self._quantile(self._levels - half)) / (
            2 * half
        )
        quantiles, steps, sorted_y = (
            self._quantiles.copy(),
            np.empty_like(slopes),
            np.sort(y, axis=1),
        )
        residuals, ratios = np.empty((*slopes.shape, y.shape[1])), _tail_ratios(y)
        for k, level in enumerate(self._levels):
            for _ in range(_NEWTON_STEPS):
                cuts = np.array(
                    [
                        np.interp(*each)
                        for each in zip(quantiles[:, k], self._sorted, sorted_y, strict=True)
                    ]
                )
                controls = np.concatenate([_kinked(y, score, ratios, cuts), smooth], axis=1)
                is_below = (self._values <= quantiles[:, k, None])[:, None] * 1.0
                residuals[:, k] = (is_below - cross_fit(is_below, controls))[:, 0]
                steps[:, k] = (level - residuals[:, k].mean(axis=-1)) * slopes[:, k]
                quantiles[:, k] += steps[:, k]
        return quantiles, residuals, slopes, steps


def _tail_ratios(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A standard normal's lower and upper tails, over its density."""
    near = y.clip(-_FURTHEST, _FURTHEST)
    outer = math.sqrt(math.pi / 2) * special.erfcx(np.abs(y) / math.sqrt(2))
    inner = math.sqrt(2 * math.pi) * np.exp(near**2 / 2) - outer
    return np.where(y < 0, outer, inner), np.where(y < 0, inner, outer)


def _kinked(y: Matrix, score: Matrix, ratios: tuple[Matrix, Matrix], cuts: Floats) -> np.ndarray:
    """Controls that jump at the cut: one that is exact for a normal, and a mending each side."""
    offset, (lower, upper) = y - cuts[:, None], _tail_ratios(cuts[:, None])
    is_left = offset <= 0
    shape = np.where(is_left, ratios[0] / lower, ratios[1] / upper)
    exact = np.where(is_left, 1 / lower, -1 / upper) + shape * (y - score)
    tilted = offset * exact + shape
    return np.stack([exact, tilted * is_left, tilted * ~is_left], axis=1)
