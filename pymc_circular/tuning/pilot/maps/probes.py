"""Draws whose scales are pushed further out, where starts will be and a long run will go."""

from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.transport import Transport
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.window import Points, evaluated

_FACTORS = 1.5, 4.0  # to a little beyond the spread of the starts
# A probe pushes about this many of any scales with equal sway: all at once would be nowhere likely.
# One with more sway, such as a global scale beside local ones, is pushed more often.
_PUSHED = 3
_DEEPEST = 30  # nats below its draw; no run would go further


class Probes(NamedTuple):
    every: Points
    # Without those far down a steep tail, or in a neck that the map misses by many widths.
    likely: Points
    is_pushed: np.ndarray  # for each of `every`, by coordinate


def probe(trials: Trials, sampler: Sampler, draws: Points) -> Job[Probes]:
    transport, rng = sampler.map, trials.rng
    assert isinstance(transport, Transport)
    states, before = transport.pull_back(*draws)
    scales = np.intersect1d(transport.scales, sampler.hmc.metric.coordinates)  # not indicators
    limits = transport.limits(states)
    count = len(states)
    sway = transport.scale_terms[scales]
    peers = len(sway) - np.searchsorted(np.sort(sway), sway)
    is_pushed = np.zeros(states.shape, dtype=bool)
    is_pushed[:, scales] = rng.random((count, len(scales))) * peers < _PUSHED
    states += is_pushed * (rng.uniform(*_FACTORS, (count, 1)) - 1) * (states - states.mean(axis=0))
    positions = transport.to_model(transport.confined(states, limits))
    is_placed = np.isfinite(positions).all(axis=1)
    points = yield from evaluated(trials, positions[is_placed], sampler.hmc.force)
    gradients = transport.pull_back(*points)[1]
    is_finite = np.isfinite(gradients).all(axis=1)
    is_near = gradients[:, -1] > before[is_placed, -1] - _DEEPEST
    return Probes(
        points.at(is_finite), points.at(is_finite & is_near), is_pushed[is_placed][is_finite]
    )
