"""Apply updates in the coordinates of a map in which the state may not stay.

The change of coordinates is one to one, so updates that leave the target invariant there do so
here. Chains that they join are mapped back to the same bits.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import MAIN_MAP, NO_MAP, TO_MODEL, TO_STATE, Chain, convert
from pymc_circular.chains.engine.schedule import INNER_NUMBERS, Updates, implements
from pymc_circular.native import call, unpack


class WithinMap(NamedTuple):
    updates: Updates

    def scratch_size(self) -> int:
        return max(update.scratch_size() for update in self.updates)


@implements(WithinMap)
def _apply(settings: int, chain_address: int) -> None:
    updates = unpack(settings, WithinMap).updates
    chain = unpack(chain_address, Chain)
    status = chain.status
    last = chain.status.update + INNER_NUMBERS
    log_jacobian = convert(chain, np.int64(MAIN_MAP), np.int64(TO_STATE), chain.state)
    if not math.isnan(log_jacobian):  # nothing leads back to a state where the map is undefined
        status.map = MAIN_MAP
        status.lp_is_current = False
        for i in range(len(updates)):
            status.update += 1
            call(updates[i].function, (updates[i].settings, chain_address))
        status.map = NO_MAP
        status.lp_is_current = False
        convert(chain, np.int64(MAIN_MAP), np.int64(TO_MODEL), chain.state)
    status.update = last
