"""Adaptation answers every rejection with a smaller step, so a small one is put to the test."""

import numpy as np

from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.chains.kernels.hmc import LONGEST_STEP
from pymc_circular.tuning.pilot.draws import Draws
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.window import observe

FRESH_STEP = 0.3  # safe under a metric that is about right
_STUCK_STEP, _STUCK_ACCEPTANCE = 0.03, 0.2  # no posterior needs such steps under a fair metric
_SMALL_STEP, _STEP_GROWTH = 0.25, 3.0  # a step that is truly needed fails clearly at three times
_TOLERATED_LOSS = 0.05  # in acceptance: about the noise of a trial
_SHORTEST_TRIAL, _LONGEST_TRIAL = 16, 64  # enough to tell an acceptance to about that
_LOWER_AIM = 0.8  # of an acceptance that no smaller step improves
_TRIAL_SHARE = 0.1  # of the budget that is left


def is_stuck(sampler: Sampler, draws: Draws) -> bool:
    step = min(sampler.hmc.scale[0], sampler.hmc.path_length, draws.per_trajectory("step_size"))
    return step <= _STUCK_STEP or draws.per_trajectory("trajectories_accepted") <= _STUCK_ACCEPTANCE


def verify_step(trials: Trials, sampler: Sampler, draws: Draws) -> Job[Sampler]:
    """Take a larger step for as long as that costs no acceptance.

    Boundaries, jumps in the density and undefined gradients reject trajectories at any step size.
    Adaptation must then aim lower, or it would shrink the step until trajectories go nowhere.
    """
    hmc = sampler.hmc
    reached = min(_acceptance(draws), sampler.hmc.target_accept)
    while sampler.hmc.scale[0] < min(_SMALL_STEP, sampler.hmc.path_length):
        wanted = int(np.clip(draws.iterations // 2, _SHORTEST_TRIAL, _LONGEST_TRIAL))
        if trials.budget.allow(wanted, _TRIAL_SHARE) < wanted:
            break
        bolder = sampler.with_hmc(scale=np.minimum(_STEP_GROWTH * sampler.hmc.scale, LONGEST_STEP))
        seen = (yield from observe(trials, bolder, draws.ends, wanted, 0.0)).draws
        # Trajectories that were cut short were accepted for that, and moved as little.
        reach = (_time(bolder) / _time(sampler)) ** 2
        found = _acceptance(seen)
        if found < (reached - _TOLERATED_LOSS) / reach or seen.per_trajectory("divergences"):
            break
        sampler = bolder
        reached = min(reached, found) if reach > 1 else reached
    if sampler.hmc.scale[0] >= max(_SMALL_STEP, _STEP_GROWTH * hmc.scale[0]):
        return sampler.with_hmc(target_accept=min(hmc.target_accept, _LOWER_AIM * reached))
    return sampler


def _time(sampler: Sampler) -> float:
    return min(sampler.hmc.path_length, sampler.hmc.scale[0] * sampler.hmc.max_steps)


def _acceptance(draws: Draws) -> float:
    """Of the trajectories that met no boundary."""
    clear = 1 - draws.per_trajectory("at_boundary")
    return draws.per_trajectory("trajectories_accepted") / clear if clear else 1.0
