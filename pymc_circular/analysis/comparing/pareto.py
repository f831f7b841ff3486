"""Pareto-smoothed importance sampling (Vehtari and others, 2024), for many observations at once.

ArviZ's takes one at a time, and raises where a tail has ties.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, logsumexp, softmax

from pymc_circular.native import Floats, Matrix

_FLAT = 0.1  # a range of log weights within which their tail cannot matter
_FEWEST_IN_TAIL, _GRID = 5, 30
_PRIOR_SHAPE, _PRIOR_COUNT = 0.5, 10  # the paper's prior on k


class Smoothed(NamedTuple):
    """For each observation, but `influence` is (observation, draw)."""

    elpd: Floats
    k: Floats  # infinite if no tail could be fitted
    spread: Floats  # the variance of the log weights
    top_share: Floats  # of the largest weight, beyond the mean's
    influence: Matrix  # of each draw; the estimate's error is their mean


def largest_k(draws: int) -> float:
    return min(1 - 1 / math.log10(max(draws, 10)), 0.7)


@np.errstate(all="ignore")
def smoothed(terms: Matrix) -> Smoothed:
    """From the log likelihood as (observation, draw), whose negative is the log weight."""
    draws, logs = terms.shape[1], terms.min(axis=1, keepdims=True) - terms
    length = int(min(draws / 5, 3 * math.sqrt(draws)))
    weights, k = np.exp(logs), np.full(len(terms), np.inf)
    if length >= _FEWEST_IN_TAIL:
        top = np.argpartition(logs, -length - 1, axis=1)[:, -length - 1 :]
        top = np.take_along_axis(top, np.take_along_axis(logs, top, 1).argsort(axis=1), 1)
        cutoff, tail = np.split(np.take_along_axis(weights, top, 1), [1], axis=1)
        k, scale = _fit(tail - cutoff)
        levels = -np.log1p(-(np.arange(length) + 0.5) / length)
        fitted = cutoff + scale[:, None] * levels * exprel(k[:, None] * levels)
        np.put_along_axis(weights, top[:, 1:], np.where(fitted >= 0, fitted.clip(max=1), tail), 1)
    k[np.ptp(logs, axis=1) < _FLAT] = 0.0
    weights /= weights.sum(axis=1, keepdims=True)
    elpd = logsumexp(terms, axis=1, b=weights)
    k[~np.isfinite(k + elpd)] = np.inf
    top_share = weights.max(axis=1) - 1 / draws
    return Smoothed(elpd, k, logs.var(axis=1), top_share, 1 - draws * weights)


def _fit(excess: Matrix) -> tuple[Floats, Floats]:
    """Shape and scale for each sorted row (Zhang and Stephens, 2009); NaN if most of it ties."""
    count = excess.shape[1]
    points = _GRID + math.isqrt(count)
    steps = 1 - np.sqrt(points / (np.arange(points)[:, None] + 0.5))
    rates = 1 / excess[:, -1] + steps / (3 * excess[:, int(count / 4 + 0.5) - 1])

    def shape(rate: Floats) -> Floats:
        return np.log1p(-rate[:, None] * excess).mean(axis=1)

    shapes = np.array([shape(rate) for rate in rates])
    rate = (rates * softmax(count * (np.log(-rates / shapes) - shapes - 1), axis=0)).sum(axis=0)
    k = shape(rate)
    shrunk = (count * k + _PRIOR_COUNT * _PRIOR_SHAPE) / (count + _PRIOR_COUNT)
    is_tied = (np.diff(excess, axis=1) > 0).mean(axis=1) < 1 / 4
    return np.where(is_tied, np.nan, shrunk), -k / rate
