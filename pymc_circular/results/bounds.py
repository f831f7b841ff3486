"""An upper confidence limit on the distance of a circle's draws from the target.

Radford M. Neal ("Circularly-Coupled Markov Chain Sampling", sections 2.2 and 2.3) bounds the total
variation distance of each draw by 2ε + δ. Let T be the time that a fresh start takes to meet a
chain in equilibrium. Then δ = P(T > N). Two chains in equilibrium have met once both have met the
same fresh start, so ε ≤ 2 P(T > N/2), and the distance is at most

    4 P(T > N/2) + P(T > N).

The limit takes the observed times for independent draws of T, and so the wrapped chain for one in
equilibrium. A region that no start reaches breaks that assumption and leaves no trace in the times.

No tail is extrapolated. If a share p of starts were very slow, n starts would miss them all with
probability (1 - p)ⁿ, and look just like a sample with none. So whatever the times are, no 95% limit
can put P(T > N/2) under about 3 / n. The geometric fit serves only to raise a doubt, and for plots.

`times` are in transitions. Where `censored` is true, the start had not met after that many.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

CONFIDENCE = 0.95

# Rejecting the fit raises a caution, which a sound run should very seldom get.
_FIT_REJECTION_LEVEL = 0.001


def count_bound(
    times: ArrayLike, censored: ArrayLike, transitions: int, confidence: float = CONFIDENCE
) -> float:
    """Upper confidence limit on 2ε + δ that assumes no shape for the distribution of T.

    A censored start might never have met, so it counts against both ε and δ however early it was
    cut off. With n starts and none censored the limit is about 15 / n at 95% confidence.
    """
    times, censored = _flat(times, censored)
    late = np.count_nonzero(censored | (times > transitions // 2))
    if late == times.size:
        return 1.0
    share = special.betaincinv(late + 1, times.size - late, confidence)  # Clopper-Pearson
    return float(min(1.0, 4 * share + share))


def geometric_rate(times: ArrayLike, censored: ArrayLike) -> float:
    """Maximum-likelihood chance of meeting in each transition; 0 if no start met."""
    meetings, trials = _meetings_and_trials(times, censored)
    return meetings / trials if meetings else 0.0


def tail_is_too_long(times: ArrayLike, censored: ArrayLike) -> bool:
    """Whether the slowest starts are far too slow for the geometric distribution fitted to all.

    One start stuck in another mode barely moves the fit to many quick ones, which would then
    give next to no probability to what has just been seen.
    """
    times, censored = _flat(times, censored)
    if censored.all():
        return False
    survived = np.sort(np.maximum(times - ~censored, 0))[::-1]
    chance_each = (1 - geometric_rate(times, censored)) ** survived
    # The chance that j starts last as long as the jth slowest did. Only the tail is tested: real
    # chains need a while to draw close, so the quickest starts are never geometric.
    ranks = np.arange(max(1, times.size // 4, int(censored.sum())))
    chances = special.bdtrc(ranks, times.size, chance_each[ranks])
    return bool(min(chances.min() * ranks.size, _lull(times, censored)) < _FIT_REJECTION_LEVEL)


def _lull(times: np.ndarray, censored: np.ndarray) -> float:
    """The chance of so long a wait after the last meeting, whatever the rate.

    At a constant rate the meetings fall uniformly over the total time spent waiting.
    """
    meetings, trials = _meetings_and_trials(times, censored)
    wait = np.maximum(times[censored] - times[~censored].max(), 0).sum()
    return float((1 - wait / trials) ** meetings)


def _meetings_and_trials(times: ArrayLike, censored: ArrayLike) -> tuple[int, int]:
    times, censored = _flat(times, censored)
    # A discrete start can land on the chain at time 0; charging it one trial errs on the safe side.
    return int(np.count_nonzero(~censored)), int(np.maximum(times, ~censored).sum())


def _flat(times: ArrayLike, censored: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    return np.ravel(times).astype(np.int64), np.ravel(censored).astype(bool)
