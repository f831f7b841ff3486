"""Carry the pilot's draws between the model's coordinates and those of a transport."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_circular.engine.chain import DENSITY
from pymc_circular.engine.engine import Engine
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.transport import Transport
from pymc_circular.execution.scheduler import Call, Job
from pymc_circular.geometry.metric_fit import fit_metric, mismatch
from pymc_circular.native import Matrix
from pymc_circular.pilot.sampler import Draws, Sampler
from pymc_circular.pilot.trials import Trials
from pymc_circular.steps.automatic import QUARTER_TURN

_FRESH_STEP = 0.6  # bold, since coordinates are changed only where they fit


class Coordinates(NamedTuple):
    """A sampler, and draws in the coordinates of its state."""

    sampler: Sampler
    draws: Draws


class Points(NamedTuple):
    positions: Matrix  # in the model's coordinates
    gradients: Matrix  # with the density as their last column

    @classmethod
    def of(cls, draws: Draws) -> "Points":
        return cls(draws.states, np.column_stack([draws.gradients, draws.lp]))

    @property
    def evaluations(self) -> int:
        return len(self.positions)

    def at(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.positions[rows], self.gradients[rows])

    def joined(self, other: "Points") -> "Points":
        return Points(*map(np.vstack, zip(self, other, strict=True)))


def evaluate_at(engine: Engine, positions: Matrix) -> Points:
    return Points(positions, engine.call_rows(DENSITY, positions))


def unmapped(trials: Trials, now: Coordinates) -> Job[Coordinates]:
    """Several stages ask for this, so the answer is kept with the draws."""
    sampler, draws = now
    if draws.unmapped is None:
        positions, ends = sampler.to_model(draws.states), sampler.to_model(np.array(draws.ends))
        (points,) = yield from trials.gather([Call(evaluate_at, (positions,))])
        plain, seen = refitted(now, points, ends)
        draws.unmapped = plain.hmc.metric, plain.misfit, seen
    metric, misfit, seen = draws.unmapped
    return Coordinates(_afresh(replace(sampler, transport=None), metric, misfit), seen)


def refitted(now: Coordinates, points: Points, ends: Matrix) -> Coordinates:
    """In the model's coordinates, with `points` in place of the draws."""
    return _with_metric(replace(now.sampler, transport=None), now.draws.elsewhere(*points, ends))


def mapped(plain: Coordinates, transport: Transport) -> Coordinates | None:
    """None if the transport cannot resolve some draw."""
    sampler, draws = plain
    states, gradients = transport.pull_back(*Points.of(draws))
    if not (np.isfinite(states).all() and np.isfinite(gradients[:, -1]).all()):
        return None
    draws = draws.elsewhere(states, gradients, transport.to_state(np.array(draws.ends)))
    return _with_metric(replace(sampler, transport=transport), draws)


def _with_metric(sampler: Sampler, draws: Draws) -> Coordinates:
    moved, rows = sampler.hmc.metric.coordinates, (draws.states, draws.gradients)
    spread = np.where(np.isfinite(draws.spread) & (draws.spread > 0), draws.spread, 1.0)[moved]
    metric = Metric.diagonal(moved, draws.states[0, moved], spread)
    with np.errstate(all="ignore"):
        # Draws from all along a deep neck can overflow in the model's coordinates.
        with contextlib.suppress(np.linalg.LinAlgError):
            fitted = fit_metric(metric, *rows)
            metric = fitted if np.isfinite(fitted.log_volume) else metric
        misfit = mismatch(metric, *rows)
    return Coordinates(_afresh(sampler, metric, misfit), draws)


def _afresh(sampler: Sampler, metric: Metric, misfit: float) -> Sampler:
    fresh = sampler.with_hmc(metric=metric, scale=np.array([_FRESH_STEP]), path_length=QUARTER_TURN)
    return replace(fresh, misfit=misfit)
