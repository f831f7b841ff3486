"""A short pilot that checks and adjusts an earlier tuning, and gives up if it no longer serves.

Three things must hold: the posterior is near where it was, the search has found no other region,
and dispersed starts still meet about as soon.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.density.layout import coordinates_of
from pymc_circular.engine.chain import NORMAL, ROUNDED
from pymc_circular.engine.schedule import Schedule, is_tunable
from pymc_circular.execution.scheduler import Job
from pymc_circular.kernels.hmc import HMC
from pymc_circular.kernels.independence import Independence
from pymc_circular.kernels.indicator_gibbs import IndicatorGibbs
from pymc_circular.kernels.region_jump import RegionJump
from pymc_circular.latent.field import LatentField
from pymc_circular.native import Floats
from pymc_circular.pilot.budget import STAGE_SHARE
from pymc_circular.pilot.component import Component, observe
from pymc_circular.pilot.coupling.contraction import meeting_times
from pymc_circular.pilot.coupling.thinning import MEETINGS_PER_CIRCLE
from pymc_circular.pilot.coupling.variants import with_independence, without_gradient
from pymc_circular.pilot.initialiser import Initialiser
from pymc_circular.pilot.mixture import Mixture
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.pilot.search.modes import Mode
from pymc_circular.pilot.search.screening import Search
from pymc_circular.pilot.start_distribution import StartDistribution
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pilot.warm_field import settle_field
from pymc_circular.pilot.warmup.step_size import FRESH_STEP
from pymc_circular.pilot.warmup.windows import around_metric
from pymc_circular.steps.automatic import tuned_hmc
from pymc_circular.steps.design import Design

_CHAINS, _WINDOWS = 6, 3  # they begin at old draws, so many short chains show more than few long
_SHORTEST_WINDOW, _LONGEST_WINDOW = 12, 96  # otherwise two of the old run's draws
_APPROACH = 0.25  # the share of a window that is dropped
_ADAPTATION = 0.25  # as gentle as at the end of a cold pilot
# Root mean squares over the coordinates, beyond which the posterior is another one: its shift in
# standard deviations, and the log of the factor on its widths. The step may shrink by as much.
_FARTHEST, _MOST_RESCALED = 3.0, math.log(2)
_ARRIVED = 1.0  # a shift within which the first window's draws are already typical
_RESCALED, _MUCH_RESCALED = 0.3, 0.7  # log widths: beyond a window's noise, and worth another
_PAIRS, _OLD_PAIRS = 3, 8  # the weights of the new mean meeting time and of the old
_SLOWER, _SLACK = 2.5, 5.0  # times the old mean, plus transitions: more than the noise of three
_UNMEASURED_MEETING = 20.0  # the old mean, if the old pilot had no need of it


class WarmStart(NamedTuple):
    tuning: Tuning
    length: int  # of the old circles
    is_sound: bool  # whether that run had automatic steps, and passed
    variables: list[Any]  # as in its fingerprint
    digest: str  # of the tuning, by which a checkpoint knows it

    def positions(self, size: int) -> list[Floats]:
        """One in each old region, from which a fresh search should begin too."""
        if (p0 := self.tuning.starts) is None or len(p0.spread) != size:
            return []
        return [draws[-1] for draws in p0.draws_by_region()]

    def may_serve(self, design: Design) -> bool:
        """Jumps rest on the regions' masses, and ties on the data, so both start afresh."""
        old, p0, target = self.tuning, self.tuning.starts, design.target
        if not (self.is_sound and design.automatic and p0 and target.continuous):
            return False
        main = p0.regions[0]
        return (
            not (old.thin_needed or old.was_hurried)
            and not any(isinstance(x, RegionJump | IndicatorGibbs) for x in old.schedule.leaves())
            and (design.may_reparameterise or not (old.transport or old.sites))
            and len(p0.regions) == 1
            and len(main.centre) == target.layout.size
            and np.array_equal(main.metric.coordinates, coordinates_of(target.continuous))
        )


def warm_pilot(
    trials: Trials,
    design: Design,
    initialiser: Initialiser,
    warm: WarmStart,
    search: Search,
    draws: int,
) -> Job[Tuning | None]:
    """The `search` has been run. If the old tuning has a field, the engine must have it too."""
    old, target, field = warm.tuning, design.target, design.target.engine.field
    assert old.starts is not None
    positions = old.starts.regions[0].draws[:: _CHAINS + 1]
    trials.evaluations += len(positions)
    positions = old.transport.to_model(positions) if old.transport else positions
    if search.ties or not (target.densities(positions) > -np.inf).all():
        return None
    discrete = _with_old_scales(design.discrete_updates, old.schedule)
    if isinstance(field, LatentField):
        job = settle_field(trials, design, field, old, discrete, search)
    else:
        job = _adjusted(trials, design, old, discrete, search)
    if not (tuning := (yield from job)):
        return None
    if len(target.layout.discrete) and tuning.starts:
        seen = tuning.starts.regions[0].draws
        initialiser.refuse_frozen(
            old.transport.to_model(seen) if old.transport else seen, trials.rng
        )
    tuning = tuning._replace(found_all_regions=tuning.found_all_regions and search.is_finished)
    return (yield from _if_starts_meet(trials, initialiser, tuning, warm.length, draws))


