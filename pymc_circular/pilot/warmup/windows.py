"""Warm-up in doubling windows, after each of which the metric and any map are fitted again."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_circular.density.kinks import ROUNDED_ACCEPT
from pymc_circular.density.layout import coordinates_of
from pymc_circular.density.target import Target
from pymc_circular.engine.chain import ROUNDED
from pymc_circular.engine.metric import Metric
from pymc_circular.execution.scheduler import Job
from pymc_circular.geometry.metric_fit import fisher_divergence, fit_metric
from pymc_circular.kernels.wrap_angles import WrapAngles
from pymc_circular.native import Floats
from pymc_circular.pilot.budget import STAGE_SHARE
from pymc_circular.pilot.component import Component, observe
from pymc_circular.pilot.draws import Draws
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.pilot.search.modes import Mode, typical_point
from pymc_circular.pilot.search.ties import Ties
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.warmup.laplace import first_metric
from pymc_circular.pilot.warmup.reparameterise import (
    SPENT,
    Attempts,
    reparameterise,
    wants_map,
)
from pymc_circular.pilot.warmup.step_size import FRESH_STEP, verify_step
from pymc_circular.steps.automatic import QUARTER_TURN, tuned_hmc
from pymc_circular.steps.design import Design

FEWEST_ITERATIONS = 4  # even with the budget spent, no mode is dropped unseen
_CHAINS = 4  # enough to show a chain that is stuck, and to keep cores busy
_FIRST_WINDOW, _LONGEST_WINDOW = 12, 1536  # a normal needs two windows; past the last, few improve
_FIRST_MAPPED_WINDOW = 48  # shorter ones hold too few draws to fit a map to
_APPROACH = 0.3  # the share of the first window in which chains are still arriving
_FEWEST_STEPS_ALLOWED = 8  # and one for each iteration of the window, to half the final limit
_WORTHWHILE_GAIN = 1.5  # a window that improved the fit by less is the last, if it was long enough
_DIVERGENCE_FLOOR = 0.05  # below this, a better fit no longer speeds the sampler
_GOOD_GUESS = 0.2  # a Fisher divergence that the few draws of the first window would not better
_FEWEST_DRAWS, _DRAWS_PER_DIVERGENCE = 40, 400  # independent ones; a normal's gradients tell all
_SIZE_NEEDING_ALL = 100  # smaller targets need fewer draws, as the root of their size
_WALL_SHARE = 0.4  # of trajectories: more would waste them, fewer would make them very short
_DIFFERENCE_STEP = 0.02  # in scales: over a simulator's rounding, yet with little bias
_BRISK_ITERATIONS = 24  # longer windows adapt the step more gently, in proportion
_TRANSFORMED = 4  # a fit this many times better says that the old metric's step size is no guide
_MOST_WALLED = 0.99  # keeps the shortening finite if every trajectory met a wall


def warm_up(
    trials: Trials,
    design: Design,
    mode: Mode,
    ties: Ties | None,
    review: Callable[[Component], list[int]] | None = None,
) -> Job[Component]:
    """Until more draws would not repay their cost, or `review` names no chain to go on with."""
    target, budget = design.target, trials.budget
    sampler, starts = yield from _first_guess(trials, design, mode, ties)
    attempts = Attempts() if design.may_reparameterise else SPENT
    length, now = _FIRST_WINDOW, None
    while (iterations := budget.allow(length, STAGE_SHARE)) or not now:
        is_first = now is None
        now = yield from _window(trials, sampler, starts, iterations or FEWEST_ITERATIONS, length)
        if not (chains := review(now) if review else range(_CHAINS)):
            break
        if len(chains) < _CHAINS and length < _LONGEST_WINDOW:  # the draws are of two regions
            length, starts = 2 * length, [now.draws.ends[k] for k in np.resize(chains, _CHAINS)]
            continue
        now, gain = yield from _adapted(trials, now, is_first)
        if length >= _LONGEST_WINDOW or iterations < length:
            break
        transport, is_early = now.sampler.transport, length < _FIRST_MAPPED_WINDOW
        if not is_early and budget.could_allow(2 * length, STAGE_SHARE):
            now, attempts = yield from reparameterise(trials, target, now, attempts)
        sampler, starts = now.sampler, now.draws.ends
        if sampler.transport is not transport:  # a guess too, until it has been run
            sampler = around_metric(target, sampler)
            length *= 2 - attempts.fits % 2  # at every other fit
            continue
        is_enough = _CHAINS * iterations / now.draws.correlation_time >= _draws_wanted(sampler)
        is_settled = not is_first and gain < _WORTHWHILE_GAIN and is_enough
        if is_settled and not (is_early and wants_map(target, now, attempts)):
            break
        length *= 2
    sampler = now.sampler.with_hmc(max_steps=budget.most_steps)
    return Component(around_metric(target, sampler), now.draws)


def _first_guess(
    trials: Trials, design: Design, mode: Mode, ties: Ties | None
) -> Job[tuple[Sampler, list[Floats]]]:
    """With starts near the mode, since from a mode itself few trajectories are accepted."""
    target = design.target
    metric = yield from first_metric(trials, mode, coordinates_of(target.continuous))
    near = [typical_point(target.engine, mode.position, metric, trials.rng) for _ in range(_CHAINS)]
    trials.evaluations += sum(cost for _, cost in near)
    discrete, transport = design.discrete_updates, ties.transport if ties else None
    if ties:
        discrete, centre = ties.discrete, ties.transport.to_state(mode.position)
        scale = np.where(np.isin(metric.coordinates, ties.transport.elements), 1.0, metric.scale)
        metric = Metric.diagonal(metric.coordinates, centre[metric.coordinates], scale)
    hmc = tuned_hmc(metric, design.target_accept)
    rounded = target.forms_under(ROUNDED)
    if rounded and not target.mismatch_of(rounded, mode.position[None]):
        hmc = hmc._replace(force=ROUNDED, target_accept=design.target_accept or ROUNDED_ACCEPT)
    sampler = around_metric(target, Sampler(discrete, hmc, transport=transport, ties=transport))
    return sampler, list(sampler.to_state(np.array([start for start, _ in near])))


def _window(
    trials: Trials, sampler: Sampler, starts: list[Floats], iterations: int, length: int
) -> Job[Component]:
    """`length` is what was asked for, and `iterations` what the budget allows."""
    steps = min(_FEWEST_STEPS_ALLOWED + length, trials.budget.most_steps // 2)
    limited, skip = sampler.with_hmc(max_steps=steps), _APPROACH * (length == _FIRST_WINDOW)
    # A chain that adapts freely shrinks its step on the way down a funnel, and stays there.
    rate = min(1.0, _BRISK_ITERATIONS / length)
    found = yield from observe(trials, limited, starts, iterations, rate, skip)
    retry_cost = found.draws.per_trajectory("n_steps") / max(limited.steps, found.sampler.steps)
    return Component(replace(found.sampler, retry_cost=max(1.0, retry_cost)), found.draws)


def _adapted(trials: Trials, now: Component, is_first: bool) -> Job[tuple[Component, float]]:
    """With the factor by which the metric or the path changed for the better."""
    sampler, draws = now.sampler, now.draws
    if not sampler.size:
        return now, 1.0
    sampler, gain = _refit(sampler, draws, is_first)
    sampler, shortening = _avoid_walls(sampler, draws.per_trajectory("walls"))
    sampler = yield from verify_step(trials, sampler, draws)
    return Component(sampler, draws), max(gain, shortening)


def _draws_wanted(sampler: Sampler) -> float:
    share = min(sampler.divergence, 1.0) * min(1.0, math.sqrt(sampler.size / _SIZE_NEEDING_ALL))
    return _FEWEST_DRAWS + _DRAWS_PER_DIVERGENCE * share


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
        before = fisher_divergence(hmc.metric, *rows)
        if is_first and before < _GOOD_GUESS:
            return replace(sampler, divergence=before), 1.0
        after = fisher_divergence(metric := fit_metric(hmc.metric, *rows), *rows)
    step = float(hmc.scale[0])
    if before > _TRANSFORMED * after + 1:
        step = max(step, FRESH_STEP)
    sampler = replace(
        sampler.with_hmc(metric=metric, scale=np.array([step])), divergence=float(after)
    )
    return sampler, float((before + _DIVERGENCE_FLOOR) / (after + _DIVERGENCE_FLOOR))


def _avoid_walls(sampler: Sampler, share: float) -> tuple[Sampler, float]:
    """Shorten the path if too many end at a wall, or let it grow back, to at most twice.

    Returns the factor by which it was shortened too.
    """
    hazard = -math.log1p(-min(share, _MOST_WALLED)) / -math.log1p(-_WALL_SHARE)
    path_length = min(sampler.hmc.path_length / max(hazard, 0.5), QUARTER_TURN)
    return sampler.with_hmc(path_length=path_length), sampler.hmc.path_length / path_length
