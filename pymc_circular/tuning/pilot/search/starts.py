"""Where the search for modes begins: possible states that are scattered as widely as can be."""

from collections.abc import Sequence

import numpy as np
from pymc.exceptions import SamplingError

from pymc_circular.graph.density.points import Points
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats
from pymc_circular.tuning.pilot.initialiser import Initialiser

_STARTS = 20  # a mode that attracts a fifth of them is missed about once in a hundred runs
_JITTER_RADII = (2.0, 2.0, 5.0, 2.0, 15.0, 5.0)  # unconstrained: Stan's radius, and far wider ones
_FROM_PRIOR = (False, True, False, True, False)  # a prior knows the scale, but may be vague
_SEARCH_ATTEMPTS = 200  # of whole states, at every width and from the prior
_REPAIRS_PER_ELEMENT, _FEWEST_REPAIRS, _MOST_REPAIRS = 200, 2000, 100_000  # then of parts of one
_LOG_REPAIR_SIZES = (-10 / 3, 10)  # from breaking a tie to crossing to a far bound
_SEARCH_WIDTHS = 20  # each √2 times the last, to about 700
_JOINT_SHARE = 0.2  # of repairs move all suspects, since a constraint may be on their sum or least


class SearchStarts:
    """Each call gives those that were `given`, and new prior draws and jitters of every width."""

    def __init__(
        self,
        target: Target,
        points: Points,
        initialiser: Initialiser,
        given: Sequence[Floats],
        rng: np.random.Generator,
    ) -> None:
        self._target = target
        self._points = points
        self._initialiser = initialiser
        self._rng = rng
        self._centres = [target.layout.initial, *given]
        repaired = [initialiser.repair(x, rng) for x in self._centres]
        usable = [x for x in repaired if x is not None]
        self.anchor = usable[-1] if usable else _search(target, points, initialiser, rng)
        self._fixed = [x for x in repaired[1:] if x is not None] or [self.anchor]

    def __call__(self) -> list[Floats]:
        target, rng, centres = self._target, self._rng, self._centres
        numbers = range(_STARTS - 1)
        initial = target.layout.initial
        radii = np.array([[_JITTER_RADII[i % len(_JITTER_RADII)]] for i in numbers])
        scattered = radii * rng.uniform(-1, 1, (len(numbers), len(initial)))
        scattered += np.array([centres[i % len(centres)] for i in numbers])
        rows = [i for i in numbers if _FROM_PRIOR[i % len(_FROM_PRIOR)]]
        drawn = np.array([self._points.from_prior(rng)[target.kept] for _ in rows])
        scattered[rows] = np.where(np.isfinite(drawn) & (drawn != initial), drawn, scattered[rows])
        anchors = np.array([self.anchor] * len(numbers))
        possible = self._initialiser.towards(anchors, scattered, rng)
        return [*self._fixed, *map(self._initialiser.restored, possible, scattered)]


def _search(
    target: Target, points: Points, initialiser: Initialiser, rng: np.random.Generator
) -> Floats:
    for attempt in range(_SEARCH_ATTEMPTS):
        jitter = rng.uniform(-1, 1, target.layout.size) * 2 ** (attempt % _SEARCH_WIDTHS / 2)
        start = (
            points.from_prior(rng)[target.kept] if attempt % 2 else target.layout.initial + jitter
        )
        if (found := initialiser.repair(start, rng)) is not None:
            return found
    closest = _mend_terms(target, initialiser, rng)
    if initialiser.is_possible(closest):
        return closest
    terms = target.graph.impossible_terms(closest)
    raise SamplingError(
        f"No start with a finite log density was found. At the closest "
        f"point it is not finite for: {', '.join(map(repr, terms))}. Check the data for "
        "NaN or impossible values (`model.debug()` helps), or give a valid point as `initvals`."
    )


def _mend_terms(target: Target, initialiser: Initialiser, rng: np.random.Generator) -> Floats:
    """Meet many constraints one by one, where a random state would hardly meet all at once."""
    blanket = target.neighbourhood(target.variables).blanket
    size = target.layout.size
    counts = np.diff(blanket.term_starts)
    owners = np.repeat(blanket.coordinates, counts)

    def broken(position: Floats) -> np.ndarray:
        initialiser.evaluations += 1
        return ~np.isfinite(target.engine.call(blanket.function, position))

    best = initialiser.confine(target.layout.initial)
    faults = broken(best)
    for _ in range(int(np.clip(_REPAIRS_PER_ELEMENT * size, _FEWEST_REPAIRS, _MOST_REPAIRS))):
        if not len(suspects := np.unique(owners[faults[blanket.terms]])):
            break
        chosen = suspects if rng.random() < _JOINT_SHARE else rng.choice(suspects, 1)
        moved = best.copy()
        distance = np.exp(rng.uniform(*_LOG_REPAIR_SIZES))
        shift = distance * rng.choice([-1, 1]) * rng.uniform(0.5, 1, len(chosen))
        moved[chosen] = shift + (best if rng.random() < 0.5 else target.layout.initial)[chosen]
        found = broken(moved := initialiser.confine(moved))
        # Small moves that mend nothing are kept too, which breaks ties among the elements.
        if found.sum() < faults.sum() + (distance < 1):
            best, faults = moved, found
    return best
