"""Find the observations that alone keep the posterior out of some states.

The largest of a uniform sample does that to its upper limit, and a single sighting to the absence
of a species. No draw goes where it would without them, so no weight shows that anything is amiss.
"""

import numpy as np

from pymc_circular.analysis.comparing.terms import Terms
from pymc_circular.analysis.comparing.variants import in_blocks
from pymc_circular.native import Floats, Ints, Matrix

_BARRIER = 5.0  # nats, beyond which draws seldom cross
_REACH = 4.0  # of a real move, in standard deviations
_MOVES = 250  # each way, shared among the elements, of which each has at least one
_HALVINGS = 16


@np.errstate(all="ignore")
def bounding_observations(
    terms: Terms, positions: Matrix, elements: Ints, rng: np.random.Generator
) -> np.ndarray:
    """Whether each observation bounds one of these elements, judging by moves from the draws."""
    is_discrete = np.isin(np.arange(terms.layout.size), terms.layout.discrete)
    steps = np.where(is_discrete, 1.0, _REACH * positions.std(axis=0))
    if not _meets_a_wall(terms, positions[:_MOVES], steps * ~is_discrete, rng):
        elements = elements[is_discrete[elements]]
    found = np.zeros(terms.observations, dtype=bool)
    if not len(elements):
        return found
    repeats = max(_MOVES // len(elements), 1)
    for sign, extreme in ((-1, positions.argmin(axis=0)), (1, positions.argmax(axis=0))):
        others = rng.integers(len(positions), size=(repeats - 1) * len(elements))
        moves = np.column_stack([np.r_[extreme[elements], others], np.tile(elements, repeats)])
        for draws, moved in (block.T for block in in_blocks(moves, terms.size)):
            near, far = positions[draws], positions[draws]
            far[np.arange(len(far)), moved] += sign * steps[moved]
            far = far.clip(terms.graph.lower, terms.graph.upper)
            is_real = ~is_discrete[moved]
            near[is_real], far[is_real] = _across_walls(terms, near[is_real], far[is_real])
            found[_barring(terms, near, far)] = True
    return found


def _is_impossible(terms: Terms, positions: Matrix) -> np.ndarray:
    return np.isinf(terms(positions)[:, : terms.observations]).any(axis=1)


def _meets_a_wall(terms: Terms, positions: Matrix, steps: Floats, rng: np.random.Generator) -> bool:
    """Moving every real element at once shows that most models have none."""
    moved = positions + steps * rng.choice([-1, 1], positions.shape)
    return any(_is_impossible(terms, block).any() for block in in_blocks(moved, terms.size))


def _across_walls(terms: Terms, near: Matrix, far: Matrix) -> tuple[Matrix, Matrix]:
    """Each move, cut down to a step across the first wall on its way; or to nothing."""
    is_blocked = _is_impossible(terms, far)
    far[~is_blocked] = near[~is_blocked]
    rows = np.flatnonzero(is_blocked)
    for _ in range(_HALVINGS if len(rows) else 0):
        middle = (near[rows] + far[rows]) / 2
        is_beyond = _is_impossible(terms, middle)
        far[rows[is_beyond]] = middle[is_beyond]
        near[rows[~is_beyond]] = middle[~is_beyond]
    return near, far


def _barring(terms: Terms, near: Matrix, far: Matrix) -> Ints:
    """The observations that bar a move which all the other terms together would allow."""
    changes = terms(far) - terms(near)
    worst = np.arange(len(near)), changes[:, : terms.observations].argmin(axis=1)
    is_barred = changes[worst] < -_BARRIER
    changes[worst] = 0.0
    return worst[1][is_barred & (changes.sum(axis=1) > -_BARRIER)]
