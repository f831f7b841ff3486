"""The ratio of two normalising constants from draws of both laws (Meng and Wong, 1996).

The error is that of Frühwirth-Schnatter (2004), with the circles' own autocorrelation.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import rankdata

from pymc_circular.native import Matrix
from pymc_circular.results.ess import elementwise_ess

_MARGIN = 50.0  # nats beyond every log ratio, where the root cannot lie


class Bridge(NamedTuple):
    log_ratio: float
    mcse: float
    shared_draws: float  # how many draws, in effect, lie where the two laws overlap
    # Where estimates share the first law's draws, their errors add through these two.
    influence: Matrix = np.zeros((1, 1))  # of each of those draws; the error is its mean
    second_variance: float = math.inf


def effective_size(series: np.ndarray) -> float:
    """Of the mean of (chain, draw), and no more than their number."""
    (size,) = elementwise_ess(series[..., None], np.zeros(len(series), dtype=bool))
    return min(float(size), series.size) if np.isfinite(size) else series.size


def variance_of_mean(series: Matrix) -> float:
    """Of (chain, draw)."""
    return float(series.var() / effective_size(series)) if np.isfinite(series).all() else math.inf


@np.errstate(all="ignore")
def bridge(at_first: Matrix, at_second: Matrix) -> Bridge:
    """Each is the first's log density less the second's, as (chain, draw), at one law's draws."""
    at_first = np.where(np.isnan(at_first), np.inf, at_first)
    at_second = np.where(np.isnan(at_second), -np.inf, at_second)
    if not (np.isfinite(at_first).any() and np.isfinite(at_second).any()):
        return Bridge(math.nan, math.inf, 0.0)
    finite = np.concatenate([x[np.isfinite(x)] for x in (at_first, at_second)])
    ranks = rankdata(at_first).reshape(at_first.shape)
    log_odds = math.log(effective_size(ranks) / at_second.size)

    def chances(log_ratio: float) -> tuple[Matrix, Matrix]:
        """That each draw would be taken for one of the other law's."""
        return expit(log_ratio - log_odds - at_first), expit(at_second + log_odds - log_ratio)

    def excess(log_ratio: float) -> float:
        first, second = chances(log_ratio)
        return math.exp(log_odds) * first.mean() - second.mean()

    log_ratio = brentq(excess, finite.min() - _MARGIN, finite.max() + _MARGIN, maxiter=2000)
    first, second = chances(log_ratio)
    if not (first.any() and second.any()):
        return Bridge(log_ratio, math.inf, 0.0)
    influence = 1 - first / first.mean()
    second_variance = variance_of_mean(second / second.mean())
    # However well the draws agree, a part that holds one draw's share may have gone unseen.
    variance = variance_of_mean(influence) + second_variance + at_first.size**-2
    return Bridge(log_ratio, math.sqrt(variance), float(second.sum()), influence, second_variance)
