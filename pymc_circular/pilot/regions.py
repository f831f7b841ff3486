"""Regions of the posterior, their rough masses, and starts that are overdispersed around them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_circular.engine.engine import Sites
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.order import median
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.engine.transport import Transport
from pymc_circular.geometry.geometry import Geometry
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.pilot.dispersal import Dispersal
from pymc_circular.pilot.entropy import joint_entropy
from pymc_circular.pilot.mode_search import Peak
from pymc_circular.pilot.sampler import Draws, Sampler

# A start is a draw pushed out to twice its distance from the centre, plus noise from the metric:
# three standard deviations wide in all, and still two if the metric misses a long direction.
_DRAW_FACTOR, _NOISE_FACTOR = 2.0, np.sqrt(5.0)
_LEAST_SPREAD = 0.5  # of an integer, so that one that never moved is dispersed too
_SHUFFLED_SHARE = 0.5  # the others keep the region's discrete values, which may be what defines it
_UNDISPERSED_SHARE = 1 / 3  # of a minor region's starts: a wide one may fall out of a narrow basin
_RETREATS, _RETREAT = 8, 0.2  # at most, and the share of the way back to its draw in each
_AT_ONCE = 10  # starts; a fixed number, so that asking for more changes none of the first
_DRAWS_KEPT = 64  # of a region: more than a run has starts
_SEPARATION = 4.0  # in standard deviations, beyond which a region's own draws do not reach
_LABEL_SPREAD = 0.2  # added to an integer's, so that another value of a sure one is separate
# In log mass. The second is about one draw of a default run.
_FAR_LIGHTER, _NEGLIGIBLE = 12.0, 8.0
_DOUBT_PER_DIMENSION = 0.1  # in log mass, for correlations that a short chain cannot show
_ROWS_PER_DRAW = 4  # kept rows that are worth one independent draw
_LEVEL_NATS, _LEVEL_SPREADS = 3, 2  # within a mode the log density varies as the root of its size


class Region(NamedTuple):
    draws: Matrix
    centre: Floats
    log_mass: float  # up to a constant that all regions share
    doubt: float  # how far off that may be, whatever the chain was like
    error: float  # the same, by the chain's own evidence
    height: float  # the mean log density
    metric: Metric  # of the chain that found it
    width: Floats  # relative to the metric, along each whitened coordinate

    @classmethod
    def around(cls, states: Matrix, gradients: Matrix, lp: Floats, metric: Metric) -> "Region":
        """Mass is mean density times volume, so its log is mean `lp` plus entropy."""
        with np.errstate(all="ignore"):
            z, force = metric.whitened(states), metric.whitened_gradients(gradients)
            spread, push = z.std(axis=0), force.std(axis=0)
            width = np.sqrt(spread / push)
            # The spreads bound the entropy from above and the forces from below (Stam's
            # inequality), and `width` is midway. The 2 / n is the bias of n draws.
            gap = np.nan_to_num(
                np.abs(np.sum(np.log(spread * push) + 2 / len(lp))), nan=np.inf, posinf=np.inf
            )
            # A chain that could not move at all is somewhere very narrow; the force says how much.
            still = np.ptp(states[:, metric.coordinates], axis=0) == 0
            width = np.where(still, np.minimum(1 / np.abs(force).max(axis=0), 1.0), width)
        width = np.where(np.isfinite(width) & (width > 0), width, 1.0)
        entropy = joint_entropy(np.delete(states, metric.coordinates, axis=1))
        volume = metric.log_volume + np.log(width).sum()
        log_mass = float(lp.mean() + volume + entropy.nats)
        doubt = np.sqrt(len(width)) + _DOUBT_PER_DIMENSION * len(width) + entropy.doubt
        error = gap / 2 + lp.std() / np.sqrt(len(lp) / _ROWS_PER_DRAW) + entropy.doubt
        kept = states[:: max(1, len(states) // _DRAWS_KEPT)].copy()
        return cls(kept, states.mean(axis=0), log_mass, doubt, error, lp.mean(), metric, width)

    @classmethod
    def of(cls, sampler: Sampler, seen: Draws) -> "Region":
        return cls.around(seen.states, seen.gradients, seen.lp, sampler.hmc.metric)

    def peak(self) -> Peak:
        """Where to begin tuning here."""
        scale = self.metric.conditional_scales(self.metric.coordinates) * self.width
        return Peak(self.draws[-1], scale, self.log_mass, False, 0)

    def is_level_with(self, other: "Region") -> bool:
        """A mirror image is; a funnel's neck is far higher, and a long tail far lower."""
        margin = _LEVEL_NATS + _LEVEL_SPREADS * np.sqrt(len(self.centre))
        return bool(abs(self.height - other.height) < margin)

    def seems_negligible_beside(self, other: "Region") -> bool:
        """With no margin for error, so this alone is no reason to drop it."""
        return other.log_mass - self.log_mass > _FAR_LIGHTER

    def is_negligible_beside(self, other: "Region") -> bool:
        deficit = other.log_mass - self.log_mass
        if deficit > _FAR_LIGHTER + self.doubt + other.doubt:
            return True
        # A mirror image seems light if a chain could not fill it, and nothing in the draws says so.
        return deficit > _NEGLIGIBLE + self.error + other.error and not self.is_level_with(other)


