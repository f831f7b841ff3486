"""Detect elements that a hard constraint holds still, or lets move only together, as no step does.

Starts cannot be dispersed over such elements, so their chains would look as if they had met.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from pymc_circular.graph.density.layout import coordinates_of, names_of
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.warning import warn

_STEPS_TRIED = (-1, 1, -2, 2)  # twos get past a constraint on parity
_JOINT_CHANGES_TRIED = 2000  # a few milliseconds on a cheap density
_NUDGE = 1e-6  # relative, and large enough for float32 to notice
_REMEDY = "Reparameterise so that the constraint holds by construction, or marginalise."


def refuse_pinned(target: Target, states: Matrix, is_possible: Callable[[Floats], bool]) -> None:
    """`states` are possible, and as far apart as they could be put."""
    state = states[-1]
    continuous = coordinates_of(target.continuous)
    nudge = _NUDGE * np.maximum(np.abs(state), _NUDGE)

    def can_move(coordinates: Ints) -> bool:
        step = np.zeros(len(state))
        step[coordinates] = nudge[coordinates]
        return is_possible(state + step) or is_possible(state - step)

    still = continuous[(np.ptp(states, axis=0) <= nudge)[continuous]]
    if not len(still) or can_move(still):
        return
    if pinned := [i for i in still if not can_move(np.array([i]))]:
        raise ValueError(
            f"No step can move {names_of(target.layout.owners(np.array(pinned)))}: the smallest "
            "change to an element, up or down, makes the density zero, so its chains would stand "
            "still. Make a constant `pm.Data`, write a constraint so that it holds by "
            "construction, or give `initvals` that lie strictly inside it."
        )


def refuse_tied(
    target: Target,
    state: Floats,
    still: Ints,
    is_possible: Callable[[Floats], bool],
    rng: np.random.Generator,
) -> None:
    """`still` are the coordinates that have not been seen to leave their values in `state`."""
    tied = _tied(target, state, still)
    if not len(tied):
        return
    for other in _joint_changes(state, tied, rng):
        changed = np.flatnonzero(other != state)
        if len(changed) and is_possible(other):
            raise ValueError(
                f"No step can move {names_of(target.layout.owners(changed))}: a hard constraint "
                "lets some elements change only together, and steps change one at a time, so "
                f"its chains would stand still. {_REMEDY}"
            )
    warn(
        f"A hard constraint holds {len(tied)} elements of {names_of(target.layout.owners(tied))} "
        "at one set of values. No other set was found to be possible; if there is one, no step "
        f"can reach it and coalescence says nothing about it. {_REMEDY}"
    )


def _tied(target: Target, state: Floats, still: Ints) -> Ints:
    """Those of `still` that nothing holds in place but one another.

    An element is cleared if each change to it is either possible, however unlikely, or breaks a
    term that no other suspect is in, as when the data leave it one value. That may clear others.
    """
    blanket = target.neighbourhood([v for v in target.variables if v.discrete]).blanket
    entries = np.ones(len(blanket.terms), dtype=np.int64)
    shape = (len(blanket.coordinates), blanket.term_count)
    incidence = sparse.csr_array((entries, blanket.terms, blanket.term_starts), shape)
    suspect = np.isin(blanket.coordinates, still)
    groups = np.split(np.arange(len(suspect)), blanket.group_starts[1:-1])

    def broken_terms(step: int) -> sparse.csr_array:
        """A row for each element: the terms that forbid it this step."""
        values = state[blanket.coordinates] + step
        tried = suspect & (blanket.lower <= values) & (values <= blanket.upper)
        rows = []
        for group in groups:
            moving = group[tried[group]]
            position = state.copy()
            position[blanket.coordinates[moving]] += step
            broken = np.zeros(blanket.term_count, dtype=bool)
            if len(moving):
                broken = ~np.isfinite(target.engine.call(blanket.function, position))
            rows.append(incidence[group].multiply(broken).multiply(tried[group, None]))
        return sparse.vstack(rows, format="csr")

    changes = [broken_terms(step) for step in _STEPS_TRIED]
    room = blanket.upper - state[blanket.coordinates], state[blanket.coordinates] - blanket.lower
    for step, broken in zip(_STEPS_TRIED, changes, strict=True):
        suspect &= (broken.sum(axis=1) > 0) | (room[step < 0] < abs(step))
    while True:
        unshared = suspect @ incidence == 1
        held = [(broken.sum(axis=1) > 0) & (broken @ unshared == 0) for broken in changes]
        remaining = suspect & np.any(held, axis=0)
        if np.array_equal(remaining, suspect):
            return blanket.coordinates[suspect]
        suspect = remaining


def _joint_changes(state: Floats, tied: Ints, rng: np.random.Generator) -> Iterator[Floats]:
    """What totals and equalities allow: exchanges, a common shift, and small steps by a few."""
    for attempt in range(_JOINT_CHANGES_TRIED):
        other = state.copy()
        size = len(tied) if attempt % 8 < 2 else min(len(tied), int(rng.integers(2, 5)))
        # Constraints mostly join neighbours, which a random choice among many would miss.
        first = rng.integers(len(tied) - size + 1)
        near = tied[first : first + size]
        chosen = near if rng.random() < 0.5 else rng.choice(tied, size, replace=False)
        if attempt % 8 in (0, 2):
            other[chosen] = rng.permutation(state[chosen])
        elif attempt % 8 in (1, 3):
            other[chosen] += rng.choice([-1, 1])
        else:
            other[chosen] += rng.choice(_STEPS_TRIED[: 4 if attempt % 8 == 7 else 2], size)
        yield other
