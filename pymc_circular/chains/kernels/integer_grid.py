"""Random-grid Metropolis on the integers, one element at a time.

A grid of spacing 2h + 1 at a uniform offset makes the nearest grid point uniform on the integers
within h, a symmetric proposal. One outside the support is rejected without being evaluated.
"""

from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.blanket import Blanket, conditional_densities, settle
from pymc_circular.chains.engine.chain import Chain, acceptance, adapted, count_proposal
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import uniforms
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Floats, Matrix, as_matrix, compiled, unpack

_OFFSETS = 1
# A leap multiplies h by a factor that is uniform on the log scale between these.
_LEAST_LEAP, _GREATEST_LEAP = 0.25, 64.0


class IntegerGrid(NamedTuple):
    blanket: Blanket
    scale: Floats  # h for each element, before rounding
    target_accept: float = 0.0
    repeats: int = 1  # proposals in a row for each element
    leap_share: float = 0.0  # of proposals at a random scale, to cross gaps and long tails

    def scratch_size(self) -> int:
        return self.blanket.term_count + 5 * self.blanket.largest_group()


@compiled
def _propose(grid: IntegerGrid, chain: Chain, first: int, repeat: int, work: Matrix) -> None:
    """One Metropolis update of a group, whose current log densities are in the first row."""
    blanket = grid.blanket
    before, after, proposed, accept, leap = work[0], work[1], work[2], work[3], work[4]
    for k in range(len(before)):
        element, i = first + k, blanket.coordinates[first + k]
        u, accept[k], leap[k], size = uniforms(chain.status, _OFFSETS + repeat, element)
        reach = grid.scale[element]
        if leap[k] < grid.leap_share:
            reach *= _LEAST_LEAP * (_GREATEST_LEAP / _LEAST_LEAP) ** size
        spacing = 2 * max(1.0, np.rint(reach)) + 1
        offset = np.floor(u * spacing)
        # Adding zero turns -0.0, whose bits differ, into 0.0.
        proposed[k] = offset + spacing * np.rint((chain.state[i] - offset) / spacing) + 0.0
        if blanket.lower[element] <= proposed[k] <= blanket.upper[element]:
            chain.proposal[i] = proposed[k]
    conditional_densities(blanket, chain, first, after)
    for k in range(len(before)):
        element, i = first + k, blanket.coordinates[first + k]
        value = chain.state[i]
        probability = acceptance(after[k] - before[k]) if chain.proposal[i] == proposed[k] else 0.0
        if accept[k] < probability:
            value, before[k] = proposed[k], after[k]
        settle(chain, i, value)
        count_proposal(chain, probability)
        if grid.target_accept and chain.status.adaptation_rate and leap[k] >= grid.leap_share:
            scale = adapted(chain, grid.scale[element], probability, grid.target_accept)
            grid.scale[element] = max(scale, 1.0)


@implements(IntegerGrid)
def _apply(settings: int, chain_address: int) -> None:
    grid, chain = unpack(settings, IntegerGrid), unpack(chain_address, Chain)
    starts, space = grid.blanket.group_starts, chain.scratch[grid.blanket.term_count :]
    copy(chain.proposal, chain.state)
    for group in range(len(starts) - 1):
        work = as_matrix(space, 5, starts[group + 1] - starts[group])
        conditional_densities(grid.blanket, chain, starts[group], work[0])
        for repeat in range(grid.repeats):
            _propose(grid, chain, starts[group], repeat, work)
