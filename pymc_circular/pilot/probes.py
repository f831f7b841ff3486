"""Draws whose scales are pushed further out, where starts will be and a long run will go."""

from typing import NamedTuple

import numpy as np

from pymc_circular.engine.engine import Engine
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.transport import Transport
from pymc_circular.execution.scheduler import Call, Job
from pymc_circular.native import Matrix
from pymc_circular.pilot.coordinates import Points, evaluate_at
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.pilot.trials import Trials

_FACTORS = 1.5, 4.0  # to a little beyond the spread of the starts
_PUSHED = 3  # scales in one probe, on average: all of them at once would be nowhere likely
_DEEPEST = 30  # nats below its draw; no run would go further
_SETTLING_STEPS = 12  # each takes off about half of an error, which may be thousands
_SETTLED = 1.0  # a whitened force, for each coordinate, that a draw might well feel


class _Probes(NamedTuple):
    points: Points
    evaluations: int


def probe(trials: Trials, sampler: Sampler, draws: Points) -> Job[Points]:
    """Without those that end far down a steep bank."""
    transport, rng = sampler.transport, trials.rng
    assert transport is not None
    (states, before), scales = transport.pull_back(*draws), transport.scales
    limits, count = transport.limits(states), len(states)
    is_pushed = rng.random((count, len(scales))) * len(scales) < _PUSHED
    stretch = is_pushed * (rng.uniform(*_FACTORS, (count, 1)) - 1)
    states[:, scales] += stretch * (states - states.mean(axis=0))[:, scales]
    arguments = transport, sampler.hmc.metric, transport.confined(states, limits), before
    return (yield from trials.gather([Call(_settle, arguments)]))[0].points


def _settle(
    engine: Engine, transport: Transport, metric: Metric, states: Matrix, before: Matrix
) -> _Probes:
    """Down a neck a map may miss by many widths. A fit learns little from a point so far off, so
    the other coordinates move, by Newton's method, until they feel the force of `before`.
    """
    is_free = ~np.isin(metric.coordinates, transport.scales)
    evaluations = 0

    def visit(states: Matrix, before: Matrix) -> tuple[Points, Matrix, np.ndarray]:
        nonlocal evaluations
        positions = transport.to_model(states)
        is_finite = np.isfinite(positions).all(axis=1)
        points = Points(positions, np.full_like(before, np.nan))
        points.gradients[is_finite] = evaluate_at(engine, positions[is_finite]).gradients
        evaluations += int(is_finite.sum())
        excess = (transport.pull_back(*points)[1] - before)[:, metric.coordinates]
        force = metric.stretched(np.where(is_free, excess, 0) * metric.scale)
        return points, force, np.square(force).mean(axis=1)

    with np.errstate(all="ignore"):
        points, force, size = visit(states, before)
        rows, share = np.flatnonzero(size > _SETTLED), np.ones((len(states), 1))
        for _ in range(_SETTLING_STEPS):
            if not len(rows):
                break
            moved = states[rows]
            moved[:, metric.coordinates] += share[rows] * is_free * metric.offsets(force[rows])
            found, new_force, new_size = visit(moved, before[rows])
            is_better = new_size < size[rows]
            held, new = (states, *points, force, size), (moved, *found, new_force, new_size)
            for ours, theirs in zip(held, new, strict=True):
                ours[rows[is_better]] = theirs[is_better]
            share[rows[~is_better]] /= 2
            rows = rows[(size[rows] > _SETTLED) & (share[rows, 0] > 1 / 8)]
        gradients = transport.pull_back(*points)[1]
    is_finite = np.isfinite(gradients).all(axis=1)
    is_near = gradients[:, -1] > before[:, -1] - _DEEPEST
    return _Probes(points.at(is_finite & is_near), evaluations)
