"""Stage 4: tune a sampler in each separate region, and join them all by jumps."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pymc_circular.density.target import Target
from pymc_circular.engine.atlas import Atlas, Chart
from pymc_circular.engine.engine import Transition
from pymc_circular.engine.runs import Keep
from pymc_circular.engine.schedule import Schedule, Update
from pymc_circular.execution.scheduler import Call, Job
from pymc_circular.kernels.indicator_gibbs import IndicatorGibbs
from pymc_circular.kernels.random_walk import RANDOM
from pymc_circular.kernels.region_jump import RegionJump
from pymc_circular.kernels.relabel import Relabel
from pymc_circular.kernels.within_region import WithinRegion
from pymc_circular.kernels.wrap_angles import TURN, WrapAngles
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.coordinates import Coordinates, evaluate_at, refitted, unmapped
from pymc_circular.pilot.mode_search import Peak, find_peaks
from pymc_circular.pilot.region_search import find_regions
from pymc_circular.pilot.regions import Region, are_separate
from pymc_circular.pilot.sampler import Draws, geometry_of, observe
from pymc_circular.pilot.symmetries import find_symmetries
from pymc_circular.pilot.ties import Ties
from pymc_circular.pilot.trials import STAGE_SHARE, Trials
from pymc_circular.pilot.warmup import warm_up
from pymc_circular.steps.design import Design

_MOST_CHARTS = 32  # each is consulted in every transition
_AFFORDABLE, _MOST_GROWTH = 500_000, 2  # evaluations, and times those before, for the whole survey
_SEARCHES = 4  # further ones, of which the last must find nothing new
_FEWEST_BATCHES, _CHARTS_PER_BATCH = 4, 2  # of starts: ten for each region seldom miss its like
_LONGEST_WINDOW = 384  # of a minor region's warm-up, which may prove to be no region at all
_SPIKE_WIDTH = 0.1  # of another region, whose steps then seldom enter it
_REORDERED = 0.02  # the share of folded draws from which a sampler was fitted to a blend of orders
_RETUNING = 96  # iterations in which its step settles under a new metric
_EVEN_SHARE = 0.15  # of jumps are aimed evenly, in case a mass was put far too low
_LEAST_SPREAD = 0.05  # of a discrete element, so that no value is ruled out of a region
_JUMP_CHAINS, _JUMP_TRIAL, _JUMP_ROWS = 4, 192, 96  # shows jumps as rare as one in fifty
_MOST_NUMBERED = 24  # regions in the result: all orders of four components, but not of five


class Survey(NamedTuple):
    charted: list[Coordinates]  # the main region first; their draws are folded
    relabellings: list[Relabel]
    regions: list[Region]  # for the starts
    is_complete: bool = True  # False if searching had not ceased to find new regions
    dropped_mass: float = 0.0  # of the heaviest region that held no warm-up, over the main one's

    def without(self, region: Region) -> "Survey":
        mass = float(np.exp(region.log_mass - self.regions[0].log_mass))
        others = [other for other in self.regions if other is not region]
        return self._replace(regions=others, dropped_mass=max(mass, self.dropped_mass))

    @property
    def has_jumps(self) -> bool:
        return len(self.charted) > 1 or bool(self.relabellings)

    def folded(self, positions: Matrix) -> Matrix:
        return reduce(lambda x, relabel: relabel.symmetry.folded(x), self.relabellings, positions)

    def is_image(self, positions: Matrix, discrete: np.ndarray) -> bool:
        is_reordered = (self.folded(positions) != positions).any(axis=1).all()
        return bool(is_reordered) and not self.is_new(positions, discrete)

    def is_new(self, positions: Matrix, discrete: np.ndarray) -> bool:
        """Whether they lie apart from each charted region, or in a far smaller part of it."""
        folded = self.folded(positions)
        for sampler, seen in self.charted:
            states, geometry = sampler.to_state(folded), geometry_of(sampler, seen)
            with np.errstate(all="ignore"):
                spreads = geometry.metric.whitened(states).std(axis=0)
            is_spike = len(states) > 1 and spreads.size and 0 < spreads.min() < _SPIKE_WIDTH
            if not (is_spike or are_separate(seen.states, states, geometry, discrete)):
                return False
        return True


def survey_regions(
    trials: Trials,
    design: Design,
    ties: Ties | None,
    best: Peak,
    main: Coordinates,
    regions: list[Region],
    more_starts: Callable[[], Sequence[Floats]],
) -> Job[Survey]:
    """A run that weighs its regions can pass, so the search goes on until it finds no more."""
    target, discrete = design.target, design.target.layout.discrete
    # On a small budget, climbs that merely ended early look like regions.
    if len(regions) == 1 or trials.is_sparing or not (design.automatic and trials.has_budget):
        return Survey([main], [], regions)
    plain = (yield from unmapped(trials, main)) if main.sampler.transport else main
    centres = np.array([region.centre for region in regions[1:]])
    survey = Survey([], (yield from find_symmetries(trials, target, plain, centres)), [*regions])
    if not (main.draws.are_mixing or survey.relabellings):  # no jump would make up for that
        return Survey([main], [], regions)
    survey.charted.append((yield from _in_order(trials, survey, main)))
    if main.sampler.transport:
        # Starts around an image could not be spread in the map's coordinates, and would be far out
        # in them. The first relabelling takes the main region's own starts there instead.
        survey.regions[1:] = [x for x in regions[1:] if not survey.is_image(x.draws, discrete)]
    pending, limit = regions[1:], max(_AFFORDABLE, _MOST_GROWTH * trials.evaluations)
    for search in range(_SEARCHES + 1):
        known = len(survey.charted)
        for region in pending:
            if not survey.is_new(region.draws, discrete):
                continue
            if search:
                survey.regions.append(region)
            is_spent = trials.evaluations > limit or not trials.has_budget
            if is_spent or len(survey.charted) == _MOST_CHARTS:
                return survey._replace(is_complete=False)
            peak = region.peak()
            peak = peak._replace(position=survey.folded(peak.position))
            tuned = Coordinates(*(yield from warm_up(trials, design, peak, ties, _LONGEST_WINDOW)))
            if survey.is_new(tuned.sampler.to_model(tuned.draws.states), discrete):
                survey.charted.append((yield from _in_order(trials, survey, tuned)))
            elif region.seems_negligible_beside(regions[0]):  # and a tuned chain leaves it
                survey = survey.without(region)
        if not survey.has_jumps or (search and len(survey.charted) == known):
            return survey
        if search < _SEARCHES:
            batches = max(_FEWEST_BATCHES, len(survey.charted) // _CHARTS_PER_BATCH)
            starts = [start for _ in range(batches) for start in more_starts()]
            peaks = yield from find_peaks(trials, target, design.discrete_updates, starts)
            new = [peak for peak in peaks if survey.is_new(peak.position[None], discrete)]
            new = [peak._replace(position=survey.folded(peak.position)) for peak in new]
            is_new = partial(survey.is_new, discrete=discrete)
            found = yield from find_regions(trials, *main, [best, *new], discrete, is_new)
            pending = found.regions[1:]
    return survey._replace(is_complete=False)


def _in_order(trials: Trials, survey: Survey, tuned: Coordinates) -> Job[Coordinates]:
    """Tune again on folded draws, if components changed places during the warm-up."""
    positions = tuned.sampler.to_model(tuned.draws.states)
    folded = survey.folded(positions)
    if (folded != positions).any(axis=1).mean() <= _REORDERED:
        return tuned
    (points,) = yield from trials.gather([Call(evaluate_at, (folded,))])
    ends = survey.folded(tuned.sampler.to_model(np.array(tuned.draws.ends)))
    sampler, draws = refitted(tuned, points, ends)
    if iterations := trials.allow(_RETUNING, STAGE_SHARE):
        sampler, _ = yield from observe(trials, sampler, draws.ends, iterations, 1.0)
    return Coordinates(sampler, draws)


def joined(target: Target, survey: Survey, transitions: list[Transition]) -> Transition:
    """`transitions` are those of the charted regions, each for its own coordinates."""
    main, discrete = survey.charted[0].sampler, target.layout.discrete
    masses = np.array([Region.of(*tuned).log_mass for tuned in survey.charted])
    weights = np.nan_to_num(np.exp(masses - masses.max()), nan=1.0)
    weights = (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / len(weights)
    lower, upper, wrap = target.graph.lower.copy(), target.graph.upper.copy(), _common_turn(survey)
    charts = []
    for (sampler, seen), weight in zip(survey.charted, weights, strict=True):
        values = np.quantile(seen.states[:, discrete], 0.5, axis=0, method="lower")
        spreads, metric = np.maximum(seen.spread[discrete], _LEAST_SPREAD), sampler.hmc.metric
        if wrap and sampler.wrap:
            turns, centre = (
                np.rint((sampler.wrap.centre - wrap.centre) / TURN),
                metric.centre.copy(),
            )
            centre[metric.coordinates.searchsorted(wrap.coordinates)] -= TURN * turns
            metric = metric._replace(centre=centre)
        charts.append(Chart(sampler.transport, metric, metric.log_volume, weight, values, spreads))
    if wrap:
        lower[wrap.coordinates], upper[wrap.coordinates] = (
            wrap.centre - TURN / 2,
            wrap.centre + TURN / 2,
        )
    symmetries = tuple(relabel.symmetry for relabel in survey.relabellings)
    atlas = Atlas.of(tuple(charts), symmetries, discrete, lower, upper)

    own = [
        _reversible_updates(t, len(c.sampler.discrete.updates))
        for t, c in zip(transitions, survey.charted, strict=True)
    ]
    layers = itertools.zip_longest(*own, fillvalue=Schedule(()))
    updates = (
        RegionJump(atlas, len(charts) * atlas.orders <= _MOST_NUMBERED),
        *survey.relabellings,
        *main.discrete.updates,
        *(WithinRegion.of(atlas, layer) for layer in layers),
        *([wrap] if wrap else []),
    )
    return Transition(Schedule(updates), main.difference_steps)


def _common_turn(survey: Survey) -> WrapAngles | None:
    """No move of an atlas's crosses the ends of a turn, so they go in the widest gap."""
    if not (wraps := [sampler.wrap for sampler, _ in survey.charted if sampler.wrap]):
        return None
    centres = np.sort([wrap.centre % TURN for wrap in wraps], axis=0)
    gaps = np.diff(centres, axis=0, append=centres[:1] + TURN)
    ends = np.take_along_axis(centres + gaps / 2, gaps.argmax(axis=0)[None], axis=0)[0]
    return wraps[0]._replace(centre=ends - TURN / 2)


