"""Random-walk Metropolis, coupled by a shared offset (§4.2) or a shared random grid (§3).

Both proposals are symmetric, so accepting with the ratio of densities leaves the target invariant.
"""

from typing import NamedTuple

from pymc_circular.chains.engine.chain import (
    Chain,
    acceptance,
    adapted,
    count_proposal,
    current_density,
    density,
    move_to_proposal,
)
from pymc_circular.chains.engine.grid import nearest_grid_point, snap
from pymc_circular.chains.engine.metric import Metric, displace, place, whiten
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import CHOICES, fill_normal, normal, uniforms
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Floats, compiled, unpack

JOINT, SWEEP, RANDOM = range(3)
_OFFSETS = 1


class RandomWalk(NamedTuple):
    metric: Metric  # single-component modes use only its coordinates
    scale: Floats  # half a cell, or a standard deviation; one for each coordinate unless joint
    on_grid: bool
    mode: int = JOINT
    target_accept: float = 0.0

    @property
    def joins_chains(self) -> bool:
        return self.on_grid

    def scratch_size(self) -> int:
        return len(self.metric.coordinates)


@compiled
def _decide(walk: RandomWalk, chain: Chain, which: int, u: float) -> None:
    before = current_density(chain)
    lp = density(chain, chain.proposal, chain.proposal_gradient)
    probability = acceptance(lp - before)
    if u < probability:
        move_to_proposal(chain, lp)
    count_proposal(chain, probability)
    walk.scale[which] = adapted(chain, walk.scale[which], probability, walk.target_accept)


@compiled
def _update_all(walk: RandomWalk, chain: Chain) -> None:
    z = chain.scratch[: len(walk.metric.coordinates)]
    copy(chain.proposal, chain.state)
    if walk.on_grid:
        whiten(walk.metric, chain.state, z)
        snap(chain.status, _OFFSETS, z, walk.scale[0])
        place(walk.metric, chain.proposal, z)
    else:
        fill_normal(chain.status, _OFFSETS, z)
        for i in range(len(z)):
            z[i] *= walk.scale[0]
        displace(walk.metric, chain.proposal, z)
    _decide(walk, chain, 0, uniforms(chain.status, CHOICES, 0)[0])


@compiled
def _update_one(walk: RandomWalk, chain: Chain, which: int) -> None:
    accept, u, v, _ = uniforms(chain.status, _OFFSETS, which)
    i = walk.metric.coordinates[which]
    copy(chain.proposal, chain.state)
    if walk.on_grid:
        chain.proposal[i] = nearest_grid_point(chain.state[i], walk.scale[which], u)
    else:
        chain.proposal[i] += walk.scale[which] * normal(u, v)
    _decide(walk, chain, which, accept)


@implements(RandomWalk)
def _apply(settings: int, chain_address: int) -> None:
    walk, chain = unpack(settings, RandomWalk), unpack(chain_address, Chain)
    size = len(walk.metric.coordinates)
    if walk.mode == JOINT:
        _update_all(walk, chain)
    elif walk.mode == SWEEP:
        for which in range(size):
            _update_one(walk, chain, which)
    else:
        _update_one(walk, chain, int(size * uniforms(chain.status, CHOICES, 0)[0]))
