"""Where the search for modes begins: possible states that are scattered as widely as can be."""

from collections.abc import Sequence

import numpy as np
from pymc.exceptions import SamplingError

from pymc_circular.density.points import Points
from pymc_circular.density.target import Target
from pymc_circular.native import Floats
from pymc_circular.pilot.dispersal import Dispersal

_STARTS = 20  # a mode that attracts a fifth of them is missed about once in a hundred runs
_JITTER_RADII = (2.0, 2.0, 5.0, 2.0, 15.0, 5.0)  # unconstrained: Stan's radius, and far wider ones
_FROM_PRIOR = (False, True, False, True, False)  # a prior knows the scale, but may be vague
_SEARCH_ATTEMPTS = 200


def search_starts(
    target: Target,
    points: Points,
    dispersal: Dispersal,
    given: Sequence[Floats],
    rng: np.random.Generator,
) -> list[Floats]:
    """Those that were `given`, then prior draws, and jitters of every width around the defaults."""
    centres = [target.layout.initial, *given]
    anchors = [dispersal.repair(x, rng) for x in centres]
    usable = [x for x in anchors if x is not None]
    anchor = usable[-1] if usable else _search(target, points, dispersal, rng)
    starts = [x for x in anchors[1:] if x is not None] or [anchor]
    for i in range(_STARTS - 1):
        radius = _JITTER_RADII[i % len(_JITTER_RADII)]
        start = centres[i % len(centres)] + rng.uniform(-radius, radius, target.layout.size)
        if _FROM_PRIOR[i % len(_FROM_PRIOR)]:
            drawn = points.from_prior(rng)
            informative = np.isfinite(drawn) & (drawn != target.layout.initial)
            start = np.where(informative, drawn, start)
        starts.append(dispersal.towards(anchor, start, rng))
    return starts


def _search(
    target: Target, points: Points, dispersal: Dispersal, rng: np.random.Generator
) -> Floats:
    for attempt in range(_SEARCH_ATTEMPTS):
        jitter = rng.uniform(-1, 1, target.layout.size) * 2 ** (attempt % 20 / 2)
        start = points.from_prior(rng) if attempt % 2 else target.layout.initial + jitter
        if (found := dispersal.repair(start, rng)) is not None:
            return found
    terms = target.graph.impossible_terms(dispersal.confine(target.layout.initial))
    raise SamplingError(
        f"No start with a finite log density was found in {_SEARCH_ATTEMPTS} tries. At the "
        f"initial point it is not finite for: {', '.join(map(repr, terms))}. Check the data for "
        "NaN or impossible values (`model.debug()` helps), or give a valid point as `initvals`."
    )
