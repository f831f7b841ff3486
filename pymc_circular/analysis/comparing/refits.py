"""One fold: its refit, the score of its held-out observations, and a verdict on both."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_circular.analysis.comparing.bridge import bridge, effective_size, variance_of_mean
from pymc_circular.analysis.comparing.fits import Fit
from pymc_circular.analysis.comparing.folds import Fold
from pymc_circular.analysis.comparing.integral import FEWEST_SHARED, log_integral
from pymc_circular.analysis.comparing.likelihood import Likelihood
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.pipeline import arguments
from pymc_circular.results import verdict
from pymc_circular.results.stored import read_group, read_run

_FEWEST_DRAWS = 20  # that carry an estimate; with fewer it is too low, and so is its error
_LEAST_ESS = 100  # of a fold's log likelihood
USUAL_DRAWS, _MOST_DRAWS, _ENOUGH_DRAWS = 500, 4000, 30
_MOST_RATIOS = 10  # observations of one fold that may each have a run of their own


class Score(NamedTuple):
    elpd: Floats  # of each held-out observation
    draws: Floats  # how many, in effect, carry each
    mcse: float  # of their total
    own_variance: float  # the part of the squared error that is due to the refit's draws
    influence: Matrix | float = 0.0  # of the whole fit's draws, as in `Bridge`


class Row(NamedTuple):
    status: str
    held_out: int
    elpd: float
    mcse: float
    fewest_draws: float
    gradients: int
    verdict: str


class Refits:
    """`options` are those of `sample_circular`, and `variance` is what each fold aims at."""

    def __init__(
        self, fit: Fit, likelihood: Likelihood, variance: float, options: dict[str, Any]
    ) -> None:
        self._fit, self._likelihood = fit, likelihood
        self._variance, self._options = variance, options
        self._gradients = 0

    def scored(self, fold: Fold, whole: Matrix | None, seed: int) -> tuple[Any, Score, Row]:
        """`whole` is the fit's own log likelihood of the observation, if just one is left out."""
        likelihood, spent = self._likelihood, self._gradients
        weights = fold.weights(likelihood.table.size)
        changes: dict[str, Any] = {"draws": USUAL_DRAWS, "random_seed": seed}
        while True:
            result = self._sample(weights, changes)
            posterior = read_group(result, "posterior")
            score = None if whole is None else _bridged(whole, likelihood.at(posterior, fold.test))
            score = score or averaged(likelihood, posterior, fold.test)
            wanted = changes | self._remedy(result, score)
            if wanted == changes or "draws" in self._options:
                break
            changes = wanted
        if 0 < (score.draws < _ENOUGH_DRAWS).sum() <= _MOST_RATIOS and not read_run(result).failed:
            score = self._by_ratios(fold, posterior, score, seed) or score
        return result, score, _row(result, score, self._gradients - spent)

    def _sample(self, weights: Floats, changes: dict[str, Any]) -> Any:
        result = self._fit.refit(self._likelihood.weighted(weights), **changes | self._options)
        self._gradients += int(result["sample_stats"].attrs["gradient_evaluations"])
        return result

    def _remedy(self, result: Any, score: Score) -> dict[str, Any]:
        """Options that may make a doubtful run sound, or a rough score precise."""
        changes = self._fit.remedy(result)
        is_rough = score.draws.min() < _ENOUGH_DRAWS or score.own_variance > self._variance
        if changes or ((is_rough or _low_ess(result)) and not read_run(result).failed):
            changes["draws"] = _MOST_DRAWS
        return changes

    def _by_ratios(self, fold: Fold, posterior: Any, score: Score, seed: int) -> Score | None:
        """For what lies beyond the fold's draws: the evidence with it, over that without it.

        Neither integral needs the two posteriors to overlap. None if one of them is in doubt.
        """
        is_far = score.draws < _ENOUGH_DRAWS
        weights, integrals = fold.weights(self._likelihood.table.size), []
        for number, added in enumerate([fold.test[:0], *fold.test[is_far]]):
            own, own_seed = weights.copy(), arguments.seed_from([seed, number])
            own[added] = 1.0
            result = self._sample(own, {"draws": _MOST_DRAWS // 2, "random_seed": own_seed})
            fit = Fit(result, self._likelihood.weighted(own))
            if fit.stored.run.failed or fit.stored.draws < _LEAST_ESS:
                return None
            integrals.append(log_integral(fit, own_seed))
            if not integrals[-1].shared_draws >= FEWEST_SHARED:
                return None
        without, *others = integrals
        elpd, draws = score.elpd.copy(), score.draws.copy()
        elpd[is_far] = [x.log_ratio - without.log_ratio for x in others]
        draws[is_far] = [min(x.shared_draws, without.shared_draws) for x in others]
        variance = (len(others) * without.mcse) ** 2 + sum(x.mcse**2 for x in others)
        if not is_far.all():
            variance += averaged(self._likelihood, posterior, fold.test[~is_far]).own_variance
        return Score(elpd, draws, math.sqrt(variance), variance)


@np.errstate(all="ignore")
def averaged(likelihood: Likelihood, posterior: Any, test: Ints) -> Score:
    """The mean of each likelihood over the draws, which are gone through twice to save memory."""
    totals = np.full(len(test), -np.inf)
    for block in likelihood.blocks(posterior):
        totals = np.logaddexp(totals, logsumexp(block[:, test], axis=0))
    squares, series = np.zeros(len(test)), []
    for block in likelihood.blocks(posterior):
        shares = np.exp(block[:, test] - totals)
        squares += np.square(shares).sum(axis=0)
        series.append(shares.sum(axis=1))
    influence = np.concatenate(series).reshape(posterior.sizes["chain"], -1)
    variance = variance_of_mean(influence * influence.size)
    elpd = totals - math.log(influence.size)
    return Score(elpd, np.nan_to_num(1 / squares), math.sqrt(variance), variance)


def _bridged(whole: Matrix, terms: np.ndarray) -> Score | None:
    """One observation's predictive density is the ratio of the evidence with it to that without.

    So the draws of the whole fit can help, where the fold's own seldom come near it.
    """
    found = bridge(whole, terms[..., 0])
    if math.isnan(found.log_ratio):
        return None
    elpd, draws = np.array([[found.log_ratio], [found.shared_draws]])
    return Score(elpd, draws, found.mcse, found.second_variance, found.influence)


def _low_ess(result: Any) -> list[str]:
    lp = read_group(result, "sample_stats")["lp"].values
    if (size := effective_size(lp)) < min(_LEAST_ESS, lp.size / 10):
        return [f"the effective sample size of the log density is only {size:.0f}"]
    return []


def _row(result: Any, score: Score, cost: int) -> Row:
    run = read_run(result)
    doubts = [concern.finding for concern in verdict.concerns(run)] + _low_ess(result)
    if (fewest := score.draws.min()) < _FEWEST_DRAWS:
        doubts.append(f"an estimate rests on only {fewest:.0f} draws, and is probably too low")
    status = "failed" if run.failed else "caution" if doubts else "passed"
    outcome = [verdict.outcome(run)] if run.failed or not doubts else []
    text = verdict.as_sentence("; ".join(outcome + doubts))
    return Row(status, len(score.elpd), score.elpd.sum(), score.mcse, fewest, cost, text)
