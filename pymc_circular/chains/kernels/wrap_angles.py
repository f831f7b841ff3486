"""Bring angles back to one turn, so that chains a whole turn apart are the same chain.

The density repeats every turn. An update that treats every turn alike, as a random walk or a
trajectory does, is thus an update on the circle, and choosing one turn to stand for it changes
nothing. A proposal that ignores the state does not treat them alike, and must not move an angle.
"""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.chain import Chain
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.native import Floats, Ints, unpack

TURN = 2 * math.pi


class WrapAngles(NamedTuple):
    coordinates: Ints
    centre: Floats  # of the turn that is kept; chains seldom straddle its ends if the mass is here

    @classmethod
    def around(cls, metric: Metric, angles: Ints) -> "WrapAngles":
        return cls(angles, metric.centre[metric.coordinates.searchsorted(angles)])

    def scratch_size(self) -> int:
        return 0


@implements(WrapAngles)
def _apply(settings: int, chain_address: int) -> None:
    wrap, chain = unpack(settings, WrapAngles), unpack(chain_address, Chain)
    for k in range(len(wrap.coordinates)):
        i = wrap.coordinates[k]
        turns = math.floor((chain.state[i] - wrap.centre[k]) / TURN + 0.5)
        if turns:
            chain.state[i] -= turns * TURN
            chain.status.lp_is_current = False
