"""Leave each observation out by reweighting the fit's draws, and say which need a refit instead."""

from collections.abc import Iterator

import numpy as np

from pymc_circular.analysis.comparing import pareto
from pymc_circular.analysis.comparing.bounds import bounding_observations
from pymc_circular.analysis.comparing.fits import Fit
from pymc_circular.analysis.comparing.latents import Latents
from pymc_circular.analysis.comparing.likelihood import Likelihood
from pymc_circular.analysis.comparing.terms import Terms
from pymc_circular.analysis.comparing.variants import in_blocks, thinned
from pymc_circular.graph.density.cost import evaluation_work
from pymc_circular.graph.density.reuse import replaceable_data
from pymc_circular.native import Floats, Ints, Matrix

_ENTRIES, _FEWEST_DRAWS = 5e7, 1000  # beyond that many terms in all, the draws are thinned
_ENTRIES_PER_PASS = 2**23  # of the (observation, draw) table that are held at once
_SAFE_K, _FINITE_VARIANCE_K = 0.3, 0.5
_INFLUENTIAL = 0.2  # the variance of normal log weights whose true k is over 0.6
_MOST_BIAS = 0.1  # nats in all, from the weights beyond the largest that was drawn
# Seconds, as guessed from the graph, since a timing would make the result depend on the machine.
_SPARE_SECONDS, _REFIT_SECONDS, _COMPILING_SECONDS = 4.0, 0.04, 0.25
_REFIT_SHARE = 1 / 3  # of the fit's gradients


class LeaveOneOut:
    """`elpd`, `k` and `influence` are for the observations that are not to be `refitted`."""

    def __init__(self, fit: Fit, likelihood: Likelihood, rng: np.random.Generator) -> None:
        self._likelihood, size = likelihood, likelihood.table.size
        layout, positions = fit.positions(thinned(fit.stored.posterior, _FEWEST_DRAWS))
        terms = Terms(likelihood, layout, positions[0])
        self._latents = latents = Latents(terms)
        left = np.setdiff1d(np.arange(layout.size), latents.elements)
        must = latents.has_others | bounding_observations(terms, positions, left, rng)

        draws = max(_ENTRIES / size / (1 + latents.evaluations), _FEWEST_DRAWS)
        self.posterior = thinned(fit.stored.posterior, draws)
        self.draws = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        self._integrated = np.empty((0, self.draws))
        if len(latents.observations):
            self._integrated = latents.integrated(fit.positions(self.posterior)[1])
        self.largest_k = pareto.largest_k(self.draws)

        parts, influence = [], np.zeros(self.draws)
        for block in self._smoothed(np.arange(size)):
            parts.append(block[:-1])
            influence += np.nansum(block.influence, axis=0)
        self.elpd, self.k, spread, top_share = np.hstack(parts)
        must |= _unreliable(self.k, self.largest_k, spread, top_share)
        is_plain = ~np.isin(np.arange(size), latents.observations)
        spare = _affordable_refits(fit, likelihood, terms) - must.sum()
        self.refitted = np.flatnonzero(must | _preferred(self.k, is_plain & ~must, spare))
        for block in self._smoothed(self.refitted):
            influence -= np.nansum(block.influence, axis=0)
        self.influence = influence.reshape(self.posterior.sizes["chain"], -1)
        self.k[self.refitted] = 0.0

    def _passes(self, observations: Ints) -> Iterator[tuple[Ints, np.ndarray]]:
        step = max(_ENTRIES_PER_PASS // self.draws, 1)
        for first in range(0, len(observations), step):
            some = observations[first : first + step]
            yield some, self._likelihood.at(self.posterior, some)

    def _smoothed(self, observations: Ints) -> Iterator[pareto.Smoothed]:
        known = self._latents.observations
        for some, found in self._passes(observations):
            terms = np.ascontiguousarray(found.reshape(self.draws, -1).T)
            is_known = np.isin(some, known)
            terms[is_known] = self._integrated[known.searchsorted(some[is_known])]
            yield from map(pareto.smoothed, in_blocks(terms, self.draws))

    def terms_of_refitted(self) -> Iterator[Matrix]:
        """The log likelihood of each in turn, as (chain, draw)."""
        for _, found in self._passes(self.refitted):
            yield from np.moveaxis(found, 2, 0)


@np.errstate(all="ignore")
def _unreliable(k: Floats, largest_k: float, spread: Floats, top_share: Floats) -> np.ndarray:
    found, is_heavy = k > largest_k, k > _FINITE_VARIANCE_K
    # Among alike observations, those whose k came out low are those whose tail was missed.
    for is_alike in (np.ones(len(k), dtype=bool), spread > _INFLUENTIAL):
        if 2 * is_heavy[is_alike].sum() > is_alike.sum():
            found |= is_alike
    # Each heavy tail leaves a score a little too high, and these errors do not cancel.
    bias = np.where(is_heavy & ~found, top_share * k / (1 - k), 0.0)
    order = bias.argsort()
    found[order[bias[order].cumsum() > _MOST_BIAS]] = True
    return found


def _affordable_refits(fit: Fit, likelihood: Likelihood, terms: Terms) -> int:
    work = evaluation_work([term for _, term in terms.graph.terms], terms.graph.inputs)
    gradients = _REFIT_SHARE * fit.stored.stats.attrs["gradient_evaluations"]
    seconds = _REFIT_SECONDS + 1e-9 * work * gradients
    weighted = likelihood.weighted(np.ones(likelihood.shape))
    if not replaceable_data(weighted) or fit.stored.arguments.get("backend") == "numba":
        seconds += _COMPILING_SECONDS
    return int(_SPARE_SECONDS / seconds)


def _preferred(k: Floats, is_open: np.ndarray, spare: int) -> np.ndarray:
    """All that are open if there are refits to spare, or else those with the highest k."""
    if is_open.sum() <= spare:
        return is_open
    ranks = np.where(is_open, -k, np.inf).argsort().argsort()
    return is_open & (k > _SAFE_K) & (ranks < spare)
