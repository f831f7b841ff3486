"""Langevin updates as one leapfrog step, with a momentum that may persist (§4.3).

Mixing the momentum with fresh noise leaves its normal distribution invariant. The leapfrog step,
accepted on the change in energy and otherwise followed by a reversal, leaves the joint one so.
"""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.chain import (
    Chain,
    acceptance,
    adapted,
    density_and_gradient,
    move_to_proposal,
    update_gradient,
)
from pymc_circular.chains.engine.metric import Metric, displace, kick
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import CHOICES, fill_normal, uniforms
from pymc_circular.chains.engine.vectors import copy, dot
from pymc_circular.chains.kernels.hmc import DIVERGENT_ENERGY
from pymc_circular.native import Floats, Ints, as_matrix, compiled, unpack

_NOISE = 1


class Langevin(NamedTuple):
    metric: Metric
    scale: Floats  # the step size
    slots: Ints  # where the state keeps each coordinate's momentum; -1 if it keeps none
    persistence: float = 0.0
    corrected: bool = True
    target_accept: float = 0.0
    force_cap: float = math.inf

    def scratch_size(self) -> int:
        return 3 * len(self.slots)


class Refresh(NamedTuple):
    """Replace momenta by fresh draws, which are the same in every coupled chain."""

    slots: Ints

    def scratch_size(self) -> int:
        return len(self.slots)


@compiled
def _half_kick(update: Langevin, gradient: Floats, momentum: Floats, force: Floats) -> None:
    kick(update.metric, gradient, momentum, force, update.scale[0] / 2, update.force_cap)


@implements(Langevin)
def _apply(settings: int, chain_address: int) -> None:
    update, chain = unpack(settings, Langevin), unpack(chain_address, Chain)
    work = as_matrix(chain.scratch, 3, len(update.slots))
    first, momentum, z = work[0], work[1], work[2]
    update_gradient(chain)
    fill_normal(chain.status, _NOISE, first)
    if update.persistence > 0:
        fresh = math.sqrt(1 - update.persistence**2)
        for i in range(len(first)):
            first[i] = update.persistence * chain.state[update.slots[i]] + fresh * first[i]
    energy = dot(first, first) / 2 - chain.status.lp

    copy(momentum, first)
    _half_kick(update, chain.gradient, momentum, z)
    for i in range(len(z)):
        z[i] = update.scale[0] * momentum[i]
    copy(chain.proposal, chain.state)
    displace(update.metric, chain.proposal, z)
    lp = density_and_gradient(chain)
    _half_kick(update, chain.proposal_gradient, momentum, z)

    error = dot(momentum, momentum) / 2 - lp - energy
    corrected = acceptance(-error)
    probability = corrected if update.corrected or lp == -math.inf else 1.0
    accepted = uniforms(chain.status, CHOICES, 0)[0] < probability
    if accepted:
        move_to_proposal(chain, lp)
        chain.status.gradient_is_current = True
    for i in range(len(first)):
        if update.slots[i] >= 0:
            chain.state[update.slots[i]] = momentum[i] if accepted else -first[i]

    tally = chain.tally
    tally.energy = tally.energy if tally.trajectories else energy
    tally.trajectories += 1
    tally.trajectories_accepted += probability
    tally.n_steps += 1
    tally.step_size += update.scale[0]
    tally.divergences += DIVERGENT_ENERGY < error < math.inf
    update.scale[0] = adapted(chain, update.scale[0], corrected, update.target_accept)


@implements(Refresh)
def _refresh(settings: int, chain_address: int) -> None:
    slots, chain = unpack(settings, Refresh).slots, unpack(chain_address, Chain)
    noise = chain.scratch[: len(slots)]
    fill_normal(chain.status, _NOISE, noise)
    for i in range(len(slots)):
        chain.state[slots[i]] = noise[i]
