"""Variants of a tuned transition, for targets on which HMC alone is expensive or meets slowly."""

from dataclasses import replace

import numpy as np

from pymc_circular.chains.engine.chain import NORMAL
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.kernels.independence import Independence
from pymc_circular.tuning.pilot.proposals import Normal, mixture_proposal
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.automatic import LARGEST_INDEPENDENT, QUARTER_TURN

_WALK_SHARE = 0.4  # of proposals; nothing else frees a chain from a tail that the fit has missed


def suits_independence(sampler: Sampler) -> bool:
    is_small = 0 < sampler.size <= LARGEST_INDEPENDENT
    return is_small and sampler.wrap is None and sampler.map.keeps_state


def with_independence(transition: Transition, sampler: Sampler) -> Transition:
    """A heavy tail holds trajectories for long, and this proposal leaves it in one move.

    Unchanged if it has that proposal already, or could not use one.
    """
    updates = transition.schedule.updates
    if not suits_independence(sampler) or any(isinstance(u, Independence) for u in updates):
        return transition
    return replace(transition, schedule=Schedule((*updates, Independence(sampler.hmc.metric))))


def without_gradient(window: Window) -> Transition:
    """Two proposals: the exact trajectory of the fitted normal law, and a fitted mixture."""
    sampler, draws, metric = window.sampler, window.draws, window.sampler.hmc.metric
    # For a normal law the mean gradient is exactly the error of the draws' mean.
    pull = metric.offsets(metric.whitened_gradients(draws.gradients.mean(axis=0)))
    metric = metric._replace(centre=draws.states.mean(axis=0)[metric.coordinates] + pull)
    trajectory = sampler.hmc._replace(
        metric=metric,
        scale=np.array([QUARTER_TURN]),
        path_length=QUARTER_TURN,
        max_steps=1,
        careful_share=0.0,
        grid_share=0.0,
        force=NORMAL,
    )
    root = metric.offsets(np.eye(sampler.size))
    law = Normal(1.0, metric.centre, root.T @ root)
    rows = draws.states[:, metric.coordinates]
    proposal = mixture_proposal(metric.coordinates, law, law, rows, draws.effective_count)
    proposal = proposal._replace(walk_share=_WALK_SHARE)
    schedule = Schedule((*sampler.discrete.updates, trajectory, proposal))
    return Transition(schedule, map=sampler.map)