def time_between_regions(trials: Trials, survey: Survey, transition: Transition) -> Job[float]:
    """The correlation time of the folded chain, which rare jumps would make long."""
    iterations = trials.allow(_JUMP_TRIAL, STAGE_SHARE) if len(survey.charted) > 1 else 0
    if not iterations:
        return 1.0
    homes = itertools.islice(itertools.cycle(survey.charted), _JUMP_CHAINS)
    starts = [sampler.to_model(seen.ends[0]) for sampler, seen in homes]
    keep = Keep(thin=-(-iterations // _JUMP_ROWS), states=True)
    runs = yield from trials.run_chains(transition, starts, iterations, keep)
    folded = [run._replace(states=survey.folded(run.states)) for run in runs]
    return Draws(folded, keep.thin).correlation_time


def _reversible_updates(transition: Transition, discrete_count: int) -> list[Update]:
    """Those that need the region's own coordinates."""
    updates = transition.schedule.updates
    kept: list[Update] = [
        update for update in updates[:discrete_count] if isinstance(update, IndicatorGibbs)
    ]
    for update in updates[discrete_count:]:
        if isinstance(update, Schedule):  # sweeps, which are reversible only in random order
            (walk,) = update.updates
            kept.append(Schedule((walk._replace(mode=RANDOM),), update.repeats * len(walk.scale)))
        elif not isinstance(update, WrapAngles):
            kept.append(update)
    return kept
