"""Gibbs sampling of two-valued elements from the whole density, not from their own terms alone.

Under a map in which such an element is a parent, its children move with it, so an indicator
and the effect that it switches on change together. The sweep goes either way, and so is reversible.
"""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.chain import Chain, current_density, density, move_to_proposal
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import CHOICES, uniforms
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Floats, Ints, unpack

_QUANTILES = 1


class IndicatorGibbs(NamedTuple):
    coordinates: Ints
    lower: Floats  # the lesser of each one's two values

    def scratch_size(self) -> int:
        return 0


@implements(IndicatorGibbs)
def _apply(settings: int, chain_address: int) -> None:
    gibbs, chain = unpack(settings, IndicatorGibbs), unpack(chain_address, Chain)
    count, is_backwards = len(gibbs.coordinates), uniforms(chain.status, CHOICES, 0)[0] < 0.5
    for step in range(count):
        k = count - 1 - step if is_backwards else step
        i, here = gibbs.coordinates[k], current_density(chain)
        is_lower = chain.state[i] == gibbs.lower[k]
        copy(chain.proposal, chain.state)
        chain.proposal[i] = gibbs.lower[k] + is_lower
        lp = density(chain, chain.proposal, chain.proposal_gradient)
        chance_of_lower = 1 / (1 + math.exp(lp - here if is_lower else here - lp))
        wants_lower = uniforms(chain.status, _QUANTILES, k)[0] < chance_of_lower
        if lp > -math.inf and wants_lower != is_lower:
            move_to_proposal(chain, lp)
