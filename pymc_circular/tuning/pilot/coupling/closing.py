"""From tuned regions to a transition under which chains meet, and the length of its circles."""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.mixture import Mixture
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.scheduler import Job, together
from pymc_circular.tuning.pilot.coupling.choice import Comparison
from pymc_circular.tuning.pilot.coupling.contraction import add_grids
from pymc_circular.tuning.pilot.coupling.requested_steps import tune_requested
from pymc_circular.tuning.pilot.coupling.thinning import USUAL_DRAWS, Performance, choose_thin
from pymc_circular.tuning.pilot.coupling.variants import with_independence
from pymc_circular.tuning.pilot.initialiser import Initialiser
from pymc_circular.tuning.pilot.jumps import joined, time_between_regions
from pymc_circular.tuning.pilot.survey import Survey
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.tuning import Tuning
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.design import Design

_USUAL_CHAINS = 4  # whatever was asked for, so that a longer run begins as a shorter one does


class Coupling(NamedTuple):
    survey: Survey
    transition: Transition
    mixture: Mixture
    correlation_time: float
    trial: tuple[Comparison, Performance] | None = None  # unless meeting was not timed

    @property
    def work(self) -> float:
        """Of a usual run."""
        if not self.trial:
            return math.inf
        sampler, evaluation = self.survey.main.sampler, self.survey.design.evaluation_work
        price = sampler.work(evaluation) / sampler.cost
        return _USUAL_CHAINS * USUAL_DRAWS * self.trial[1].cost * price

    def is_hopeless(self, draws: int) -> bool:
        return not self.trial or bool(choose_thin(self.trial[1], draws, False).thin_needed)

    def tuning(self, draws: int, thin: int | None) -> Job[Tuning]:
        transition, sampler = self.transition, self.survey.main.sampler
        tuning = Tuning(transition.schedule, transition.difference_steps, self.mixture, thin or 1)
        if not self.trial:  # without a `thin`, the run need only show what fails
            return tuning if thin else tuning._replace(thin_needed=math.ceil(self.correlation_time))
        comparison, found = self.trial
        if not (thin or self.is_hopeless(draws)):
            found = yield from comparison.prolonged(transition, found)
        length = choose_thin(found, draws, not (sampler.discrete.updates or sampler.held))
        return tuning._replace(
            thin=thin or length.thin,
            thin_needed=length.thin_needed,
            meeting_time=found.meeting_time,
        )


def couple(
    initialiser: Initialiser, survey: Survey, length: int, is_measured: bool
) -> Job[Coupling]:
    """`length` is about that of the circles to come."""
    trials = survey.trials
    design = survey.design
    windows = survey.joinable
    mixture = survey.mixture
    transitions = yield from together([_couple_within(trials, design, x, length) for x in windows])
    transition = transitions[0]
    time = max(each.draws.correlation_time for each in windows)
    if survey.has_jumps:
        # A jump keeps its distance from the centre, so it cannot bring in a start from far out.
        own = map(with_independence, transitions, (each.sampler for each in windows))
        transition, mixture = joined(survey, list(own))
        time = max(time, (yield from time_between_regions(survey, transition)))
    if not is_measured:
        return Coupling(survey, transition, mixture, time)
    comparison = Comparison(trials, survey.main, mixture, initialiser)
    if survey.has_jumps:
        found = yield from comparison.measure(transition, time)
    else:
        transition, found = yield from comparison.best(design.target, transition, time)
    return Coupling(survey, transition, mixture, time, (comparison, found))


def _couple_within(trials: Trials, design: Design, window: Window, length: int) -> Job[Transition]:
    """A transition under which chains contract, and then become equal."""
    transition = window.sampler.transition
    if not design.automatic:
        transition = yield from tune_requested(trials, design, window)
    if design.needs_closing:
        transition = yield from add_grids(trials, design, transition, window, length)
    return transition
