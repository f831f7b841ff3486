"""The distribution of the circles' starts (p0), which is overdispersed around the components."""

from collections.abc import Iterator

import numpy as np

from pymc_circular.chains.engine.mixture import Component, Mixture
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.tuning.pilot.initialiser import Initialiser

# A start is a draw pushed out to twice its distance from the centre, plus noise from the metric:
# three standard deviations wide in all, and still two if the metric misses a long direction.
_DRAW_FACTOR, _NOISE_FACTOR = 2.0, np.sqrt(5.0)
_LEAST_SPREAD = 0.5  # of an integer, so that one that never moved is dispersed too
_SHUFFLED_SHARE = 0.5  # the others keep the region's discrete values, which may be what defines it
_UNDISPERSED_SHARE = 1 / 3  # of a minor region's starts: a wide one may fall out of a narrow basin
_AT_ONCE = 10  # starts; a fixed number, so that asking for more changes none of the first


def dispersed_starts(
    mixture: Mixture, initialiser: Initialiser, rng: np.random.Generator
) -> Iterator[Floats]:
    """Positions, round every component alike."""
    while True:
        homes = rng.integers(len(mixture.components), size=_AT_ONCE)
        yield from starts_around(mixture, homes, initialiser, rng)


def starts_around(
    mixture: Mixture, homes: Ints, initialiser: Initialiser, rng: np.random.Generator
) -> Matrix:
    """A position for each of these numbers of components."""
    starts = np.empty((len(homes), len(mixture.main.centre)))
    for home in sorted(set(homes.tolist())):
        rows = np.flatnonzero(homes == home)
        starts[rows] = _around(mixture.components[home], home > 0, len(rows), initialiser, rng)
    return starts


def _around(
    home: Component, is_minor: bool, count: int, initialiser: Initialiser, rng: np.random.Generator
) -> Matrix:
    metric, discrete = home.start_metric, home.discrete
    chosen = rng.integers(len(home.draws), size=count)
    draws = home.states[chosen]
    states = home.centre + _DRAW_FACTOR * (draws - home.centre)
    noise = _NOISE_FACTOR * rng.standard_normal(draws.shape)
    width = home.width if is_minor else 1.0  # whose metric may hardly have been fitted
    states[:, metric.coordinates] += metric.offsets(noise[:, metric.coordinates] * width)
    states[:, discrete] += noise[:, discrete] * home.spread[discrete].clip(_LEAST_SPREAD)
    states = home.map.within_reach(home.states, draws, states)
    starts = initialiser.towards(draws, states, rng, home.map)
    if len(discrete):
        for k in np.flatnonzero(rng.random(count) < _SHUFFLED_SHARE):
            starts[k] = _shuffled(home, starts[k], initialiser, rng)
    is_kept = ~np.isfinite(starts).all(axis=1)
    if is_minor:
        is_kept |= rng.random(count) < _UNDISPERSED_SHARE
    starts[is_kept] = home.draws[chosen[is_kept]]
    return starts


def _shuffled(
    home: Component, start: Floats, initialiser: Initialiser, rng: np.random.Generator
) -> Floats:
    """What the map ties to a discrete element goes with it."""
    state = home.map.to_state(start).copy()
    state[home.discrete] = initialiser.shuffled(start, rng)[home.discrete]
    shuffled = home.map.to_model(state)
    return shuffled if initialiser.is_possible(shuffled) else start
