"""Metropolis-Hastings with a fixed Student-t proposal, which needs no gradient.

The proposal ignores the state, so two chains that both accept it have met.
"""

import math
from typing import NamedTuple

from pymc_circular.engine.chain import (
    Chain,
    acceptance,
    count_proposal,
    current_density,
    density,
    move_to_proposal,
)
from pymc_circular.engine.metric import Metric, place, whiten
from pymc_circular.engine.schedule import implements
from pymc_circular.engine.stream import CHOICES, fill_normal, uniforms
from pymc_circular.engine.vectors import copy, dot
from pymc_circular.native import Floats, compiled, unpack

_DEGREES = 6  # a chi-square with 6 degrees of freedom takes three uniforms
_NOISE = 1


class Independence(NamedTuple):
    metric: Metric

    @property
    def joins_chains(self) -> bool:
        return True

    def scratch_size(self) -> int:
        return len(self.metric.coordinates)


@compiled
def _log_proposal(z: Floats) -> float:
    return -(_DEGREES + len(z)) / 2 * math.log1p(dot(z, z) / _DEGREES)


@implements(Independence)
def _apply(settings: int, chain_address: int) -> None:
    metric, chain = unpack(settings, Independence).metric, unpack(chain_address, Chain)
    z = chain.scratch[: len(metric.coordinates)]
    whiten(metric, chain.state, z)
    before = current_density(chain) - _log_proposal(z)

    accept, u1, u2, u3 = uniforms(chain.status, CHOICES, 0)
    spread = math.sqrt(_DEGREES / (-2 * math.log(u1 * u2 * u3)))
    fill_normal(chain.status, _NOISE, z)
    for i in range(len(z)):
        z[i] *= spread
    log_proposal = _log_proposal(z)
    copy(chain.proposal, chain.state)
    place(metric, chain.proposal, z)

    lp = density(chain, chain.proposal, chain.proposal_gradient)
    probability = acceptance(lp - log_proposal - before)
    if accept < probability:
        move_to_proposal(chain, lp)
    count_proposal(chain, probability)
