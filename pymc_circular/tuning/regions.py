"""p0: starts that are overdispersed around every region that the pilot reached."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.kernels.metric import Metric
from pymc_circular.kernels.native import Floats, Ints, Matrix
from pymc_circular.tuning.dispersal import Dispersal
from pymc_circular.tuning.entropy import joint_entropy
from pymc_circular.tuning.geometry import Geometry

# A start is a draw pushed out to twice its distance from the centre, plus noise from the metric:
# three standard deviations wide in all, and still two if the metric misses a long direction.
_DRAW_FACTOR, _NOISE_FACTOR = 2.0, np.sqrt(5.0)
_DRAWS_KEPT = 64
_SEPARATION = 4.0
# In log mass. The second is about one draw of a default run.
_FAR_LIGHTER, _NEGLIGIBLE = 12.0, 8.0


class Region(NamedTuple):
    draws: Matrix
    centre: Floats
    log_mass: float  # up to a constant that all regions share
    doubt: float  # how far off that may be, whatever the walk was like
    error: float  # the same, by the walk's own evidence
    height: float  # the mean log density
    metric: Metric  # of the walk that found it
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
            # A walk that could not move at all is somewhere very narrow; the force says how much.
            still = np.ptp(states[:, metric.coordinates], axis=0) == 0
            width = np.where(still, np.minimum(1 / np.abs(force).max(axis=0), 1.0), width)
        width = np.where(np.isfinite(width) & (width > 0), width, 1.0)
        entropy = joint_entropy(np.delete(states, metric.coordinates, axis=1))
        volume = sum(np.log(factors).sum() for factors in (metric.scale, metric.lengths, width))
        log_mass = float(lp.mean() + volume + entropy.nats)
        doubt = np.sqrt(len(width)) + 0.1 * len(width) + entropy.doubt
        error = gap / 2 + lp.std() / np.sqrt(len(lp) / 4) + entropy.doubt
        kept = states[:: max(1, len(states) // _DRAWS_KEPT)].copy()
        return cls(kept, states.mean(axis=0), log_mass, doubt, error, lp.mean(), metric, width)

    def is_level_with(self, other: "Region") -> bool:
        """A mirror image is; a funnel's neck is far higher, and a long tail far lower."""
        return bool(abs(self.height - other.height) < 3 + 2 * np.sqrt(len(self.centre)))

    def is_negligible_beside(self, other: "Region") -> bool:
        deficit = other.log_mass - self.log_mass
        if deficit > _FAR_LIGHTER + self.doubt + other.doubt:
            return True
        # A mirror image seems light if a walk could not fill it, and nothing in the walk says so.
        return deficit > _NEGLIGIBLE + self.error + other.error and not self.is_level_with(other)


def are_separate(a: Matrix, b: Matrix, geometry: Geometry, discrete: Ints) -> bool:
    """Whether draws `b` lie apart from `a`, along a direction chosen from other draws of both."""

    def whitened(states: Matrix) -> Matrix:
        whole = states[:, discrete] / (geometry.spread[discrete] + 0.2)
        return np.hstack([geometry.metric.whitened(states), whole])

    here, there = whitened(a), whitened(b)
    # In many dimensions any two sets of draws look apart along the line between their own means.
    ours, theirs = (max(1, len(draws) // 2) for draws in (here, there))
    direction = there[:theirs].mean(axis=0) - here[:ours].mean(axis=0)
    near, far = here[-ours:] @ direction, there[-theirs:] @ direction
    spread = max(float(near.std()), float(np.linalg.norm(direction)) / 2)
    return bool(np.median(far) - near.mean() > _SEPARATION * spread)


class PilotStarts:
    def __init__(
        self, regions: Sequence[Region], geometry: Geometry, dispersal: Dispersal, discrete: Ints
    ) -> None:
        self.regions, self._geometry = list(regions), geometry
        self._dispersal, self._discrete = dispersal, discrete

    def __call__(self, rng: np.random.Generator) -> Floats:
        return self.around(self.regions[rng.integers(len(self.regions))], rng)

    def around(self, region: Region, rng: np.random.Generator) -> Floats:
        metric, discrete = region.metric, self._discrete
        draw = region.draws[rng.integers(len(region.draws))]
        start = region.centre + _DRAW_FACTOR * (draw - region.centre)
        noise = _NOISE_FACTOR * rng.standard_normal(len(draw))
        width = 1.0 if region is self.regions[0] else region.width
        start[metric.coordinates] += metric.offsets(noise[metric.coordinates] * width)
        start[discrete] += noise[discrete] * np.maximum(self._geometry.spread[discrete], 0.5)
        start = self._dispersal.towards(draw, start, rng)
        # Half keep their discrete values near the region's, which may be what defines it.
        if len(discrete) and rng.random() < 0.5:
            shuffled = self._dispersal.shuffled(start, rng)
            start = shuffled if self._dispersal.is_possible(shuffled) else start
        return start
