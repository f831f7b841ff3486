"""Stage 2: fit the metric and the step size on a few chains, in windows of growing length."""

import math
from dataclasses import replace

import numpy as np

from pymc_circular.density.layout import coordinates_of
from pymc_circular.density.target import Target
from pymc_circular.engine.metric import Metric
from pymc_circular.execution.scheduler import Job
from pymc_circular.geometry.metric_fit import fit_metric, mismatch
from pymc_circular.kernels.wrap_angles import WrapAngles
from pymc_circular.pilot.coordinates import Coordinates
from pymc_circular.pilot.laplace import first_metric
from pymc_circular.pilot.mode_search import Peak, typical_point
from pymc_circular.pilot.reparameterise import (
    SPENT,
    Attempts,
    reparameterise,
    wants_map,
)
from pymc_circular.pilot.sampler import Draws, Sampler, observe
from pymc_circular.pilot.ties import Ties
from pymc_circular.pilot.trials import STAGE_SHARE, Trials
from pymc_circular.pilot.verification import FRESH_STEP, verify_metric, verify_step
from pymc_circular.steps.automatic import QUARTER_TURN, tuned_hmc
from pymc_circular.steps.design import Design

_CHAINS = 4  # enough to show a chain that is stuck, and to keep cores busy
_FIRST_WINDOW, _LONGEST_WINDOW = 12, 1536  # a normal needs two windows; past the last, few improve
_FIRST_MAPPED_WINDOW = 48  # shorter ones hold too few draws to fit a map to
_APPROACH = 0.3  # the share of the first window in which chains are still arriving
_FEWEST_STEPS_ALLOWED = 8  # and one for each iteration of the window, to half the final limit
_WORTHWHILE_GAIN = 1.5  # a window that improved the fit by less is the last, if it was long enough
_MISFIT_FLOOR = 0.05  # below this, a better fit no longer speeds the sampler
_GOOD_GUESS = 0.2  # a misfit that the few draws of the first window would not better
_FEWEST_DRAWS, _DRAWS_PER_MISFIT = 40, 400  # independent ones; a normal's gradients tell all
_SIZE_NEEDING_ALL = 100  # smaller targets need fewer draws, as the root of their size
_WALL_SHARE = 0.4  # of trajectories: more would waste them, fewer would make them very short
_DIFFERENCE_STEP = 0.02  # in scales: over a simulator's rounding, yet with little bias
_BRISK_ITERATIONS = 24  # longer windows adapt the step more gently, in proportion
_TRANSFORMED = 4  # a fit this many times better says that the old metric's step size is no guide
_MOST_WALLED = 0.99  # keeps the shortening finite if every trajectory met a wall


