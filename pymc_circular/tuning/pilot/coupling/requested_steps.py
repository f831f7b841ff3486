"""Where steps were given: tune the numbers that they leave open."""

from pymc_circular.chains.engine.runs import KEEP_NOTHING
from pymc_circular.chains.engine.schedule import is_tunable
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.tuning.pilot.budget import STAGE_SHARE
from pymc_circular.tuning.pilot.sampler import median_scales
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.design import Design

_ADAPTATION_RATES = (1.0, 0.3)  # one round to find the order of magnitude, and one to settle
_ITERATIONS = 100  # in a round: the first guesses come from the fitted geometry, so are close


def tune_requested(trials: Trials, design: Design, window: Window) -> Job[Transition]:
    sampler, seen = window.sampler, window.draws
    schedule = design.schedule(window.geometry, sampler.hmc, sampler.discrete)
    states = [design.with_momentum(position, trials.rng) for position in seen.ends]
    if not any(map(is_tunable, schedule.leaves())):
        return Transition(schedule, sampler.difference_steps)
    for rate in _ADAPTATION_RATES:
        transition = Transition(schedule, sampler.difference_steps)
        iterations = trials.budget.allow(_ITERATIONS, STAGE_SHARE)
        runs = yield from trials.run_chains(transition, states, iterations, KEEP_NOTHING, rate)
        schedule = schedule.with_scales(median_scales(runs))
        states = [run.end for run in runs]
    return Transition(schedule, sampler.difference_steps)
