"""Where steps were given: tune the numbers that they leave open."""

from pymc_circular.engine.engine import Transition
from pymc_circular.engine.runs import KEEP_NOTHING
from pymc_circular.engine.schedule import is_tunable
from pymc_circular.execution.scheduler import Job
from pymc_circular.pilot.budget import STAGE_SHARE
from pymc_circular.pilot.component import Component
from pymc_circular.pilot.sampler import with_scales
from pymc_circular.pilot.trials import Trials
from pymc_circular.steps.design import Design

_ADAPTATION_RATES = (1.0, 0.3)  # one round to find the order of magnitude, and one to settle
_ITERATIONS = 100  # in a round: the first guesses come from the fitted geometry, so are close


def tune_requested(trials: Trials, design: Design, component: Component) -> Job[Transition]:
    sampler, seen = component.sampler, component.draws
    schedule = design.schedule(component.geometry, sampler.hmc, sampler.discrete)
    states = [design.with_momentum(position, trials.rng) for position in seen.ends]
    for rate in _ADAPTATION_RATES if any(map(is_tunable, schedule.leaves())) else ():
        transition = Transition(schedule, sampler.difference_steps)
        iterations = trials.budget.allow(_ITERATIONS, STAGE_SHARE)
        runs = yield from trials.run_chains(transition, states, iterations, KEEP_NOTHING, rate)
        schedule, states = with_scales(schedule, runs), [run.end for run in runs]
    return Transition(schedule, sampler.difference_steps)
