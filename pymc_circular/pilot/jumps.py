"""Join the mixture's components into one transition, with jumps between them."""

import itertools

import numpy as np

from pymc_circular.density.target import Target
from pymc_circular.engine.atlas import Atlas, Chart
from pymc_circular.engine.engine import Transition
from pymc_circular.engine.runs import Keep
from pymc_circular.engine.schedule import Schedule, Update
from pymc_circular.execution.scheduler import Job
from pymc_circular.kernels.indicator_gibbs import IndicatorGibbs
from pymc_circular.kernels.random_walk import RANDOM
from pymc_circular.kernels.region_jump import RegionJump
from pymc_circular.kernels.within_region import WithinRegion
from pymc_circular.kernels.wrap_angles import TURN, WrapAngles
from pymc_circular.pilot.budget import STAGE_SHARE
from pymc_circular.pilot.draws import Draws
from pymc_circular.pilot.mixture import Mixture
from pymc_circular.pilot.trials import Trials

_EVEN_SHARE = 0.15  # of jumps are aimed evenly, in case a mass was put far too low
_LEAST_SPREAD = 0.05  # of a discrete element, so that no value is ruled out of a region
_JUMP_CHAINS, _JUMP_TRIAL, _JUMP_ROWS = 4, 192, 96  # shows jumps as rare as one in fifty
_MOST_NUMBERED = 24  # regions in the result: all orders of four components, but not of five


def joined(target: Target, mixture: Mixture, transitions: list[Transition]) -> Transition:
    """`transitions` are those of the components, each for its own coordinates."""
    main, discrete = mixture.main.sampler, target.layout.discrete
    masses = np.array([each.region.log_mass for each in mixture.joinable])
    weights = np.nan_to_num(np.exp(masses - masses.max()), nan=1.0)
    weights = (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / len(weights)
    lower, upper, wrap = target.graph.lower.copy(), target.graph.upper.copy(), _common_turn(mixture)
    charts = []
    for component, weight in zip(mixture.joinable, weights, strict=True):
        sampler, seen = component.sampler, component.draws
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
    symmetries = tuple(relabel.symmetry for relabel in mixture.relabellings)
    atlas = Atlas.of(tuple(charts), symmetries, discrete, lower, upper)

    own = [
        _reversible_updates(t, len(c.sampler.discrete.updates))
        for t, c in zip(transitions, mixture.joinable, strict=True)
    ]
    layers = itertools.zip_longest(*own, fillvalue=Schedule(()))
    updates = (
        RegionJump(atlas, len(charts) * atlas.orders <= _MOST_NUMBERED),
        *mixture.relabellings,
        *main.discrete.updates,
        *(WithinRegion.of(atlas, layer) for layer in layers),
        *([wrap] if wrap else []),
    )
    return Transition(Schedule(updates), main.difference_steps)


def _common_turn(mixture: Mixture) -> WrapAngles | None:
    """No move of an atlas's crosses the ends of a turn, so they go in the widest gap."""
    if not (wraps := [x.sampler.wrap for x in mixture.joinable if x.sampler.wrap]):
        return None
    centres = np.sort([wrap.centre % TURN for wrap in wraps], axis=0)
    gaps = np.diff(centres, axis=0, append=centres[:1] + TURN)
    ends = np.take_along_axis(centres + gaps / 2, gaps.argmax(axis=0)[None], axis=0)[0]
    return wraps[0]._replace(centre=ends - TURN / 2)


def time_between_regions(trials: Trials, mixture: Mixture, transition: Transition) -> Job[float]:
    """The correlation time of the folded chain, which rare jumps would make long."""
    iterations = trials.budget.allow(_JUMP_TRIAL, STAGE_SHARE) if len(mixture.joinable) > 1 else 0
    if not iterations:
        return 1.0
    homes = itertools.islice(itertools.cycle(mixture.joinable), _JUMP_CHAINS)
    starts = [home.ends[0] for home in homes]
    keep = Keep(thin=-(-iterations // _JUMP_ROWS), states=True)
    runs = yield from trials.run_chains(transition, starts, iterations, keep)
    folded = [run._replace(states=mixture.folded(run.states)) for run in runs]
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
