import numpy as np

from pymc_circular.chains.engine import conditional as form
from pymc_circular.chains.engine.transport import NO_PARENT, Transport


def arbitrary_transport(elements, size, seed=0, strength=0.25, parents=None):
    """With a term of every kind, and unrelated to any target. It acts on `elements`, in order.

    Only the first so many of them are `parents`.
    """
    rng, terms, bounds = np.random.default_rng(seed), [], [0]
    for place in range(len(elements)):
        for predictor in range(form.PREDICTORS):
            is_tail = predictor in (form.LEFT_TAIL, form.RIGHT_TAIL)
            constant = -abs(rng.normal()) * (place % 3 > 0) if is_tail else rng.normal(0, strength)
            if predictor == form.LOG_SECOND and place % 4 == 3:
                constant = -np.inf
            terms.append((predictor, NO_PARENT, NO_PARENT, constant))
            if place and not is_tail:
                a, b, c = rng.choice(elements[:place][:parents], 3)
                terms.append((predictor, a, NO_PARENT, rng.normal(0, strength)))
                if predictor in form.MEANS:
                    terms.append((predictor, b, c, rng.normal(0, strength / 4)))
        bounds.append(len(terms))
    columns = map(np.array, zip(*terms, strict=True))
    return Transport(np.array(elements), np.array(bounds), *columns, rng.normal(0, 0.3, size))
