"""Apply updates to the state with its latent field in standard coordinates.

The change of coordinates is one to one, so updates that leave the target invariant there do so
here. Chains that they join have the same hyperparameters, and so are mapped back to the same bits.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.engine.chain import Chain, call_field
from pymc_circular.engine.schedule import Update, Updates, implements
from pymc_circular.engine.standardising import TO_MODEL, TO_STANDARD
from pymc_circular.native import call, unpack

_NUMBERS = 2**32  # set aside for the inner updates, so that later ones are numbered alike


class Standardised(NamedTuple):
    """Its transition must have `sites`. The updates get no gradient in the hyperparameters."""

    updates: Updates

    @classmethod
    def of(cls, *updates: Update) -> "Standardised":
        return cls(updates)

    def scratch_size(self) -> int:
        return max(1, *(update.scratch_size() for update in self.updates))


@implements(Standardised)
def _apply(settings: int, chain_address: int) -> None:
    updates, chain = unpack(settings, Standardised).updates, unpack(chain_address, Chain)
    status, last = chain.status, chain.status.update + _NUMBERS
    call_field(chain, np.int64(TO_STANDARD), chain.state, chain.scratch)
    if not math.isnan(chain.scratch[0]):  # nothing leads back to a state without a factor
        status.is_standardised, status.lp_is_current = True, False
        for i in range(len(updates)):
            status.update += 1
            call(updates[i].function, (updates[i].settings, chain_address))
        status.is_standardised = status.lp_is_current = False
        call_field(chain, np.int64(TO_MODEL), chain.state, chain.scratch)
    status.update = last
