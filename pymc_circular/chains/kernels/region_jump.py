"""Metropolis-Hastings between regions: to the same whitened point in another chart.

The region aimed at does not depend on the state, so coupled chains land in the same one, and keep
their whitened difference. Discrete values are shifted by the difference between the two charts'
usual values, round their range if it is finite. The jump back undoes both.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.atlas import (
    Atlas,
    Chart,
    Work,
    find_shares,
    is_covered,
    lay_out,
    locate,
    standardise,
    unfold_all,
)
from pymc_circular.chains.engine.chain import (
    MAIN_MAP,
    TO_MODEL,
    Chain,
    acceptance,
    convert,
    current_density,
    density,
    move_to_proposal,
)
from pymc_circular.chains.engine.metric import place
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import CHOICES, uniforms
from pymc_circular.chains.engine.symmetry import Symmetry
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import compiled, unpack


class RegionJump(NamedTuple):
    """As the first update of a transition, it also tallies the region that the state was in."""

    numbers_orders: bool = False  # whether each reordering of a chart counts as a region

    def scratch_size(self) -> int:
        return 0


@compiled
def _region_number(jump: RegionJump, atlas: Atlas, work: Work) -> int:
    number, first = 0, 0
    for k in range(len(work.shares)):
        number = k if work.shares[k] > work.shares[number] else number
    for s in range(len(atlas.symmetries) if jump.numbers_orders else 0):
        count = unpack(atlas.symmetries[s], Symmetry).table.shape[1]
        for k in range(count):  # the order's rank, by its Lehmer code
            number *= count - k
            for later in range(k + 1, count):
                number += work.orders[first + later] < work.orders[first + k]
        first += count
    return number


@compiled
def _aim(atlas: Atlas, u: float) -> int:
    for k in range(len(atlas.charts) - 1):
        u -= unpack(atlas.charts[k], Chart).weight
        if u < 0:
            return k
    return len(atlas.charts) - 1


@compiled
def _propose(atlas: Atlas, chain: Chain, source: int, aim: int, work: Work) -> float:
    """Still folded; returns the log Jacobian."""
    here, there = unpack(atlas.charts[source], Chart), unpack(atlas.charts[aim], Chart)
    log_volume = standardise(atlas, source, chain, work.folded, work)
    copy(chain.proposal, work.folded)
    place(there.metric, chain.proposal, work.spare[: len(there.metric.coordinates)])
    for n in range(len(atlas.discrete)):
        i = atlas.discrete[n]
        value = chain.proposal[i] + (there.values[n] - here.values[n])
        count = atlas.upper[i] - atlas.lower[i] + 1
        if count < math.inf:
            value -= count * math.floor((value - atlas.lower[i]) / count)
        chain.proposal[i] = value
    log_jacobian = convert(chain, MAIN_MAP + aim, np.int64(TO_MODEL), chain.proposal)
    return there.log_volume + log_jacobian - log_volume


@implements(RegionJump)
def _apply(settings: int, chain_address: int) -> None:
    jump, chain = unpack(settings, RegionJump), unpack(chain_address, Chain)
    atlas = unpack(chain.status.atlas, Atlas)
    work = lay_out(atlas, chain.scratch)
    accept, source, aim, _ = uniforms(chain.status, CHOICES, 0)
    j, k = locate(atlas, chain, work, source)[0], _aim(atlas, aim)
    if not chain.tally.region:
        chain.tally.region = 1 + _region_number(jump, atlas, work)
    if j == k or not is_covered(atlas, work.folded, work):
        return
    here, there = unpack(atlas.charts[j], Chart), unpack(atlas.charts[k], Chart)
    log_ratio = math.log(here.weight / there.weight) - work.shares[j] - current_density(chain)
    log_jacobian = _propose(atlas, chain, j, k, work)
    if not (math.isfinite(log_jacobian) and is_covered(atlas, chain.proposal, work)):
        return
    find_shares(atlas, chain, chain.proposal, work)
    unfold_all(atlas, chain.proposal, work)
    lp = density(chain, chain.proposal, chain.proposal_gradient)
    if accept < acceptance(lp + log_ratio + log_jacobian + work.shares[k]):
        move_to_proposal(chain, lp)
