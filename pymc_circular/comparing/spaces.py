"""The coordinates in which the evidence is integrated: the model's, or a latent field's."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.comparing.proposal import Component, Proposal
from pymc_circular.density.layout import coordinates_of
from pymc_circular.density.target import Target
from pymc_circular.engine.chain import DENSITY
from pymc_circular.engine.engine import Engine, Sites
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.execution.scheduler import Call, Executor, run_calls
from pymc_circular.kernels.region_jump import RegionJump
from pymc_circular.kernels.wrap_angles import TURN, WrapAngles
from pymc_circular.latent.field import LatentField
from pymc_circular.native import Ints, Matrix
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pilot.warmup.reparameterise import map_groups

_RIDGE = 1e-12


class Space(NamedTuple):
    draws: Matrix
    evaluate: Callable[[Matrix], Matrix]  # gradients, and the log density last; NaN outside
    guess: Proposal  # from the pilot
    groups: Sequence[Ints]  # to which a map may be fitted


def space_of(
    target: Target, tuning: Tuning, positions: Matrix, is_early: np.ndarray, executor: Executor
) -> Space:
    """It is fitted to no draws but the early ones. An angle is integrated over one turn."""
    angles, centre = target.layout.angles, np.zeros(len(target.layout.angles))
    for wrap in (x for x in tuning.schedule.leaves() if isinstance(x, WrapAngles)):
        centre = wrap.centre
    positions[:, angles] -= TURN * np.rint((positions[:, angles] - centre) / TURN)

    def evaluate(rows: Matrix) -> Matrix:
        found = np.full((len(rows), rows.shape[1] + 1), np.nan)
        is_inside = target.in_bounds(rows) & (abs(rows[:, angles] - centre) <= TURN / 2).all(axis=1)
        if is_inside.any():
            blocks = np.array_split(rows[is_inside], min(executor.workers, is_inside.sum()))
            calls = [Call(_densities, (tuning.sites, block)) for block in blocks]
            found[is_inside] = np.vstack(run_calls(executor, calls))
        return found

    guess = _pilot_proposal(target, tuning, positions[is_early])
    if tuning.sites and isinstance(field := target.engine.field, LatentField):
        states = Standardiser(target.engine, tuning.sites).to_state(positions)
        return _whitened(Space(states, evaluate, guess, ()), field.hyperparameters, is_early)
    return Space(positions, evaluate, guess, map_groups(target.layout))


def _densities(engine: Engine, sites: Sites | None, rows: Matrix) -> Matrix:
    if sites is None:
        return engine.call_rows(DENSITY, rows)
    lp, gradients = Standardiser(engine, sites).densities(rows)
    return np.column_stack([gradients, lp])


def _whitened(space: Space, hyper: Ints, is_early: np.ndarray) -> Space:
    """The hyperparameters have no gradient here, so they are given that of a normal law."""
    centre = space.draws[is_early][:, hyper].mean(axis=0)
    offsets = space.draws[:, hyper] - centre
    covariance = offsets[is_early].T @ offsets[is_early] / is_early.sum()
    factor = np.linalg.cholesky(covariance + _RIDGE * np.eye(len(hyper)))
    space.draws[:, hyper] = np.linalg.solve(factor, offsets.T).T

    def evaluate(rows: Matrix) -> Matrix:
        states = rows.copy()
        states[:, hyper] = centre + rows[:, hyper] @ factor.T
        found = space.evaluate(states)
        found[:, hyper] = -rows[:, hyper]
        found[:, -1] += np.log(np.diag(factor)).sum()
        return found

    return space._replace(evaluate=evaluate)


def _pilot_proposal(target: Target, tuning: Tuning, positions: Matrix) -> Proposal:
    discrete, p0 = target.layout.discrete, tuning.starts
    for atlas in (x.atlas for x in tuning.schedule.leaves() if isinstance(x, RegionJump)):
        components = [
            Component(x.transport, x.metric, discrete, x.values[None]) for x in atlas.charts
        ]
        return Proposal(components, np.array([x.weight for x in atlas.charts]), atlas.symmetries)
    metric = Metric.identity(coordinates_of(target.continuous))
    metric = p0.regions[0].metric if p0 and not tuning.sites else metric
    values = np.sort(positions[:, discrete], axis=0)
    return Proposal([Component(p0 and p0.transport, metric, discrete, values)], np.ones(1), ())
