"""Fit a field's sites, its step and the hyperparameters' proposal, in windows of growing length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from pymc_circular.density.kinks import ROUNDED_ACCEPT
from pymc_circular.engine.engine import Engine, Sites, Transition
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.runs import Keep
from pymc_circular.engine.schedule import Schedule
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.execution.scheduler import Job
from pymc_circular.kernels.mixture_proposal import MixtureProposal
from pymc_circular.kernels.standardised import Standardised
from pymc_circular.latent.field import LatentField
from pymc_circular.latent.sites import fit_sites, with_central_trends, with_mean_correction
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.budget import STAGE_SHARE
from pymc_circular.pilot.component import rows_to_keep
from pymc_circular.pilot.draws import Draws
from pymc_circular.pilot.fields.costs import Costs
from pymc_circular.pilot.fields.modes import FieldMode
from pymc_circular.pilot.fields.proposal import integer_proposals, proposals
from pymc_circular.pilot.proposals import Normal, fit_normal
from pymc_circular.pilot.sampler import Sampler, with_scales
from pymc_circular.pilot.trials import Trials
from pymc_circular.steps.automatic import QUARTER_TURN, tuned_hmc
from pymc_circular.steps.closing import with_trajectory_grids
from pymc_circular.steps.design import Design

_WINDOWS = 12, 24, 48, 96, 192, 384, 768
_APPROACH = 0.25  # the share of the first window in which chains are still arriving
_MOST_ROWS = 128  # of a chain in a window
# Effective draws in the last window. More improve the proposal's tails, which is worth a trifle.
_ENOUGH_DRAWS, _AMPLE_DRAWS, _TRIFLING_WORK = 200, 600, 3e8
_FEWEST_DRAWS = 20  # with fewer in the longest window, no run of a usual length would do
_FEWEST_SITE_DRAWS = 16  # with fewer, the sites at the mode are the better guess
_TARGET_ACCEPT, _FIRST_STEP, _MOST_CHANGE = 0.8, QUARTER_TURN / 3, 3
_MOST_STEPS = 48  # the approximation is of little use if more are needed
_REFINEMENT = 8  # few steps are the rule, so a rare neck can be followed with very fine ones
_STUCK, _HOPELESS_WINDOWS = 0.25, 3  # an acceptance rate; after so many the step is the shortest


@dataclass(frozen=True)
class FieldSampler:
    """Discrete updates; then the hyperparameters with u held, and u with them held."""

    sampler: Sampler  # whose HMC moves u
    moves: Sequence[MixtureProposal]
    sites: Sites

    def transition(self, grid_share: float = 0.0) -> Transition:
        hmc = Schedule((self.sampler.hmc,))
        hmc = with_trajectory_grids(hmc, grid_share) if grid_share else hmc
        inner = Standardised.of(*self.moves, *hmc.updates)
        return Transition(Schedule((*self.sampler.discrete.updates, inner)), sites=self.sites)


class WarmedUp(NamedTuple):
    tuned: FieldSampler
    draws: Draws  # of the last window
    law: Normal  # of the hyperparameters


def _next_step(sampler: Sampler, accepted: float, target_accept: float, window: int) -> Floats:
    """The energy error is about normal, with a spread that grows as the square of the step.

    Later changes are gentler, since steps that are too long can fail far more abruptly.
    """
    change = math.sqrt(ndtri(target_accept / 2) / ndtri(np.clip(accepted, 0.01, 0.999) / 2))
    most = _MOST_CHANGE ** math.sqrt(_WINDOWS[0] / window)
    step = sampler.hmc.scale * np.clip(change, 1 / max(most, 2), most)
    return step.clip(QUARTER_TURN / _MOST_STEPS, QUARTER_TURN)


def _refitted(engine: Engine, field: LatentField, sites: Sites, draws: Draws) -> Sites:
    trended = with_central_trends(field, Standardiser(engine, sites), draws.states)
    fitted = fit_sites(field, Standardiser(engine, trended), draws.states)
    fitted = with_mean_correction(field, engine, fitted, draws.states)
    has_factor = np.isfinite(Standardiser(engine, fitted).to_state(np.array(draws.ends))).all()
    return fitted if has_factor else sites


def warm_up_field(
    trials: Trials,
    design: Design,
    field: LatentField,
    modes: Sequence[FieldMode],
    starts: Matrix,
    costs: Costs,
) -> Job[WarmedUp | None]:
    """None if the chains hardly move."""
    target, hyper = design.target, field.hyperparameters
    laws = [
        Normal(share, mode.state[hyper], mode.factor @ mode.factor.T)
        for share, mode in zip(softmax([mode.log_mass for mode in modes]), modes, strict=True)
    ]
    hmc = tuned_hmc(Metric.identity(field.coordinates), None)._replace(
        target_accept=0.0,
        scale=np.array([_FIRST_STEP]),
        max_steps=min(trials.budget.most_steps, _MOST_STEPS),
        refinement=_REFINEMENT,
    )
    aim = design.target_accept or (ROUNDED_ACCEPT if field.is_rounded else _TARGET_ACCEPT)
    law, rows, stuck, found = laws[0], np.empty((0, len(hyper))), 0, None
    moves = proposals(hyper, laws, law, rows, 0.0)
    now = FieldSampler(Sampler(design.discrete_updates, hmc), moves, modes[0].standardiser.sites)
    for window in _WINDOWS:
        if not (length := trials.budget.allow(window, STAGE_SHARE)):
            return found
        chains, transition = list(found.draws.ends if found else starts), now.transition()
        keep = Keep(thin=-(-length // rows_to_keep(chains, _MOST_ROWS)), states=True)
        runs = yield from trials.run_chains(transition, chains, length, keep, _WINDOWS[0] / window)
        draws = Draws(runs, keep.thin, 0.0 if found else _APPROACH)
        accepted = draws.per_trajectory("trajectories_accepted")
        stuck = (stuck + 1) * (accepted < _STUCK)
        if stuck == _HOPELESS_WINDOWS or draws.per_trajectory("n_steps") > 2 * _MOST_STEPS:
            return None

        step = _next_step(now.sampler, accepted, aim, window)
        discrete = Schedule(with_scales(transition.schedule, runs).updates[:-1])
        sampler, sites = replace(now.sampler, discrete=discrete).with_hmc(scale=step), now.sites
        if len(draws.states) * accepted >= _FEWEST_SITE_DRAWS:
            sites = _refitted(target.engine, field, sites, draws)
        gained = len(runs) * length / max(draws.correlation_time, keep.thin)
        rows = np.vstack([rows[-len(draws.states) // 2 :], draws.states[:, hyper]])
        counts = np.full(len(rows), gained / len(draws.states))
        law = fit_normal(rows, counts, law)
        moves = proposals(hyper, laws, law, rows, counts.sum())
        now = FieldSampler(sampler, moves + integer_proposals(target.graph, draws.states), sites)
        found = WarmedUp(now, draws, law)

        next_work = 2 * len(runs) * window * costs.of_transition(sampler.steps)
        if gained >= (_AMPLE_DRAWS if next_work < _TRIFLING_WORK else _ENOUGH_DRAWS):
            break
    return found if gained >= _FEWEST_DRAWS or length < window else None
