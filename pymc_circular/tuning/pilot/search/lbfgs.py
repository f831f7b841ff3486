"""The pilot's way in from a far start: L-BFGS, watched by a rough measure of probability mass.

This is a search, not a Markov update. The density of a hierarchical model can rise for ever down
a funnel that holds no mass, so between rounds the local scales are measured, and the search keeps
the last point whose log density plus log volume was near the best.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import (
    Chain,
    density_and_gradient,
    move_to_proposal,
    update_gradient,
)
from pymc_circular.chains.engine.stream import fill_normal
from pymc_circular.chains.engine.vectors import add_scaled, copy, dot
from pymc_circular.native import (
    Entry,
    Floats,
    Ints,
    Matrix,
    as_matrix,
    compiled,
    record_type,
    unpack,
)

OUTCOME = np.dtype([("log_mass", "f8"), ("finished", "i8"), ("pairs", "i8"), ("is_late", "i8")])
_VECTORS = 6  # in a `Optimiser`
TOO_WIDE, UNSETTLED = 1.0, 2.0
_PROBES, _PROBE_LENGTH = 3, 0.3  # in scales: random pushes that measure every scale at once
_LEAST_FACTOR, _MOST_FACTOR = 0.02, 8.0  # by which one measurement may change a scale
_BLOCKED_FACTOR = 0.3  # if a push ended where the density is zero
_SETTLED, _MEASUREMENTS = 3.0, 8  # a scale is measured again, up to so often, until it changes less
_STEEP = 3.0  # a fall over one scale that comes from the slope, not from the curvature
_WIDEST = 1e12  # an improper density has no scale
_MASS_TOLERANCE, _SETBACKS = (
    2.0,
    3,
)  # rounds that lose more log mass than noise would end an optimisation
_NEGLIGIBLE_GAIN, _STALLS = 1e-3, 2  # iterations in a row that gain less have reached a mode
_FIRST_ITERATIONS, _MORE_ITERATIONS = 8, 4  # in each round, since scales change less and less
_ROUNDS_OF_GRACE = 3  # before an optimisation below the floor must halve its deficit in every round
_MEMORY, _SMALL_MEMORY, _LARGE_SIZE = 24, 6, 1000  # pairs kept, which cost time on large targets
_SUFFICIENT_GAIN, _STILL_STEEP = 1e-4, 0.9  # the usual constants of Wolfe's conditions
_LINE_SEARCH_TRIES = 30  # enough to cross twenty orders of magnitude
_LEAST_SHRINKING, _EXTENSION = 0.1, 5  # a parabola fitted far out can ask for a step of nearly 0


class Ascent(NamedTuple):
    """What an optimisation is given. It leaves its best point in the same arrays."""

    coordinates: Ints
    rounds: int
    floor: float  # a log density below which an optimisation must keep up its pace, or be given up
    memory: int
    position: Floats
    scale: Floats
    doubt: Floats  # about each scale; 0 if there is none
    outcome: Annotated[Any, record_type(OUTCOME)]

    @classmethod
    def prepare(
        cls, coordinates: Ints, position: Floats, scale: Floats, rounds: int, floor: float
    ) -> "Ascent":
        memory = _MEMORY if len(scale) <= _LARGE_SIZE else _SMALL_MEMORY
        arrays = position.copy(), scale.copy(), np.zeros(len(scale)), np.zeros((), OUTCOME)
        return cls(coordinates, rounds, floor, memory, *arrays)

    def scratch_size(self) -> int:
        return (2 * self.memory + _VECTORS) * len(self.scale) + self.memory


class Optimiser(NamedTuple):
    """Its workspace, in the chain's scratch."""

    coordinates: Ints
    outcome: Any
    moves: Matrix  # L-BFGS memory: recent moves, and how the gradient fell over each
    falls: Matrix
    weights: Floats
    scale: Floats
    doubt: Floats
    lean: Floats  # the sum of the signs of the pushes so far
    direction: Floats
    responses: Floats
    pushes: Floats


