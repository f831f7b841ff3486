"""Join the mixture's components into one transition, with jumps between them."""

import itertools

import numpy as np

from pymc_circular.chains.engine.mixture import Component, Mixture
from pymc_circular.chains.engine.runs import Keep
from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.chains.kernels.random_walk import RANDOM
from pymc_circular.chains.kernels.region_jump import RegionJump
from pymc_circular.chains.kernels.within_region import WithinRegion
from pymc_circular.chains.kernels.wrap_angles import TURN, WrapAngles
from pymc_circular.tuning.pilot.budget import STAGE_SHARE
from pymc_circular.tuning.pilot.draws import Draws
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.survey import Survey
from pymc_circular.tuning.pilot.window import Window

_EVEN_SHARE = 0.15  # of jumps are aimed evenly, in case a mass was put far too low
_JUMP_CHAINS, _JUMP_TRIAL, _JUMP_ROWS = 4, 192, 96  # shows jumps as rare as one in fifty
_MOST_NUMBERED = 24  # regions in the result: all orders of four components, but not of five


def joined(survey: Survey, transitions: list[Transition]) -> tuple[Transition, Mixture]:
    """`transitions` are those of the joinable regions, each for its own coordinates."""
    windows = survey.joinable
    graph = survey.design.target.graph
    wrap = _common_turn(survey)
    masses = np.array([window.mass.log for window in windows])
    weights = np.nan_to_num(np.exp(masses - masses.max()), nan=1.0)
    weights = (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / len(weights)
    shares = dict(zip(windows, weights.tolist(), strict=True))
    components = (_in_turn(x, wrap)._replace(weight=shares.get(x, 0.0)) for x in survey.windows)
    bounds = np.array([graph.lower, graph.upper])
    if wrap:
        bounds[:, wrap.coordinates] = wrap.centre + np.array([[-TURN / 2], [TURN / 2]])
    mixture = survey.mixture._replace(components=tuple(components), bounds=bounds)

    own = map(_reversible_updates, transitions, (window.sampler for window in windows))
    updates = (
        RegionJump(len(windows) * mixture.orders <= _MOST_NUMBERED),
        *survey.relabellings,
        *survey.main.sampler.outer_updates,
        *map(WithinRegion, itertools.zip_longest(*own, fillvalue=Schedule(()))),
        *([wrap] if wrap else []),
    )
    steps = survey.main.sampler.difference_steps
    return Transition(Schedule(updates), steps, mixture=mixture), mixture


def _in_turn(window: Window, wrap: WrapAngles | None) -> Component:
    """With the centres of its angles in the common turn."""
    component, metric = window.component, window.component.metric
    if not (wrap and window.sampler.wrap):
        return component
    turns = np.rint((window.sampler.wrap.centre - wrap.centre) / TURN)
    centre = metric.centre.copy()
    centre[metric.coordinates.searchsorted(wrap.coordinates)] -= TURN * turns
    return component._replace(metric=metric._replace(centre=centre))


def _common_turn(survey: Survey) -> WrapAngles | None:
    """No move of an atlas's crosses the ends of a turn, so they go in the widest gap."""
    if not (wraps := [x.sampler.wrap for x in survey.joinable if x.sampler.wrap]):
        return None
    centres = np.sort([wrap.centre % TURN for wrap in wraps], axis=0)
    gaps = np.diff(centres, axis=0, append=centres[:1] + TURN)
    ends = np.take_along_axis(centres + gaps / 2, gaps.argmax(axis=0)[None], axis=0)[0]
    return wraps[0]._replace(centre=ends - TURN / 2)


def time_between_regions(survey: Survey, transition: Transition) -> Job[float]:
    """The correlation time of the folded chain, which rare jumps would make long."""
    trials, mixture = survey.trials, survey.mixture
    iterations = trials.budget.allow(_JUMP_TRIAL, STAGE_SHARE) if len(survey.joinable) > 1 else 0
    if not iterations:
        return 1.0
    homes = itertools.islice(itertools.cycle(survey.joinable), _JUMP_CHAINS)
    starts = [home.ends[0] for home in homes]
    keep = Keep(thin=-(-iterations // _JUMP_ROWS), states=True)
    runs = yield from trials.run_chains(transition, starts, iterations, keep)
    folded = [run._replace(states=mixture.folded(run.states)) for run in runs]
    return Draws(folded, keep.thin).correlation_time


def _reversible_updates(transition: Transition, sampler: Sampler) -> list[Update]:
    """Those that need the region's own coordinates."""
    updates = transition.schedule.updates[len(sampler.outer_updates) :]
    kept = list[Update]()
    for update in updates if sampler.map.keeps_state else updates[0].updates:
        if isinstance(update, Schedule):  # sweeps, which are reversible only in random order
            (walk,) = update.updates
            kept.append(Schedule((walk._replace(mode=RANDOM),), update.repeats * len(walk.scale)))
        elif not isinstance(update, WrapAngles):
            kept.append(update)
    return kept
