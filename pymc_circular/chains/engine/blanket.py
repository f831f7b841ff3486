"""Conditional densities of many single elements from one evaluation of the model."""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import Chain, call_model
from pymc_circular.native import Floats, Ints, compiled


class Blanket(NamedTuple):
    """The terms of the log density that involve some elements, and who appears in which.

    Elements are listed group by group. No two elements of a group share a term, so they are
    conditionally independent and can be updated at once; groups are updated in turn.
    """

    function: int  # the model function that returns the terms
    term_count: int
    coordinates: Ints
    group_starts: Ints
    term_starts: Ints  # element e appears in terms[term_starts[e] : term_starts[e + 1]]
    terms: Ints
    lower: Floats  # the support of each element, which no kernel leaves
    upper: Floats

    def largest_group(self) -> int:
        return int(np.diff(self.group_starts).max())

    def without(self, coordinates: Ints) -> "Blanket":
        kept, counts = ~np.isin(self.coordinates, coordinates), np.diff(self.term_starts)
        return self._replace(
            coordinates=self.coordinates[kept],
            group_starts=np.unique(np.append(0, kept.cumsum())[self.group_starts]),
            term_starts=np.append(0, counts[kept].cumsum()),
            terms=self.terms[np.repeat(kept, counts)],
            lower=self.lower[kept],
            upper=self.upper[kept],
        )


@compiled
def _evaluate(blanket: Blanket, chain: Chain, position: Floats) -> bool:
    """Write the terms to the beginning of the scratch space; False if all are undefined."""
    if chain.signals.stop:
        return True
    chain.status.evaluations += 1
    call_model(chain, blanket.function, position, chain.scratch)
    term = 0
    while term < blanket.term_count and math.isnan(chain.scratch[term]):
        term += 1
    return term < blanket.term_count


@compiled
def conditional_densities(blanket: Blanket, chain: Chain, first: int, out: Floats) -> None:
    """Log densities at the proposal, each up to a constant, of the elements from `first` on."""
    # A singular matrix, say, spoils the whole evaluation, but must rule out only its own cause.
    singly = not _evaluate(blanket, chain, chain.proposal) and len(out) > 1
    values, terms, starts = chain.scratch, blanket.terms, blanket.term_starts[first:]
    for k in range(len(out)):
        if singly:
            i = blanket.coordinates[first + k]
            here, chain.state[i] = chain.state[i], chain.proposal[i]
            _evaluate(blanket, chain, chain.state)
            chain.state[i] = here
        total = 0.0
        for j in range(starts[k], starts[k + 1]):
            total += values[terms[j]]
        out[k] = total if math.isfinite(total) else -math.inf


@compiled
def settle(chain: Chain, coordinate: int, value: float) -> None:
    """Give an element its new value, in the state and in the proposal that mirrors it."""
    chain.proposal[coordinate] = value
    if chain.state[coordinate] != value:
        chain.state[coordinate] = value
        chain.status.lp_is_current = False
