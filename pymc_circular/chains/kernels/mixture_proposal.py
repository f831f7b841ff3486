"""Metropolis-Hastings with a fixed mixture of Student-t laws as the proposal.

The proposal ignores the state, so two chains that both accept it are equal in its coordinates.
It holds a chain wherever the target outweighs it, so some proposals are steps of a random walk.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import (
    Chain,
    acceptance,
    count_proposal,
    current_density,
    density,
    move_to_proposal,
)
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import CHOICES, fill_normal, fill_uniform, uniforms
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Floats, Ints, Matrix, compiled, unpack

_NOISE, _DITHER = 1, 2
_WALK_STEP = 0.6  # the last component is a wide one, with heavy tails


class MixtureProposal(NamedTuple):
    coordinates: Ints
    weights: Floats
    centres: Matrix
    factors: Matrix  # the lower Cholesky factor of each component's scale, one under another
    degrees: Ints  # of freedom: 2, 4, 6 or 8, so that one block of uniforms gives the chi-square
    walk_share: float  # its steps have the last component's shape
    # If the coordinates are integers, a row of least values and one of greatest. The state is then
    # spread evenly over its unit cell, and the proposal is rounded.
    bounds: Matrix

    def scratch_size(self) -> int:
        return 2 * len(self.coordinates)


@compiled
def _log_proposal(mixture: MixtureProposal, position: Floats, z: Floats, dither: Floats) -> float:
    size, top, total = len(z), -math.inf, 0.0
    for k in range(len(mixture.weights)):
        degrees, squares, found = float(mixture.degrees[k]), 0.0, math.log(mixture.weights[k])
        for i in range(size):
            row, rest = mixture.factors[k * size + i], position[mixture.coordinates[i]]
            rest += dither[i] - 0.5 if i < len(dither) else 0.0
            for j in range(i):
                rest -= row[j] * z[j]
            z[i] = (rest - mixture.centres[k, i]) / row[i]
            squares, found = squares + z[i] ** 2, found - math.log(row[i])
        found += math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
        found -= size / 2 * math.log(degrees) + (degrees + size) / 2 * math.log1p(squares / degrees)
        higher = max(top, found)
        top, total = higher, total * math.exp(top - higher) + math.exp(found - higher)
    return top + math.log(total)


@compiled
def _add_offset(mixture: MixtureProposal, chain: Chain, k: int, spread: float, z: Floats) -> None:
    """To the proposal, from a component's law about its centre."""
    halves, chi_square, size = uniforms(chain.status, CHOICES, 1), 0.0, len(z)
    for i in range(mixture.degrees[k] // 2):
        chi_square -= 2 * math.log(halves[i])
    spread *= math.sqrt(mixture.degrees[k] / chi_square)
    fill_normal(chain.status, _NOISE, z)
    for i in range(size):
        for j in range(i + 1):
            chain.proposal[mixture.coordinates[i]] += (
                spread * mixture.factors[k * size + i, j] * z[j]
            )


@compiled
def _rounds_within_bounds(mixture: MixtureProposal, proposal: Floats) -> bool:
    for k in range(len(mixture.coordinates) if len(mixture.bounds) else 0):
        proposal[mixture.coordinates[k]] = value = np.rint(proposal[mixture.coordinates[k]]) + 0.0
        if not mixture.bounds[0, k] <= value <= mixture.bounds[1, k]:
            return False
    return True


@implements(MixtureProposal)
def _apply(settings: int, chain_address: int) -> None:
    mixture, chain = unpack(settings, MixtureProposal), unpack(chain_address, Chain)
    before, z = current_density(chain), chain.scratch[: len(mixture.coordinates)]
    accept, choice, kind, _ = uniforms(chain.status, CHOICES, 0)
    copy(chain.proposal, chain.state)
    if kind < mixture.walk_share:
        _add_offset(mixture, chain, len(mixture.weights) - 1, _WALK_STEP / math.sqrt(len(z)), z)
    else:
        k = 0
        while k < len(mixture.weights) - 1 and choice > mixture.weights[k]:
            k, choice = k + 1, choice - mixture.weights[k]
        for i in range(len(z)):
            chain.proposal[mixture.coordinates[i]] = mixture.centres[k, i]
        _add_offset(mixture, chain, k, 1.0, z)
        dither = chain.scratch[len(z) : len(z) * (2 if len(mixture.bounds) else 1)]
        fill_uniform(chain.status, _DITHER, dither)
        before += _log_proposal(mixture, chain.proposal, z, z[:0])
        before -= _log_proposal(mixture, chain.state, z, dither)
    lp = -math.inf
    if _rounds_within_bounds(mixture, chain.proposal):
        lp = density(chain, chain.proposal, chain.proposal_gradient)
    probability = acceptance(lp - before)
    if accept < probability:
        move_to_proposal(chain, lp)
    count_proposal(chain, probability)