class Home:
    """Some draws, with which others are compared."""

    def __init__(self, draws: Matrix, geometry: Geometry, discrete: Ints) -> None:
        self._geometry, self._discrete = geometry, discrete
        here = self._whitened(draws)
        self._centre, half = here.mean(axis=0), max(1, len(here) // 2)
        self._reach = max(np.square(here - self._centre).sum(axis=1).max(), here.shape[1])
        self._early, self._late = here[:half].mean(axis=0), here[-half:].mean(axis=0)
        self._offsets = (here[-half:] - self._late) / math.sqrt(half)

    def _whitened(self, states: Matrix) -> Matrix:
        found, discrete = self._geometry.metric.whitened(states), self._discrete
        if not len(discrete):
            return found
        labels = states[:, discrete] / (self._geometry.spread[discrete] + _LABEL_SPREAD)
        return np.hstack([found, labels])

    def excludes(self, states: Matrix) -> bool:
        """Whether they lie apart from it, all round, or along a line chosen from other draws."""
        there = self._whitened(states)
        radii = np.sqrt(np.square(there - self._centre).sum(axis=1))
        if median(radii) > _SEPARATION * math.sqrt(self._reach):
            return True
        # In many dimensions any two sets look apart along the line between their own means.
        half = max(1, len(there) // 2)
        direction = there[:half].sum(axis=0) / half - self._early
        near = self._offsets @ direction
        spread = math.sqrt(max(near @ near, direction @ direction / 4))
        return bool(median((there[-half:] - self._late) @ direction) > _SEPARATION * spread)


def are_separate(a: Matrix, b: Matrix, geometry: Geometry, discrete: Ints) -> bool:
    return Home(a, geometry, discrete).excludes(b)


class StartDistribution(NamedTuple):
    """p0, which gives positions in the model's coordinates. Its first region is the main one."""

    regions: tuple[Region, ...]
    spread: Floats  # of every coordinate, in the main region
    transport: Transport | None = None  # the main region, and no other, is in its coordinates
    # With a latent field, the main region's starts are dispersed in standard coordinates, by this
    # metric. Dispersed element by element, a field would be far rougher than any draw.
    sites: Sites | None = None
    standard: Metric | None = None

    def draws(self, dispersal: Dispersal, rng: np.random.Generator) -> Iterator[Floats]:
        while True:
            yield from self.around(rng.integers(len(self.regions), size=_AT_ONCE), dispersal, rng)

    def around(self, homes: Ints, dispersal: Dispersal, rng: np.random.Generator) -> Matrix:
        """A start for each of these numbers of regions."""
        starts = np.empty((len(homes), len(self.spread)))
        for home in sorted(set(homes.tolist())):
            rows = np.flatnonzero(homes == home)
            starts[rows] = self._around(home, len(rows), dispersal, rng)
        return starts

    def _around(
        self, home: int, count: int, dispersal: Dispersal, rng: np.random.Generator
    ) -> Matrix:
        region, discrete = self.regions[home], dispersal.discrete
        metric, transport = region.metric, None if home else self.transport
        draws = region.draws[rng.integers(len(region.draws), size=count)]
        if self.sites and home:
            return draws
        centre, standardiser = region.centre.copy(), None
        if self.sites and self.standard:
            standardiser, metric = Standardiser(dispersal.engine, self.sites), self.standard
            draws, centre[metric.coordinates] = standardiser.to_state(draws), metric.centre
        starts = centre + _DRAW_FACTOR * (draws - centre)
        noise = _NOISE_FACTOR * rng.standard_normal(draws.shape)
        width = region.width if home else 1.0
        starts[:, metric.coordinates] += metric.offsets(noise[:, metric.coordinates] * width)
        if len(discrete):
            starts[:, discrete] += noise[:, discrete] * self.spread[discrete].clip(_LEAST_SPREAD)
        if transport:
            starts = _within_reach(transport, region, draws, starts)
        starts = dispersal.towards(draws, starts, rng, transport or standardiser)
        for k in np.flatnonzero(rng.random(count) < _SHUFFLED_SHARE) if len(discrete) else ():
            starts[k] = _shuffled(starts[k], transport, dispersal, rng)
        if home:
            is_kept = rng.random(count) < _UNDISPERSED_SHARE
            starts[is_kept] = draws[is_kept]
        return starts


def _within_reach(transport: Transport, region: Region, draws: Matrix, starts: Matrix) -> Matrix:
    """With no scale beyond its limits. If its parents put it there, a map is being extrapolated
    to where no chain could move, so the whole start draws nearer.
    """
    limits, scales = transport.limits(region.draws), transport.scales
    centre, far = region.centre[scales], _SEPARATION * region.draws[:, scales].std(axis=0)
    for _ in range(_RETREATS):
        confined = transport.confined(starts, limits)
        before, after = (abs(rows[:, scales] - centre) for rows in (starts, confined))
        if not (is_flung := (after > np.maximum(before, far)).any(axis=1)).any():
            break
        starts[is_flung] += _RETREAT * (draws - starts)[is_flung]
    return confined


def _shuffled(
    start: Floats, transport: Transport | None, dispersal: Dispersal, rng: np.random.Generator
) -> Floats:
    shuffled, discrete = dispersal.shuffled(start, rng), dispersal.discrete
    if transport and np.isin(transport.first_parents, discrete).any():
        state = transport.to_state(start)  # what is tied to an indicator goes with it
        state[discrete] = shuffled[discrete]
        shuffled = transport.to_model(state)
    return shuffled if dispersal.is_possible(shuffled) else start
