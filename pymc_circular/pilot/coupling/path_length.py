"""Choose the trajectory time. Long ones mix slow directions, but can part chains."""

from typing import Any

import numpy as np

from pymc_circular.execution.scheduler import Job, together
from pymc_circular.native import Floats
from pymc_circular.pilot.component import Component, observe
from pymc_circular.pilot.coupling.contraction import contraction_rate
from pymc_circular.pilot.draws import Draws
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.pilot.trials import Trials

_GROWTH, _MOST_TRIALS = 1.6, 5  # up to a little over a turn and a half
_SLOW = 5.0  # the correlation time from which longer trajectories are worth a trial
_ITERATIONS, _BUDGET_SHARE = 48, 0.2  # of one trial; with fewer its score is mostly noise
_WORTHWHILE = 1.1  # a smaller gain is within that noise
_INDEPENDENT_JUMP = 1.0  # half that between independent draws: nothing more is to be gained
# Meeting counts as mixing of this many times the contraction rate, plus this share of the jump.
_JUMP_PER_RATE, _JUMP_WITHOUT_CONTRACTION = 8, 0.25
_EMPHASIS = 4.0  # the power of the mean: the slowest coordinates decide, but not one alone


def _jump(draws: Draws, spread: Floats) -> float:
    """The mean squared jump of the slowest coordinates, in their standard deviations."""
    chains = draws.by_chain[..., spread > 0]
    jumps = np.square(np.diff(chains, axis=1)).mean(axis=(0, 1)) / spread[spread > 0] ** 2
    return float(np.mean(jumps**-_EMPHASIS) ** (-1 / _EMPHASIS)) if jumps.all() else 0.0


def choose_path_length(trials: Trials, component: Component) -> Job[tuple[Sampler, float]]:
    """Lengthen it while that pays; also returns the gain in the rate of mixing per transition."""
    sampler, seen = component.sampler, component.draws
    if seen.correlation_time < _SLOW or not sampler.size:
        return sampler, 1.0
    best, best_score, jumps = sampler, 0.0, []
    for trial in range(_MOST_TRIALS):
        if trials.budget.allow(_ITERATIONS, _BUDGET_SHARE) < _ITERATIONS:
            break
        candidate = sampler.with_hmc(path_length=sampler.hmc.path_length * _GROWTH**trial)
        transition, metric = candidate.transition(), candidate.hmc.metric
        jobs: list[Job[Any]] = [
            observe(trials, candidate, seen.ends, _ITERATIONS, 0.0),
            contraction_rate(trials, transition, metric, seen.pairs(), _ITERATIONS // 2),
        ]
        tried, rate = yield from together(jobs)
        draws = tried.draws
        jump = _jump(draws, seen.spread)
        # Whichever of mixing and meeting is the slower decides how long a circle must be.
        meeting = _JUMP_PER_RATE * rate + _JUMP_WITHOUT_CONTRACTION * jump
        score = min(jump, meeting) / (draws.per_trajectory("n_steps") + 1)
        if trial and not score > _WORTHWHILE * best_score:
            break
        best, best_score = candidate, score
        jumps.append(jump)
        if jump > _INDEPENDENT_JUMP or candidate.steps == candidate.hmc.max_steps:
            break
    return best, (jumps[-1] / jumps[0] if jumps and all(jumps) else 1.0)
