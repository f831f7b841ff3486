"""Metropolis-Hastings on the integers, with a proposal that ignores the state.

The distance from the lower bound is drawn uniformly on the log scale, so one jump can cross any
valley, such as that between the zeros of a zero-inflated count and the rest.
"""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.blanket import Blanket, conditional_densities, settle
from pymc_circular.chains.engine.chain import Chain, acceptance
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import uniforms
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import as_matrix, compiled, unpack

_PROPOSALS = 1


class IntegerJump(NamedTuple):
    blanket: Blanket
    reach: float  # the number of values above the bound that can be proposed

    def scratch_size(self) -> int:
        return self.blanket.term_count + 3 * self.blanket.largest_group()


@compiled
def _log_proposal(distance: float, reach: float) -> float:
    return math.log(math.log1p(1 / (distance + 1))) if distance < reach else -math.inf


@compiled
def _update_group(jump: IntegerJump, chain: Chain, first: int, stop: int) -> None:
    blanket = jump.blanket
    work = as_matrix(chain.scratch[blanket.term_count :], 3, stop - first)
    before, after, accept = work[0], work[1], work[2]
    conditional_densities(blanket, chain, first, before)
    for k in range(stop - first):
        i, lower = blanket.coordinates[first + k], blanket.lower[first + k]
        u, accept[k], _, _ = uniforms(chain.status, _PROPOSALS, first + k)
        distance = math.floor((jump.reach + 1) ** u) - 1.0
        if lower + distance <= blanket.upper[first + k]:
            chain.proposal[i] = lower + distance
        before[k] += _log_proposal(distance, jump.reach)
        before[k] -= _log_proposal(chain.state[i] - lower, jump.reach)
    conditional_densities(blanket, chain, first, after)
    for k in range(stop - first):
        i, moves = blanket.coordinates[first + k], accept[k] < acceptance(after[k] - before[k])
        settle(chain, i, chain.proposal[i] if moves else chain.state[i])


@implements(IntegerJump)
def _apply(settings: int, chain_address: int) -> None:
    jump, chain = unpack(settings, IntegerJump), unpack(chain_address, Chain)
    starts = jump.blanket.group_starts
    copy(chain.proposal, chain.state)
    for group in range(len(starts) - 1):
        _update_group(jump, chain, starts[group], starts[group + 1])