@compiled
def _try_step(optimiser: Optimiser, chain: Chain, length: float) -> tuple[float, float]:
    """The log density, and its slope along `direction`, at that many directions away."""
    if optimiser.outcome.is_late:  # set by another thread, when the optimisation's time is up
        return -math.inf, 0.0
    copy(chain.proposal, chain.state)
    for k in range(len(optimiser.coordinates)):
        chain.proposal[optimiser.coordinates[k]] += length * optimiser.direction[k]
    lp = density_and_gradient(chain)
    slope = 0.0
    for k in range(len(optimiser.coordinates)):
        slope += chain.proposal_gradient[optimiser.coordinates[k]] * optimiser.direction[k]
    return (lp if math.isfinite(slope) else -math.inf), slope


@compiled
def _rescale(optimiser: Optimiser, chain: Chain) -> float:
    """Adjust the scales so that random pushes meet unit curvature; return the largest change."""
    size = len(optimiser.scale)
    blocked = False
    for k in range(size):
        optimiser.responses[k] = optimiser.pushes[k] = optimiser.lean[k] = 0.0
    for probe in range(_PROBES):
        fill_normal(chain.status, 1 + probe, optimiser.direction)
        for k in range(size):
            # Pushes that all went one way could miss a kink or a boundary however long they grew.
            if abs(optimiser.lean[k]) == _PROBES - 1:
                optimiser.direction[k] = math.copysign(optimiser.direction[k], -optimiser.lean[k])
            optimiser.lean[k] += math.copysign(1.0, optimiser.direction[k])
            optimiser.pushes[k] += (_PROBE_LENGTH * optimiser.direction[k]) ** 2
            optimiser.direction[k] *= _PROBE_LENGTH * optimiser.scale[k]
        blocked |= _try_step(optimiser, chain, 1.0)[0] == -math.inf
        for k in range(size):
            i = optimiser.coordinates[k]
            change = chain.proposal_gradient[i] - chain.gradient[i]
            optimiser.responses[k] += (optimiser.scale[k] * change) ** 2
    largest = 1.0
    for k in range(size):
        factor = math.sqrt(math.sqrt(optimiser.pushes[k] / optimiser.responses[k]))
        factor = min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
        factor = _BLOCKED_FACTOR if blocked or math.isnan(factor) else factor
        optimiser.scale[k] = min(optimiser.scale[k] * factor, _WIDEST)
        is_steep = not abs(chain.gradient[optimiser.coordinates[k]]) * optimiser.scale[k] < _STEEP
        optimiser.doubt[k] = (
            UNSETTLED if max(factor, 1 / factor) >= _SETTLED else TOO_WIDE * is_steep
        )
        largest = max(largest, max(factor, 1 / factor))
    return largest


@compiled
def _choose_direction(optimiser: Optimiser, chain: Chain) -> float:
    """The two-loop recursion of L-BFGS; returns the slope along the direction."""
    direction = optimiser.direction
    memory = len(optimiser.weights)
    pairs = optimiser.outcome.pairs
    for k in range(len(direction)):
        direction[k] = chain.gradient[optimiser.coordinates[k]]
    for age in range(min(pairs, memory)):
        j = (pairs - 1 - age) % memory
        optimiser.weights[j] = dot(optimiser.moves[j], direction) / dot(
            optimiser.moves[j], optimiser.falls[j]
        )
        add_scaled(direction, -optimiser.weights[j], optimiser.falls[j])
    for k in range(len(direction)):
        direction[k] *= optimiser.scale[k] ** 2
    for age in range(min(pairs, memory) - 1, -1, -1):
        j = (pairs - 1 - age) % memory
        excess = dot(optimiser.falls[j], direction) / dot(optimiser.moves[j], optimiser.falls[j])
        add_scaled(direction, optimiser.weights[j] - excess, optimiser.moves[j])
    slope = 0.0
    for k in range(len(direction)):
        slope += chain.gradient[optimiser.coordinates[k]] * direction[k]
    return slope


