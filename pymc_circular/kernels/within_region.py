"""Apply the update that suits the region in which the state is, in that region's coordinates.

Each update must be reversible. Its move is then a proposal, and a second Metropolis test corrects
for the region's share at both ends, and for any difference between the density of the folded
position, which the update saw, and that of the state (delayed acceptance: Christen and Fox,
"Markov chain Monte Carlo using an approximation", 2005). Within a separate region, under an exact
symmetry, that test always passes.

Chains that an update joins are in the same chart, and so are mapped back to the same bits.
"""

from typing import NamedTuple

import numpy as np

from pymc_circular.engine.atlas import (
    Atlas,
    Chart,
    find_shares,
    is_covered,
    lay_out,
    locate,
    unfold_all,
)
from pymc_circular.engine.chain import Chain, acceptance, current_density
from pymc_circular.engine.placing import attach, convert
from pymc_circular.engine.schedule import Update, Updates, implements
from pymc_circular.engine.stream import CHOICES, uniforms
from pymc_circular.engine.vectors import copy, identical
from pymc_circular.native import call, unpack

_NUMBERS = 2**32  # set aside for the inner updates, so that later ones are numbered alike


class WithinRegion(NamedTuple):
    atlas: Atlas
    updates: Updates  # one for each chart
    inner_scratch: int

    @classmethod
    def of(cls, atlas: Atlas, updates: tuple[Update, ...]) -> "WithinRegion":
        return cls(atlas, updates, max(update.scratch_size() for update in updates))

    def scratch_size(self) -> int:
        return self.inner_scratch + self.atlas.scratch_size()


@implements(WithinRegion)
def _apply(settings: int, chain_address: int) -> None:
    within, chain = unpack(settings, WithinRegion), unpack(chain_address, Chain)
    atlas, status = within.atlas, chain.status
    work, state = (
        lay_out(atlas, chain.scratch[within.inner_scratch :]),
        chain.state[: len(atlas.lower)],
    )
    accept, source, _, _ = uniforms(status, CHOICES, 0)
    region, is_reordered = locate(atlas, chain, work, source)
    chart, last = unpack(atlas.charts[region], Chart), status.update + _NUMBERS
    is_elsewhere, log_ratio = is_reordered or chart.transport[0] != 0, -work.shares[region]
    if not is_covered(atlas, work.folded, work):  # nothing leads back to such a state
        status.update = last
        return
    copy(work.held, state)
    if is_reordered:
        log_ratio -= current_density(chain)
    if is_elsewhere:
        log_jacobian = convert(chart.transport[0], chain, work.folded, np.bool_(False))
        copy(state, work.folded)
        attach(chain, chart.transport)
        status.lp_is_current = False
        if is_reordered:
            log_ratio += current_density(chain) - log_jacobian

    status.update += 1
    call(within.updates[region].function, (within.updates[region].settings, chain_address))
    status.update = last

    has_moved = not identical(state, work.folded)
    if has_moved and is_reordered:
        log_ratio -= current_density(chain)
    status.transport = 0
    if has_moved:
        log_jacobian = convert(chart.transport[0], chain, state, np.bool_(True))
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
