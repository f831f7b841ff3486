"""The distribution of the circles' starts, which is overdispersed around the regions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_circular.engine.engine import Sites
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.engine.transport import Transport
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.pilot.initialiser import Initialiser
from pymc_circular.pilot.regions import SEPARATION, Region

# A start is a draw pushed out to twice its distance from the centre, plus noise from the metric:
# three standard deviations wide in all, and still two if the metric misses a long direction.
_DRAW_FACTOR, _NOISE_FACTOR = 2.0, np.sqrt(5.0)
_LEAST_SPREAD = 0.5  # of an integer, so that one that never moved is dispersed too
_SHUFFLED_SHARE = 0.5  # the others keep the region's discrete values, which may be what defines it
_UNDISPERSED_SHARE = 1 / 3  # of a minor region's starts: a wide one may fall out of a narrow basin
_RETREATS, _RETREAT = 8, 0.2  # at most, and the share of the way back to its draw in each
_AT_ONCE = 10  # starts; a fixed number, so that asking for more changes none of the first


class StartDistribution(NamedTuple):
    """p0, which gives positions in the model's coordinates. Its first region is the main one."""

    regions: tuple[Region, ...]
    spread: Floats  # of every coordinate, in the main region
    transport: Transport | None = None  # the main region, and no other, is in its coordinates
    # With a latent field, the main region's starts are dispersed in standard coordinates, by this
    # metric. Dispersed element by element, a field would be far rougher than any draw.
    sites: Sites | None = None
    standard: Metric | None = None
    # Positions at which some start of a run must begin, whatever its p0. A pilot gives those at
    # modes that are no region's own, and were not shown to have negligible mass.
    witnesses: Matrix = np.empty((0, 0))

    def draws_by_region(self) -> list[Matrix]:
        """In the model's coordinates."""
        main, *others = (region.draws for region in self.regions)
        return [self.transport.to_model(main) if self.transport else main, *others]

    def draws(self, initialiser: Initialiser, rng: np.random.Generator) -> Iterator[Floats]:
        while True:
            yield from self.around(rng.integers(len(self.regions), size=_AT_ONCE), initialiser, rng)

    def around(self, homes: Ints, initialiser: Initialiser, rng: np.random.Generator) -> Matrix:
        """A start for each of these numbers of regions."""
        starts = np.empty((len(homes), len(self.spread)))
        for home in sorted(set(homes.tolist())):
            rows = np.flatnonzero(homes == home)
            starts[rows] = self._around(home, len(rows), initialiser, rng)
        return starts

    def _around(
        self, home: int, count: int, initialiser: Initialiser, rng: np.random.Generator
    ) -> Matrix:
        region, discrete = self.regions[home], initialiser.discrete
        metric, transport = region.metric, None if home else self.transport
        draws = region.draws[rng.integers(len(region.draws), size=count)]
        if self.sites and home:
            return draws
        centre, standardiser = region.centre.copy(), None
        if self.sites and self.standard:
            standardiser, metric = Standardiser(initialiser.engine, self.sites), self.standard
            draws, centre[metric.coordinates] = standardiser.to_state(draws), metric.centre
        starts = centre + _DRAW_FACTOR * (draws - centre)
        noise = _NOISE_FACTOR * rng.standard_normal(draws.shape)
        width = region.width if home else 1.0
        starts[:, metric.coordinates] += metric.offsets(noise[:, metric.coordinates] * width)
        if len(discrete):
            starts[:, discrete] += noise[:, discrete] * self.spread[discrete].clip(_LEAST_SPREAD)
        if transport:
            starts = _within_reach(transport, region, draws, starts)
        starts = initialiser.towards(draws, starts, rng, transport or standardiser)
        for k in np.flatnonzero(rng.random(count) < _SHUFFLED_SHARE) if len(discrete) else ():
            starts[k] = _shuffled(starts[k], transport, initialiser, rng)
        if home:
            is_kept = rng.random(count) < _UNDISPERSED_SHARE
            starts[is_kept] = draws[is_kept]
        return starts


def _within_reach(transport: Transport, region: Region, draws: Matrix, starts: Matrix) -> Matrix:
    """With no scale beyond its limits. If its parents put it there, a map is being extrapolated
    to where no chain could move, so the whole start draws nearer.
    """
    limits, scales = transport.limits(region.draws), transport.scales
    centre, far = region.centre[scales], SEPARATION * region.draws[:, scales].std(axis=0)
    for _ in range(_RETREATS):
        confined = transport.confined(starts, limits)
        before, after = (abs(rows[:, scales] - centre) for rows in (starts, confined))
        if not (is_flung := (after > np.maximum(before, far)).any(axis=1)).any():
            break
        starts[is_flung] += _RETREAT * (draws - starts)[is_flung]
    return confined


def _shuffled(
    start: Floats, transport: Transport | None, initialiser: Initialiser, rng: np.random.Generator
) -> Floats:
    shuffled, discrete = initialiser.shuffled(start, rng), initialiser.discrete
    if transport and np.isin(transport.first_parents, discrete).any():
        state = transport.to_state(start)  # what is tied to an indicator goes with it
        state[discrete] = shuffled[discrete]
        shuffled = transport.to_model(state)
    return shuffled if initialiser.is_possible(shuffled) else start
