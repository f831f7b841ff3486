"""Apply the update that suits the region in which the state is, in that region's coordinates.

Each update must be reversible. Its move is then a proposal, and a second Metropolis test corrects
for the region's share at both ends, and for any difference between the density of the folded
position, which the update saw, and that of the state (delayed acceptance: Christen and Fox,
"Markov chain Monte Carlo using an approximation", 2005). Within a separate region, under an exact
symmetry, that test always passes.

Chains that an update joins are in the same chart, and so are mapped back to the same bits.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.atlas import (
    Atlas,
    find_shares,
    is_covered,
    lay_out,
    locate,
    unfold_all,
)
from pymc_circular.chains.engine.chain import (
    MAIN_MAP,
    NO_MAP,
    TO_MODEL,
    TO_STATE,
    Chain,
    acceptance,
    convert,
    current_density,
)
from pymc_circular.chains.engine.schedule import INNER_NUMBERS, Updates, implements
from pymc_circular.chains.engine.stream import CHOICES, uniforms
from pymc_circular.chains.engine.vectors import copy, identical
from pymc_circular.native import call, unpack


class WithinRegion(NamedTuple):
    updates: Updates  # one for each chart

    def scratch_size(self) -> int:
        return max(update.scratch_size() for update in self.updates)


@implements(WithinRegion)
def _apply(settings: int, chain_address: int) -> None:
    within, chain = unpack(settings, WithinRegion), unpack(chain_address, Chain)
    atlas, status = unpack(chain.status.atlas, Atlas), chain.status
    work, state = lay_out(atlas, chain.scratch), chain.state[: len(atlas.lower)]
    accept, source, _, _ = uniforms(status, CHOICES, 0)
    region, is_reordered = locate(atlas, chain, work, source)
    own_map = MAIN_MAP + region if chain.maps[MAIN_MAP + region].address else NO_MAP
    is_elsewhere, last = is_reordered or own_map != NO_MAP, status.update + INNER_NUMBERS
    log_jacobian, log_ratio = math.nan, -work.shares[region]
    if is_covered(atlas, work.folded, work):
        log_jacobian = convert(chain, own_map, np.int64(TO_STATE), work.folded)
    if math.isnan(log_jacobian):  # nothing leads back to such a state
        status.update = last
        return
    copy(work.held, state)
    if is_reordered:
        log_ratio -= current_density(chain)
    if is_elsewhere:
        copy(state, work.folded)
        status.map, status.lp_is_current = own_map, False
        if is_reordered:
            log_ratio += current_density(chain) - log_jacobian

    status.update += 1
    call(within.updates[region].function, (within.updates[region].settings, chain_address))
    status.update = last

    has_moved = not identical(state, work.folded)
    if has_moved and is_reordered:
        log_ratio -= current_density(chain)
    status.map = NO_MAP
    if has_moved:
        log_jacobian = convert(chain, own_map, np.int64(TO_MODEL), state)
        has_moved = is_covered(atlas, state, work)
        if has_moved:
            find_shares(atlas, chain, state, work)
            log_ratio += work.shares[region]
            unfold_all(atlas, state, work)
            status.lp_is_current = status.lp_is_current and not is_elsewhere
            if is_reordered:
                log_ratio += log_jacobian + current_density(chain)
            if accept < acceptance(log_ratio):
                return
        status.lp_is_current = False
    status.lp_is_current = status.lp_is_current and not is_elsewhere
    copy(state, work.held)
