"""From a tuned mixture to a transition under which chains meet, and the length of its circles."""

import math

from pymc_circular.engine.engine import Transition
from pymc_circular.execution.scheduler import Job, together
from pymc_circular.pilot.component import Component
from pymc_circular.pilot.coupling.choice import Comparison
from pymc_circular.pilot.coupling.contraction import add_grids
from pymc_circular.pilot.coupling.requested_steps import tune_requested
from pymc_circular.pilot.coupling.thinning import choose_thin
from pymc_circular.pilot.coupling.variants import with_independence
from pymc_circular.pilot.initialiser import Initialiser
from pymc_circular.pilot.jumps import joined, time_between_regions
from pymc_circular.pilot.mixture import Mixture
from pymc_circular.pilot.start_distribution import StartDistribution
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.steps.design import Design


def couple(
    trials: Trials,
    design: Design,
    initialiser: Initialiser,
    mixture: Mixture,
    draws: int,
    thin: int | None,
    is_hopeless: bool,
) -> Job[Tuning]:
    """`draws` and any `thin` are those of the circles to come."""
    p0, has_jumps = (yield from _start_distribution(trials, mixture)), mixture.has_jumps
    main, components = mixture.main, mixture.joinable
    transitions = yield from together(
        [_couple_within(trials, design, each, draws * (thin or 1)) for each in components]
    )
    transition, time = transitions[0], max(each.draws.correlation_time for each in components)
    if has_jumps:
        # A jump keeps its distance from the centre, so it cannot bring in a start from far out.
        own = map(with_independence, transitions, (each.sampler for each in components))
        transition = joined(design.target, mixture, list(own))
        time = max(time, (yield from time_between_regions(trials, mixture, transition)))
    if is_hopeless:  # the run need only show what fails
        return Tuning.of(transition, p0, thin or 1)._replace(thin_needed=math.ceil(time))
    if thin and (has_jumps or not design.automatic):
        return Tuning.of(transition, p0, thin)

    # Giving the `thin` that a run chose must not change its transition.
    comparison = Comparison(trials, main, p0, initialiser)
    if has_jumps:
        found = yield from comparison.measure(transition, time)
    else:
        transition, found = yield from comparison.best(design.target, transition, time)
    is_hmc_alone = not main.sampler.discrete.updates
    if not (thin or choose_thin(found, draws, is_hmc_alone).thin_needed):
        found = yield from comparison.prolonged(transition, found)
    length = choose_thin(found, draws, is_hmc_alone)
    return Tuning.of(transition, p0, thin or length.thin)._replace(
        thin_needed=length.thin_needed,
        meeting_time=found.meeting_time,
        mixing_time=found.mixing_time,
    )


def _start_distribution(trials: Trials, mixture: Mixture) -> Job[StartDistribution]:
    main, *others = mixture.components
    plain = yield from together([each.unmapped(trials) for each in others])
    spread = main.positions.std(axis=0) if mixture.has_jumps else main.draws.spread
    regions = tuple(each.region for each in (main, *plain))
    return StartDistribution(regions, spread, main.sampler.transport, witnesses=mixture.witnesses())


def _couple_within(
    trials: Trials, design: Design, component: Component, length: int
) -> Job[Transition]:
    """A transition under which chains contract, and then become equal."""
    transition = component.sampler.transition()
    if not design.automatic:
        transition = yield from tune_requested(trials, design, component)
    if design.needs_closing:
        transition = yield from add_grids(trials, design, transition, component, length)
    return transition