def warm_up(
    trials: Trials, design: Design, peak: Peak, ties: Ties | None, longest: int = _LONGEST_WINDOW
) -> Job[tuple[Sampler, Draws]]:
    """Refit the metric after each window, until more draws would not repay their cost."""
    target, discrete, target_accept = design.target, design.discrete_updates, design.target_accept
    metric = yield from first_metric(trials, peak, coordinates_of(target.continuous))
    # From a mode itself, few trajectories are accepted; from far down a tail, few return.
    near = [typical_point(target.engine, peak.position, metric, trials.rng) for _ in range(_CHAINS)]
    starts = [start for start, _ in near]
    trials.evaluations += sum(cost for _, cost in near)
    sampler = Sampler(discrete, tuned_hmc(metric, target_accept))
    if ties:
        sampler = replace(sampler, discrete=ties.discrete, transport=ties.transport)
        starts, centre = list(sampler.to_state(np.array(starts))), sampler.to_state(peak.position)
        scale = np.where(np.isin(metric.coordinates, ties.transport.elements), 1.0, metric.scale)
        sampler = sampler.with_hmc(
            metric=Metric.diagonal(metric.coordinates, centre[metric.coordinates], scale)
        )
    sampler, length, draws = around_metric(target, sampler), _FIRST_WINDOW, None
    attempts = Attempts() if design.may_reparameterise and not ties else SPENT
    while iterations := trials.allow(length, STAGE_SHARE):
        first = draws is None
        limited = sampler.with_hmc(
            max_steps=min(_FEWEST_STEPS_ALLOWED + length, trials.most_steps // 2)
        )
        # A chain that adapts freely shrinks its step on the way down a neck, and stays there.
        rate = min(1.0, _BRISK_ITERATIONS / length)
        sampler, draws = yield from observe(
            trials, limited, starts, iterations, rate, _APPROACH * first
        )
        nominal = max(limited.steps, sampler.steps)
        sampler = replace(sampler, retry_cost=max(1.0, draws.per_trajectory("n_steps") / nominal))
        sampler, gain = _refit(sampler, draws, first) if sampler.size else (sampler, 1.0)
        sampler, shortening = _avoid_walls(sampler, draws.per_trajectory("walls"))
        if sampler.size:
            fitted = sampler.hmc.metric
            sampler = yield from verify_metric(trials, sampler, draws)
            if sampler.hmc.metric is fitted:
                sampler = yield from verify_step(trials, sampler, draws, iterations)
            else:
                gain = math.inf
        if length >= longest or iterations < length:
            break
        now, is_early = Coordinates(sampler, draws), length < _FIRST_MAPPED_WINDOW
        if not (is_early or ties) and trials.could_allow(2 * length, STAGE_SHARE):
            (sampler, draws), attempts = yield from reparameterise(trials, target, now, attempts)
        if sampler.transport is not now.sampler.transport:  # a guess too, until it has been run
            sampler, starts = around_metric(target, sampler), draws.ends
            length *= 2 - attempts.fits % 2  # at every other fit
            continue
        enough = _CHAINS * iterations / draws.correlation_time >= _draws_wanted(sampler)
        settled = not first and max(gain, shortening) < _WORTHWHILE_GAIN and enough
        if settled and not (is_early and wants_map(target, now, attempts)):
            break
        length, starts = 2 * length, draws.ends
    assert draws is not None
    return around_metric(target, sampler.with_hmc(max_steps=trials.most_steps)), draws


def _draws_wanted(sampler: Sampler) -> float:
    share = min(sampler.misfit, 1.0) * min(1.0, math.sqrt(sampler.size / _SIZE_NEEDING_ALL))
    return _FEWEST_DRAWS + _DRAWS_PER_MISFIT * share


def around_metric(target: Target, sampler: Sampler) -> Sampler:
    """Set what follows from the metric: the steps of finite differences, and the angles' turn."""
    metric, differenced, angles = (
        sampler.hmc.metric,
        target.engine.differenced,
        target.layout.angles,
    )
    if len(differenced):
        steps = _DIFFERENCE_STEP * metric.conditional_scales(differenced)
        sampler = replace(sampler, difference_steps=steps)
    return replace(sampler, wrap=WrapAngles.around(metric, angles)) if len(angles) else sampler


def _refit(sampler: Sampler, draws: Draws, is_first: bool) -> tuple[Sampler, float]:
    """Returns the factor by which the fit improved too."""
    hmc, rows = sampler.hmc, (draws.states, draws.gradients)
    with np.errstate(all="ignore"):
        before = mismatch(hmc.metric, *rows)
        if is_first and before < _GOOD_GUESS:
            return replace(sampler, misfit=before), 1.0
        after = mismatch(metric := fit_metric(hmc.metric, *rows), *rows)
    step = float(hmc.scale[0])
    if before > _TRANSFORMED * after + 1:
        step = max(step, FRESH_STEP)
    sampler = replace(sampler.with_hmc(metric=metric, scale=np.array([step])), misfit=float(after))
    return sampler, float((before + _MISFIT_FLOOR) / (after + _MISFIT_FLOOR))


def _avoid_walls(sampler: Sampler, share: float) -> tuple[Sampler, float]:
    """Shorten the path if too many end at a wall, or let it grow back, to at most twice.

    Returns the factor by which it was shortened too.
    """
    hazard = -math.log1p(-min(share, _MOST_WALLED)) / -math.log1p(-_WALL_SHARE)
    path_length = min(sampler.hmc.path_length / max(hazard, 0.5), QUARTER_TURN)
    return sampler.with_hmc(path_length=path_length), sampler.hmc.path_length / path_length
