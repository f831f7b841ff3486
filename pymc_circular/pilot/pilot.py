"""The pilot from end to end. Nothing that it draws is kept, and all that it decides is frozen."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_circular.engine.engine import Transition
from pymc_circular.execution.scheduler import Job, together
from pymc_circular.native import Floats
from pymc_circular.pilot.coordinates import Coordinates
from pymc_circular.pilot.coupling import add_grids
from pymc_circular.pilot.dispersal import Dispersal
from pymc_circular.pilot.findings import absurd_values, free_rotation
from pymc_circular.pilot.meetings import may_gain_independence, time_meetings, with_independence
from pymc_circular.pilot.mode_search import Peak, find_peaks
from pymc_circular.pilot.path_length import choose_path_length
from pymc_circular.pilot.region_search import Found, find_regions
from pymc_circular.pilot.regions import Region, StartDistribution
from pymc_circular.pilot.requested_steps import tune_requested
from pymc_circular.pilot.sampler import Draws, Sampler
from pymc_circular.pilot.screening import search_harder
from pymc_circular.pilot.thinning import choose_thin
from pymc_circular.pilot.ties import Ties, find_ties
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pilot.warmup import warm_up
from pymc_circular.pilot.weighing import joined, survey_regions, time_between_regions
from pymc_circular.steps.design import Design

_WARM_UPS = 3  # how often tuning may begin, if a far heavier region keeps turning up
_HARDLY_MIXING = 100  # a correlation time with which no default run would pass
_CLEARLY_HEAVIER = 3.0  # in log mass, beyond the doubt: worth tuning again for


class _Local(NamedTuple):
    sampler: Sampler
    transition: Transition
    correlation_time: float


def run_pilot(
    trials: Trials,
    design: Design,
    dispersal: Dispersal,
    starts: Sequence[Floats],
    more_starts: Callable[[], Sequence[Floats]],
    draws: int,
    thin: int | None,
    announce: Callable[[str], None],
) -> Job[Tuning]:
    """`draws` and any `thin` are those of the circles to come."""
    announce("Pilot: finding the posterior")
    peaks = yield from find_peaks(trials, design.target, design.discrete_updates, starts)
    peaks, is_finished = yield from search_harder(trials, design, peaks, more_starts)
    ties, tied_peaks = yield from find_ties(trials, design, peaks[0])
    peaks = sorted(peaks + tied_peaks, key=lambda peak: -peak.log_mass)

    announce("Pilot: tuning")
    main, found, finding = yield from _tune_in_heaviest_region(trials, design, peaks, ties)
    if len(design.target.layout.discrete):
        dispersal.refuse_frozen(main.sampler.to_model(main.draws.states), trials.rng)
    survey = yield from survey_regions(
        trials, design, ties, peaks[0], main, found.regions, more_starts
    )
    p0 = StartDistribution(tuple(survey.regions), main.draws.spread, main.sampler.transport)

    announce("Pilot: measuring contraction")
    local = yield from together(
        [_couple(trials, design, each, draws * (thin or 1)) for each in survey.charted]
    )
    (sampler, transition, time), thin_needed = local[0], 0
    if survey.has_jumps:
        # A jump keeps its distance from the centre, so it cannot bring in a start from far out.
        own = [with_independence(each.transition, each.sampler) for each in local]
        transition = joined(design.target, survey, own)
        time = max(each.correlation_time for each in local)
        time = max(time, (yield from time_between_regions(trials, survey, transition)))
        p0 = p0._replace(spread=main.sampler.to_model(main.draws.states).std(axis=0))
    may_add, meeting_time = design.automatic and not survey.has_jumps, 0.0
    if finding and thin is None:  # the run need only show what fails
        thin, thin_needed = 1, math.ceil(time)
    # Giving the `thin` that a run chose must not change its transition.
    elif thin is None or (may_add and may_gain_independence(sampler)):
        transition, meetings = yield from time_meetings(
            trials, transition, p0, dispersal, sampler, time, may_add
        )
        meeting_time = meetings.mean
    if thin is None:
        thin, thin_needed = choose_thin(meetings, sampler, time, draws)
    return Tuning(
        schedule=transition.schedule,
        difference_steps=transition.difference_steps,
        transport=transition.transport,
        thin=thin,
        starts=p0,
        iterations=trials.iterations,
        evaluations=trials.evaluations + dispersal.evaluations,
        thin_needed=thin_needed,
        dropped_mass=max(found.dropped_mass, survey.dropped_mass),
        found_all_regions=is_finished and survey.is_complete and not finding,
        finding=finding,
        meeting_time=meeting_time,
        budget=trials.budget or 0,
        was_hurried=trials.was_hurried,
    )


def _tune_in_heaviest_region(
    trials: Trials, design: Design, peaks: list[Peak], ties: Ties | None
) -> Job[tuple[Coordinates, Found, str]]:
    """A peak's mass is a rough guess, so the first may lose its place once all are sampled.

    With a finding, if the chains hardly mix for a reason that no further tuning would remove.
    """
    discrete = design.target.layout.discrete
    for _ in range(_WARM_UPS):
        sampler, seen = yield from warm_up(trials, design, peaks[0], ties)
        if seen.correlation_time > _HARDLY_MIXING and (
            finding := _cause(trials, design, sampler, seen)
        ):
            return Coordinates(sampler, seen), Found([Region.of(sampler, seen)], 0.0), finding
        found = yield from find_regions(trials, sampler, seen, peaks, discrete)
        main, heaviest = found.regions[0], max(found.regions, key=lambda region: region.log_mass)
        lead = heaviest.log_mass - main.log_mass
        if lead < _CLEARLY_HEAVIER + max(heaviest.doubt, main.doubt) or not trials.has_budget:
            break
        heavier = heaviest.peak()._replace(log_mass=peaks[0].log_mass)
        lighter = peaks[0]._replace(position=sampler.to_model(seen.ends[0]), at_mode=False)
        peaks = [heavier, lighter, *peaks[1:]]
    return Coordinates(sampler, seen), found, ""


def _cause(trials: Trials, design: Design, sampler: Sampler, seen: Draws) -> str:
    positions, target = sampler.to_model(seen.states), design.target
    return absurd_values(target, positions) or free_rotation(trials, target, positions)


def _couple(trials: Trials, design: Design, tuned: Coordinates, length: int) -> Job[_Local]:
    """One region's transition, under which chains contract and then become equal."""
    (sampler, seen), time = tuned, tuned.draws.correlation_time
    if design.automatic:
        sampler, speed_up = yield from choose_path_length(trials, sampler, seen)
        transition, time = sampler.transition(), time / speed_up
    else:
        transition = yield from tune_requested(trials, design, sampler, seen)
    if design.needs_closing:
        transition = yield from add_grids(trials, design, transition, sampler, seen, length)
    return _Local(sampler, transition, time)
