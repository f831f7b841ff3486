"""The pilot from end to end. Nothing that it draws is kept, and all that it decides is frozen."""

from collections.abc import Callable, Sequence

from pymc_circular.execution.scheduler import Job
from pymc_circular.native import Floats
from pymc_circular.pilot.coupling import add_grids
from pymc_circular.pilot.dispersal import Dispersal
from pymc_circular.pilot.meetings import time_meetings
from pymc_circular.pilot.mode_search import Peak, find_peaks
from pymc_circular.pilot.path_length import choose_path_length
from pymc_circular.pilot.region_search import find_regions
from pymc_circular.pilot.regions import Region, StartDistribution
from pymc_circular.pilot.requested_steps import tune_requested
from pymc_circular.pilot.sampler import Draws, Sampler
from pymc_circular.pilot.thinning import choose_thin
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pilot.warmup import warm_up
from pymc_circular.steps.design import Design

_WARM_UPS = 3  # how often tuning may begin, if a far heavier region keeps turning up
_CLEARLY_HEAVIER = 3.0  # in log mass, beyond the doubt: worth tuning again for


def run_pilot(
    trials: Trials,
    design: Design,
    dispersal: Dispersal,
    starts: Sequence[Floats],
    draws: int,
    thin: int | None,
    announce: Callable[[str], None],
) -> Job[Tuning]:
    """`draws` and any `thin` are those of the circles to come."""
    announce("Pilot: finding the posterior")
    peaks = yield from find_peaks(trials, design.target, design.discrete_updates, starts)

    announce("Pilot: tuning")
    sampler, seen, regions = yield from _tune_in_heaviest_region(trials, design, peaks)
    if len(design.target.layout.discrete):
        dispersal.refuse_frozen(sampler.to_model(seen.states), trials.rng)
    p0 = StartDistribution(tuple(regions), seen.spread, sampler.transport)

    announce("Pilot: measuring contraction")
    time = seen.correlation_time
    if design.automatic:
        sampler, speed_up = yield from choose_path_length(trials, sampler, seen)
        transition, time = sampler.transition(), time / speed_up
    else:
        transition = yield from tune_requested(trials, design, sampler, seen)
    if design.needs_closing:
        length = draws * (thin or 1)
        transition = yield from add_grids(trials, design, transition, sampler, seen, length)
    thin_needed = 0
    if thin is None:
        transition, meetings = yield from time_meetings(
            trials, transition, p0, dispersal, sampler, time, design.automatic
        )
        thin, thin_needed = choose_thin(meetings, sampler, time, draws, design.target.is_cheap)
    cost = trials.iterations, trials.evaluations + dispersal.evaluations
    return Tuning(transition.schedule, transition.difference_steps, thin, p0, *cost, thin_needed)


def _tune_in_heaviest_region(
    trials: Trials, design: Design, peaks: list[Peak]
) -> Job[tuple[Sampler, Draws, list[Region]]]:
    """A peak's mass is a rough guess, so the first may lose its place once all are sampled."""
    discrete = design.target.layout.discrete
    for _ in range(_WARM_UPS):
        sampler, seen = yield from warm_up(trials, design, peaks[0])
        regions = yield from find_regions(trials, sampler, seen, peaks, discrete)
        main, heaviest = regions[0], max(regions, key=lambda region: region.log_mass)
        lead = heaviest.log_mass - main.log_mass
        if lead < _CLEARLY_HEAVIER + max(heaviest.doubt, main.doubt) or not trials.has_budget:
            break
        scale = heaviest.metric.conditional_scales(heaviest.metric.coordinates) * heaviest.width
        heavier = peaks[0]._replace(position=heaviest.draws[-1], scale=scale, at_mode=False)
        lighter = peaks[0]._replace(position=sampler.to_model(seen.ends[0]), at_mode=False)
        peaks = [heavier, lighter, *peaks[1:]]
    return sampler, seen, regions
