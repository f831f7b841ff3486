"""A fixed nonlinear change of coordinates, from the chain's state to the model's position.

The map is triangular: each element is placed by the law of `conditional.py`, whose predictors are
sums of terms, each a coefficient times up to two elements that were placed before it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine import placing
from pymc_circular.chains.engine.conditional import LEFT_TAIL, LOG_SECOND, PREDICTORS
from pymc_circular.chains.engine.maps import CompiledMap
from pymc_circular.chains.engine.mixture import SEPARATION
from pymc_circular.chains.engine.order import median
from pymc_circular.native import LANES, Floats, Ints, Matrix, Packed, isolated

NO_PARENT = -1
_FURTHEST = 3  # as starts are spread without a transport
_RETREATS, _RETREAT = 8, 0.2  # at most, and the share of the way back to its anchor in each


class _Terms(NamedTuple):
    elements: Ints  # each after its parents
    bounds: Ints  # element e has the terms from bounds[e] up to bounds[e + 1]
    predictors: Ints  # the rest, but for `centre`, have an entry for each term
    first_parents: Ints
    second_parents: Ints
    coefficients: Floats
    centre: Floats  # of every coordinate; a parent enters as its distance from this


class Transport(_Terms, CompiledMap):
    """Coordinates that are not among `elements` are the same in the state and the position."""

    entry = placing.transport

    @cached_property
    def _blocks(self) -> placing.Blocks:
        return _in_blocks(self)

    def new_context(self) -> Packed:
        position, tape = (
            isolated(len(self.centre) + 1),
            placing.new_tape(len(self._blocks.elements)),
        )
        return Packed(placing.Workspace(self._blocks, position, tape))

    @cached_property
    def scales(self) -> Ints:
        """The coordinates on which some element's scale depends."""
        return np.flatnonzero(self.scale_terms)

    @cached_property
    def scale_terms(self) -> Ints:
        """For each coordinate, how many terms make an element's scale depend on it."""
        parents = self.first_parents[self.predictors <= LOG_SECOND]
        return np.bincount(parents[parents != NO_PARENT])

    def limits(self, draws: Matrix) -> tuple[Floats, Floats]:
        """For each of `scales`: three times as far out as any of `draws` has it."""
        seen = self.to_model(draws)[:, self.scales]
        reach = _FURTHEST * np.abs(seen - (centre := median(seen))).max(axis=0)
        return centre - reach, centre + reach

    def confined(self, states: Matrix, limits: tuple[Floats, Floats]) -> Matrix:
        """`states`, but with no scale beyond its `limits`.

        A few standard deviations along a warped tail can be dozens in the model's coordinates,
        where a neck is narrower than floats resolve.
        """
        scales, positions = self.scales, self.to_model(states)
        inside = positions[..., scales].clip(*limits)
        is_moved = inside != positions[..., scales]
        if not is_moved.any():
            return states
        positions[..., scales], confined = inside, states.copy()
        confined[..., scales] = np.where(
            is_moved, self.to_state(positions)[..., scales], states[..., scales]
        )
        return confined

    def within_reach(self, seen: Matrix, anchors: Matrix, states: Matrix) -> Matrix:
        """With no scale beyond its limits. If its parents put it there, the map is being
        extrapolated to where no chain could move, so the whole state draws nearer.
        """
        limits, scales, states = self.limits(seen), self.scales, states.copy()
        centre, far = seen[:, scales].mean(axis=0), SEPARATION * seen[:, scales].std(axis=0)
        for _ in range(_RETREATS):
            confined = self.confined(states, limits)
            before, after = (abs(rows[:, scales] - centre) for rows in (states, confined))
            if not (is_flung := (after > np.maximum(before, far)).any(axis=1)).any():
                break
            states[is_flung] += _RETREAT * (anchors - states)[is_flung]
        return confined


def _depths(transport: Transport, owners: Ints) -> Ints:
    """Of each element: 1 more than that of its deepest parent."""
    depths = np.zeros(len(transport.centre) + 1, dtype=np.int64)  # the last is `NO_PARENT`'s
    while True:
        found = np.zeros(len(transport.elements), dtype=np.int64)
        of_parents = np.maximum(depths[transport.first_parents], depths[transport.second_parents])
        np.maximum.at(found, owners, of_parents)
        if np.array_equal(depths[transport.elements], found + 1):
            return found
        depths[transport.elements] = found + 1


def _in_blocks(transport: Transport) -> placing.Blocks:
    size, counts = len(transport.centre), np.diff(transport.bounds)
    owners = np.repeat(np.arange(len(counts)), counts)
    depths = _depths(transport, owners)
    order = np.argsort(depths, kind="stable")
    firsts = np.flatnonzero(
        (np.arange(len(order)) - depths[order].searchsorted(depths[order])) % LANES == 0
    )
    ranks, lasts = (
        firsts[:, None] + np.arange(LANES),
        np.append(firsts[1:], len(order))[:, None] - 1,
    )
    members = order[np.minimum(ranks, lasts)]

    # Every term of the element in each lane of each block.
    taken = counts[members.ravel()]
    block, lane = np.divmod(np.repeat(np.arange(members.size), taken), LANES)
    term = np.arange(len(block)) + np.repeat(
        transport.bounds[members.ravel()] - taken.cumsum() + taken, taken
    )
    predictor, coefficient = transport.predictors[term], transport.coefficients[term]
    pair = [
        parents[term] % (size + 1)
        for parents in (transport.first_parents, transport.second_parents)
    ]
    first, second = np.minimum(*pair), np.maximum(*pair)

    constants, is_constant = np.zeros((len(members) * PREDICTORS, LANES)), first == size
    row = block * PREDICTORS + predictor
    np.add.at(constants, (row[is_constant], lane[is_constant]), coefficient[is_constant])
    varying = np.flatnonzero(~is_constant)
    varying = varying[np.lexsort((second[varying], first[varying], row[varying]))]
    keys = np.column_stack([predictor, first, second, block])[varying]
    is_new = np.diff(keys, axis=0, prepend=-1).any(axis=1)
    coefficients = np.zeros((is_new.sum(), LANES))
    np.add.at(coefficients, (is_new.cumsum() - 1, lane[varying]), coefficient[varying])
    return placing.Blocks(
        elements=transport.elements[members],
        weights=(ranks <= lasts).astype(float),
        is_warped=np.bincount(block[predictor >= LEFT_TAIL], minlength=len(members)),
        constants=constants,
        bounds=keys[is_new, -1].searchsorted(np.arange(len(members) + 1)),
        terms=np.ascontiguousarray(keys[is_new, :-1]),
        coefficients=coefficients,
        centre=transport.centre,
    )
