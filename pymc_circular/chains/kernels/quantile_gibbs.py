"""Gibbs sampling of a continuous variable whose conditional quantile function is known (§4.4)."""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.chain import Chain, call_model
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import fill_uniform
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Ints, unpack

_QUANTILES = 1


class QuantileGibbs(NamedTuple):
    function: int  # maps the position, with the elements' uniforms after it, to their new values
    coordinates: Ints
    position_size: int
    in_turn: bool  # the elements' conditionals depend on each other

    def scratch_size(self) -> int:
        return self.position_size + 2 * len(self.coordinates)


@implements(QuantileGibbs)
def _apply(settings: int, chain_address: int) -> None:
    gibbs, chain = unpack(settings, QuantileGibbs), unpack(chain_address, Chain)
    size, count = gibbs.position_size, len(gibbs.coordinates)
    argument, drawn = chain.scratch[: size + count], chain.scratch[size + count : size + 2 * count]
    copy(argument[:size], chain.state)
    fill_uniform(chain.status, _QUANTILES, argument[size:])
    for k in range(count):
        if (k == 0 or gibbs.in_turn) and not chain.signals.stop:
            call_model(chain, gibbs.function, argument, drawn)
        # A quantile can round to the edge of the support, which has no unconstrained value.
        if math.isfinite(drawn[k]):
            argument[gibbs.coordinates[k]] = chain.state[gibbs.coordinates[k]] = drawn[k]
    chain.status.lp_is_current = False
