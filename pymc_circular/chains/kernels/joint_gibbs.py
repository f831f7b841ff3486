"""Gibbs sampling of whole discrete variables at once, from their exact joint conditional.

It serves a model that has nothing else, where summing out would leave no state at all.
"""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.chain import Chain, call_model
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Ints, unpack


class JointGibbs(NamedTuple):
    function: int  # from the `given` coordinates to a position, and the log probability of its draw
    given: Ints

    def scratch_size(self) -> int:
        return len(self.given)


@implements(JointGibbs)
def _apply(settings: int, chain_address: int) -> None:
    gibbs, chain = unpack(settings, JointGibbs), unpack(chain_address, Chain)
    drawn, size = chain.proposal_gradient, len(chain.proposal)
    for k in range(len(gibbs.given)):
        chain.scratch[k] = chain.state[gibbs.given[k]]
    chain.status.evaluations += 1
    call_model(chain, gibbs.function, chain.scratch, drawn)
    if math.isfinite(drawn[size]):
        copy(chain.state[:size], drawn[:size])
        chain.status.lp_is_current = False
