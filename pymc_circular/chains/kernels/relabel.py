"""Metropolis-Hastings over the orders of a symmetry's components, at a cost that is not K!.

The order proposed does not depend on the state, so coupled chains arrive at the same one. Under
an exact symmetry every proposal is accepted; under a near one, the densities decide.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import (
    Chain,
    acceptance,
    current_density,
    density,
    move_to_proposal,
)
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import CHOICES, uniforms
from pymc_circular.chains.engine.symmetry import Symmetry, fold, is_in_order, reorder
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Floats, compiled, unpack

_SHUFFLE = 1


class Relabel(NamedTuple):
    symmetry: Symmetry
    size: int  # of the position
    home_share: float = 0.0  # of proposals are the reference's own order; the rest are uniform

    def scratch_size(self) -> int:
        return self.symmetry.components + self.symmetry.work_size(self.size)


@compiled
def _log_proposal(relabel: Relabel, order: Floats) -> float:
    """Relative to that of any order but the reference's."""
    if not (relabel.home_share and is_in_order(order)):
        return 0.0
    odds = math.log(relabel.home_share / (1 - relabel.home_share)) + math.lgamma(len(order) + 1)
    return odds + math.log1p(math.exp(-odds))


@implements(Relabel)
def _apply(settings: int, chain_address: int) -> None:
    relabel, chain = unpack(settings, Relabel), unpack(chain_address, Chain)
    symmetry, count = relabel.symmetry, relabel.symmetry.table.shape[1]
    order, work = chain.scratch[:count], chain.scratch[count:]
    accept, kind, _, _ = uniforms(chain.status, CHOICES, 0)
    copy(chain.proposal, chain.state)
    fold(symmetry, chain.proposal, order, work)
    log_ratio = _log_proposal(relabel, order) - current_density(chain)
    for k in range(count):  # Fisher and Yates
        other = int((k + 1) * uniforms(chain.status, _SHUFFLE, k)[0])
        other = k if kind < relabel.home_share else other
        order[k] = order[other]
        order[other] = k
    reorder(symmetry, chain.proposal, order, np.bool_(True), work)
    lp = density(chain, chain.proposal, chain.proposal_gradient)
    if accept < acceptance(lp + log_ratio - _log_proposal(relabel, order)):
        move_to_proposal(chain, lp)
