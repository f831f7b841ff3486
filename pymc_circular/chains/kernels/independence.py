"""Metropolis-Hastings with a fixed, heavy-tailed proposal, which needs no gradient.

The proposal ignores the state, so two chains that both accept it have met. A chain is held wherever
the target outweighs the proposal, so Cauchy tails are mixed in, both joint and for each coordinate.
"""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.chain import (
    Chain,
    acceptance,
    count_proposal,
    current_density,
    density,
    move_to_proposal,
)
from pymc_circular.chains.engine.metric import Metric, place, whiten
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import CHOICES, fill_normal, fill_uniform, normal, uniforms
from pymc_circular.chains.engine.vectors import copy, dot
from pymc_circular.native import Floats, compiled, unpack

_DEGREES = 6  # of the bulk's Student-t; a chi-square with 6 degrees of freedom takes three uniforms
_CAUCHY_SHARE = 0.2  # of each kind
_NOISE = 1


class Independence(NamedTuple):
    metric: Metric

    @property
    def joins_chains(self) -> bool:
        return True

    def scratch_size(self) -> int:
        return len(self.metric.coordinates)


@compiled
def _log_student(degrees: float, size: int, squares: float) -> float:
    constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
    constant -= size / 2 * math.log(degrees * math.pi)
    return constant - (degrees + size) / 2 * math.log1p(squares / degrees)


@compiled
def _log_proposal(z: Floats) -> float:
    squares, each = dot(z, z), 0.0
    for i in range(len(z)):
        each -= math.log(math.pi * (1 + z[i] ** 2))
    bulk, joint = _log_student(float(_DEGREES), len(z), squares), _log_student(1.0, len(z), squares)
    top = max(bulk, max(joint, each))
    tails = _CAUCHY_SHARE * (math.exp(joint - top) + math.exp(each - top))
    return top + math.log((1 - 2 * _CAUCHY_SHARE) * math.exp(bulk - top) + tails)


@compiled
def _draw(chain: Chain, kind: float, z: Floats) -> None:
    if kind < _CAUCHY_SHARE:
        fill_uniform(chain.status, _NOISE, z)
        for i in range(len(z)):
            z[i] = math.tan(math.pi * (z[i] - 0.5))
        return
    u1, u2, u3, _ = uniforms(chain.status, CHOICES, 1)
    if kind < 2 * _CAUCHY_SHARE:
        spread = 1 / abs(normal(u1, u2))
    else:
        spread = math.sqrt(_DEGREES / (-2 * math.log(u1 * u2 * u3)))
    fill_normal(chain.status, _NOISE, z)
    for i in range(len(z)):
        z[i] *= spread


@implements(Independence)
def _apply(settings: int, chain_address: int) -> None:
    metric, chain = unpack(settings, Independence).metric, unpack(chain_address, Chain)
    z = chain.scratch[: len(metric.coordinates)]
    whiten(metric, chain.state, z)
    before = current_density(chain) - _log_proposal(z)

    accept, kind, _, _ = uniforms(chain.status, CHOICES, 0)
    _draw(chain, kind, z)
    log_proposal = _log_proposal(z)
    copy(chain.proposal, chain.state)
    place(metric, chain.proposal, z)

    lp = density(chain, chain.proposal, chain.proposal_gradient)
    probability = acceptance(lp - log_proposal - before)
    if accept < probability:
        move_to_proposal(chain, lp)
    count_proposal(chain, probability)