def _adjusted(
    trials: Trials,
    design: Design,
    old: Tuning,
    discrete: Schedule,
    search: Search,
) -> Job[Tuning | None]:
    if not (main := (yield from _settle(trials, design, old, discrete))):
        return None
    mixture, sampler, region = Mixture(trials, design, None, main), main.sampler, main.region
    scale = region.metric.conditional_scales(region.metric.coordinates)
    # The mass that an optimisation would give it, were it normal.
    home = Mode(main.ends[0], scale, region.log_mass + sampler.size / 2, False, 0)
    if not mixture.holds_mode(search.modes[0]):
        yield from search.widen([main.ends[0]])
    if (yield from mixture.absorb(search.modes, home)):
        return None
    transition = sampler.transition()
    if old.transition.force == NORMAL:
        transition = without_gradient(main)
    elif any(isinstance(update, Independence) for update in old.schedule.leaves()):
        transition = with_independence(transition, sampler)
    return old._replace(
        schedule=transition.schedule,
        difference_steps=transition.difference_steps,
        starts=StartDistribution(
            (region,), main.draws.spread, sampler.transport, witnesses=mixture.witnesses()
        ),
        dropped_mass=max(old.dropped_mass, mixture.dropped_mass),
    )


def _with_old_scales(discrete: Schedule, old: Schedule) -> Schedule:
    """The updates themselves are new, since their terms are numbered by the rows of the data."""
    new, known = ([x.scale for x in each.leaves() if is_tunable(x)] for each in (discrete, old))
    is_alike = list(map(len, new)) == list(map(len, known[: len(new)]))
    return discrete.with_scales(known) if is_alike else discrete


def _settle(
    trials: Trials, design: Design, old: Tuning, discrete: Schedule
) -> Job[Component | None]:
    """Run chains from the old draws, and move and stretch the metric to where they go."""
    assert old.starts is not None
    before, target = old.starts.regions[0], design.target
    hmc = next(update for update in old.schedule.leaves() if isinstance(update, HMC))
    fresh = tuned_hmc(hmc.metric, design.target_accept)
    hmc = fresh._replace(scale=np.array([FRESH_STEP])) if hmc.force == NORMAL else hmc
    aim = hmc.target_accept if hmc.force == ROUNDED else fresh.target_accept
    sampler = Sampler(
        discrete,
        hmc._replace(target_accept=design.target_accept or aim, max_steps=trials.budget.most_steps),
        transport=old.transport,
    )
    ends = list(before.draws[np.linspace(0, len(before.draws) - 1, _CHAINS).astype(int)])
    length, centre = int(np.clip(2 * old.thin, _SHORTEST_WINDOW, _LONGEST_WINDOW)), before.centre
    for _ in range(_WINDOWS):
        if trials.budget.allow(length, STAGE_SHARE) < length:
            return None
        sampler = around_metric(target, sampler)
        seen = yield from observe(trials, sampler, ends, length, _ADAPTATION, _APPROACH)
        sampler, ends, now = seen.sampler, seen.draws.ends, seen.region
        metric = sampler.hmc.metric
        shift, whole_shift = (
            _size(metric.whitened(now.centre) - metric.whitened(x)) for x in (centre, before.centre)
        )
        logs, centre = np.log(now.width), now.centre
        scale = metric.scale * np.where(abs(logs) > _RESCALED, now.width, 1.0)
        rescaling = _size(np.log(scale / hmc.metric.scale))
        shrinking = math.log(hmc.scale[0] / sampler.hmc.scale[0])
        if not (whole_shift < _FARTHEST and max(rescaling, shrinking) < _MOST_RESCALED):
            return None
        moved = metric._replace(centre=centre[metric.coordinates], scale=scale)
        sampler = sampler.with_hmc(metric=moved)
        if shift < _ARRIVED and abs(logs).max() < _MUCH_RESCALED:
            return Component(around_metric(target, sampler), seen.draws)
    return None


def _size(values: Floats) -> float:
    return math.sqrt(np.square(values).mean())


def _if_starts_meet(
    trials: Trials, initialiser: Initialiser, tuning: Tuning, length: int, draws: int
) -> Job[Tuning | None]:
    """`tuning` still has the old meeting time and `thin`, for circles of that `length`."""
    transition, p0, rng = tuning.transition, tuning.starts, trials.rng
    assert p0 is not None
    homes = np.zeros(_PAIRS, dtype=int)
    starts = transition.state_at(p0.around(homes, initialiser, rng))
    pairs = list(zip(starts, rng.choice(p0.regions[0].draws, len(homes)), strict=True))
    before = tuning.meeting_time or _UNMEASURED_MEETING
    allowed = math.ceil(_PAIRS * (_SLOWER * before + _SLACK))
    times = yield from meeting_times(trials, transition, pairs, trials.budget.allow(allowed))
    if None in times or (total := sum(filter(None, times))) >= allowed:
        return None
    mean = (total + _OLD_PAIRS * tuning.meeting_time) / (
        _PAIRS + _OLD_PAIRS * bool(tuning.meeting_time)
    )
    thin = min(tuning.thin, math.ceil(length / draws))
    return tuning._replace(
        thin=max(thin, math.ceil(MEETINGS_PER_CIRCLE * mean / draws)),
        meeting_time=mean,
        is_warm=True,
    )
