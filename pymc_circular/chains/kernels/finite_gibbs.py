"""Gibbs sampling of elements with a few possible values, by inverting the exact CDF (§4.4)."""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.blanket import Blanket, conditional_densities, settle
from pymc_circular.chains.engine.chain import Chain
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import fill_uniform
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Matrix, as_matrix, compiled, unpack


class FiniteGibbs(NamedTuple):
    blanket: Blanket
    flat: bool = False  # choose evenly among the possible values: for dispersing starts only

    def scratch_size(self) -> int:
        values = int((self.blanket.upper - self.blanket.lower).max()) + 1
        return self.blanket.term_count + (values + 1) * self.blanket.largest_group()


@compiled
def _invert(table: Matrix, column: int, count: int, u: float, flat: bool) -> int:
    """The row at which a column of log weights reaches its `u` quantile; -1 if all are zero."""
    top = -math.inf
    for row in range(count):
        top = max(top, table[row, column])
    if top == -math.inf:
        return -1
    total = 0.0
    for row in range(count):
        log_weight = table[row, column] - top
        whole = log_weight == 0 or (flat and log_weight > -math.inf)
        total += 1.0 if whole else math.exp(log_weight)
        table[row, column] = total
    for row in range(count):
        if table[row, column] >= u * total:
            return row
    return -1


@compiled
def _update_group(gibbs: FiniteGibbs, chain: Chain, first: int, stop: int) -> None:
    blanket, size = gibbs.blanket, stop - first
    coordinates = blanket.coordinates[first:stop]
    lower, upper = blanket.lower[first:stop], blanket.upper[first:stop]
    values = 1
    for k in range(size):
        values = max(values, int(upper[k] - lower[k]) + 1)
    table = as_matrix(chain.scratch[blanket.term_count :], values + 1, size)
    for row in range(values):
        for k in range(size):
            chain.proposal[coordinates[k]] = min(lower[k] + row, upper[k])
        conditional_densities(blanket, chain, first, table[row])
    u = table[values]
    fill_uniform(chain.status, 1 + first, u)
    for k in range(size):
        row = _invert(table, k, int(upper[k] - lower[k]) + 1, u[k], gibbs.flat)
        settle(chain, coordinates[k], lower[k] + row if row >= 0 else chain.state[coordinates[k]])


@implements(FiniteGibbs)
def _apply(settings: int, chain_address: int) -> None:
    gibbs, chain = unpack(settings, FiniteGibbs), unpack(chain_address, Chain)
    starts = gibbs.blanket.group_starts
    copy(chain.proposal, chain.state)
    for group in range(len(starts) - 1):
        _update_group(gibbs, chain, starts[group], starts[group + 1])