@compiled
def _ascend(optimiser: Optimiser, chain: Chain) -> float:
    """One iteration with a weak Wolfe line search; returns the gain."""
    start = chain.status.lp
    slope = _choose_direction(optimiser, chain)
    length = 1.0
    short = 0.0
    long = math.inf
    lp = -math.inf
    for _ in range(_LINE_SEARCH_TRIES if slope > 0 else 0):
        lp, end_slope = _try_step(optimiser, chain, length)
        if not lp >= start + _SUFFICIENT_GAIN * length * slope:
            long = length
            vertex = length * slope / (2 * (start + length * slope - lp))
            length = (short + long) / 2 if short else length * max(vertex, _LEAST_SHRINKING)
        elif end_slope > _STILL_STEEP * slope and long == math.inf:
            short = length
            length = _EXTENSION * length
        else:
            break
    if not lp > start:
        optimiser.outcome.pairs = 0
        return 0.0
    j = optimiser.outcome.pairs % len(optimiser.weights)
    for k in range(len(optimiser.coordinates)):
        i = optimiser.coordinates[k]
        optimiser.moves[j, k] = chain.proposal[i] - chain.state[i]
        optimiser.falls[j, k] = chain.gradient[i] - chain.proposal_gradient[i]
    optimiser.outcome.pairs = (
        optimiser.outcome.pairs + 1 if dot(optimiser.moves[j], optimiser.falls[j]) > 0 else 0
    )
    move_to_proposal(chain, lp)
    return lp - start


@Entry
def ascend(settings: int, chain_address: int) -> None:
    ascent = unpack(settings, Ascent)
    chain = unpack(chain_address, Chain)
    size = len(ascent.scale)
    memory = ascent.memory
    rows = as_matrix(chain.scratch[memory:], _VECTORS, size)
    pairs = chain.scratch[memory + _VECTORS * size :]
    optimiser = Optimiser(
        coordinates=ascent.coordinates,
        outcome=ascent.outcome,
        moves=as_matrix(pairs, memory, size),
        falls=as_matrix(pairs[memory * size :], memory, size),
        weights=chain.scratch[:memory],
        scale=rows[0],
        doubt=rows[1],
        lean=rows[2],
        direction=rows[3],
        responses=rows[4],
        pushes=rows[5],
    )
    copy(optimiser.scale, ascent.scale)
    optimiser.outcome.log_mass = -math.inf
    chain.status.update = -1  # a number that no schedule uses
    update_gradient(chain)
    highest = -math.inf
    deficit = math.inf
    setbacks = 0
    stalls = 0
    for round_number in range(ascent.rounds):
        change = 1.0
        for attempt in range(_MEASUREMENTS):
            last = _rescale(optimiser, chain)
            change = last if attempt == 0 else change
            if last < _SETTLED:
                break
        if optimiser.outcome.is_late:
            return
        if change > _SETTLED:  # the curvature that L-BFGS remembers is out of date
            optimiser.outcome.pairs = 0
        log_mass = chain.status.lp
        for k in range(len(optimiser.scale)):
            log_mass += math.log(optimiser.scale[k])
        highest = max(highest, log_mass)
        setbacks = setbacks + 1 if log_mass < highest - _MASS_TOLERANCE else 0
        if not setbacks:
            optimiser.outcome.log_mass = log_mass
            copy(ascent.position, chain.state)
            copy(ascent.scale, optimiser.scale)
            copy(ascent.doubt, optimiser.doubt)
        earlier = deficit
        deficit = ascent.floor - chain.status.lp
        stranded = round_number >= _ROUNDS_OF_GRACE and deficit > earlier / 2 > 0
        if setbacks == _SETBACKS or stalls >= _STALLS or stranded or chain.signals.stop:
            optimiser.outcome.finished = stalls >= _STALLS and not setbacks
            return
        for _ in range(_FIRST_ITERATIONS + _MORE_ITERATIONS * round_number):
            stalls = stalls + 1 if _ascend(optimiser, chain) < _NEGLIGIBLE_GAIN else 0
            if stalls >= _STALLS:
                break
