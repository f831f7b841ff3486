"""The warm-up: rounds that double in length, after each of which the sampler is fitted again."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_circular.chains.engine.mixture import Component
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.chains.kernels.wrap_angles import WrapAngles
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats
from pymc_circular.tuning.geometry.metric_fit import fisher_divergence, fit_metric
from pymc_circular.tuning.pilot.budget import STAGE_SHARE
from pymc_circular.tuning.pilot.draws import Draws
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.warmup.guess import CHAINS, Guess
from pymc_circular.tuning.pilot.warmup.step_size import FRESH_STEP, verify_step
from pymc_circular.tuning.pilot.window import Window, observe
from pymc_circular.tuning.steps.automatic import QUARTER_TURN
from pymc_circular.tuning.steps.design import Design

FEWEST_ITERATIONS = 4  # even with the budget spent, no mode is dropped unseen
_FIRST_ROUND, _LONGEST_ROUND = 12, 1536  # a normal needs two rounds; past the last, few improve
_CORRELATION_TIMES = 8  # in the first round from an earlier run's sampler
_ANOTHER_POSTERIOR = 4.0  # a change since that run, beyond which a fresh guess does better
_APPROACH = 0.3  # the share of the first round in which chains are still arriving
_FEWEST_STEPS_ALLOWED = 8  # and one for each iteration of the round, to half the final limit
_WORTHWHILE_GAIN = 1.5  # a round that improved the fit by less is the last, if it was long enough
_DIVERGENCE_FLOOR = 0.05  # below this, a better fit no longer speeds the sampler
_GOOD_GUESS = 0.2  # a Fisher divergence that the few draws of the first round would not better
_FEWEST_DRAWS, _DRAWS_PER_DIVERGENCE = 40, 400  # independent ones; a normal's gradients tell all
_SIZE_NEEDING_ALL = 100  # smaller targets need fewer draws, as the root of their size
# Independent draws, for proposals. More improve their tails, which is worth a trifling round.
_ENOUGH_IF_HELD, _AMPLE_IF_HELD, _TRIFLING_WORK = 200, 600, 3e8
_BOUNDARY_SHARE = 0.4  # of trajectories: more would waste them, fewer would make them very short
_DIFFERENCE_STEP = 0.02  # in scales: over a simulator's rounding, yet with little bias
_BRISK_ITERATIONS = 24  # longer rounds adapt the step more gently, in proportion
_TRANSFORMED = 4  # a fit this many times better says that the old metric's step size is no guide
_MOST_AT_BOUNDARY = 0.99  # keeps the shortening finite if every trajectory met a boundary


def warm_up(
    trials: Trials,
    design: Design,
    guess: Guess,
    review: Callable[[Window], list[int]] | None = None,
    may_settle: Callable[[Window], bool] = lambda window: True,
) -> Job[Window | None]:
    """Until more draws would not repay their cost, or `review` names no chain to go on with.

    None if the guess is given up.
    """
    target = design.target
    budget = trials.budget
    sampler = guess.sampler
    earlier = guess.earlier
    starts = list(sampler.transition.state_at(guess.starts))
    length = _first_length(earlier)
    now = None
    sampler = around_metric(target, sampler)
    while (iterations := budget.allow(length, STAGE_SHARE)) or not now:
        is_first = now is None
        now = yield from _round(
            trials, sampler, starts, iterations or FEWEST_ITERATIONS, length, is_first
        )
        if is_first and earlier:
            if (change := _change_since(earlier, sampler, now)) > _ANOTHER_POSTERIOR:
                return None
            if change < 1:
                now = _carried_over(earlier, now)
                break
        if not (chains := review(now) if review else range(CHAINS)):
            break
        if len(chains) < CHAINS and length < _LONGEST_ROUND:  # the draws are of two regions
            length = 2 * length
            starts = [now.draws.ends[k] for k in np.resize(chains, CHAINS)]
            continue
        now, gain = yield from _adapted(trials, now, is_first)
        if length >= _LONGEST_ROUND or iterations < length:
            break
        if not (refit := (yield from guess.refit(now, length))):
            return None
        now = refit.window
        sampler = around_metric(target, refit.sampler)
        starts = refit.window.draws.ends
        is_settled = (
            not is_first and gain < _WORTHWHILE_GAIN and _is_enough(design, now, iterations)
        )
        if is_settled and not refit.wanted and may_settle(now):
            break
        length = refit.wanted or 2 * length
    return Window(around_metric(target, now.sampler.with_most_steps(budget.most_steps)), now.draws)


def _first_length(earlier: Component | None) -> int:
    wanted = _CORRELATION_TIMES * earlier.correlation_time if earlier else 0
    return int(np.clip(wanted, _FIRST_ROUND, _LONGEST_ROUND / 2))


def _round(
    trials: Trials,
    sampler: Sampler,
    starts: list[Floats],
    iterations: int,
    length: int,
    is_first: bool,
) -> Job[Window]:
    """`length` is what was asked for, and `iterations` what the budget allows."""
    limited = sampler.with_most_steps(
        min(_FEWEST_STEPS_ALLOWED + length, trials.budget.most_steps // 2)
    )
    # A chain that adapts freely shrinks its step on the way down a funnel, and stays there.
    rate = min(1.0, _BRISK_ITERATIONS / length)
    found = yield from observe(
        trials, limited, starts, iterations, rate, _APPROACH if is_first else 0.0
    )
    retry_cost = found.draws.per_trajectory("n_steps") / max(limited.steps, found.sampler.steps)
    return Window(replace(found.sampler, retry_cost=max(1.0, retry_cost)), found.draws)


@np.errstate(all="ignore")
def _change_since(earlier: Component, given: Sampler, now: Window) -> float:
    """Of the posterior, by a first round with the `given` sampler. Below 1 it is only noise."""
    metric, draws = given.hmc.metric, now.draws
    shift = math.sqrt(np.square(metric.whitened(draws.states.mean(axis=0))).mean())
    divergence = fisher_divergence(metric, draws.states, draws.gradients)
    changes = [
        shift,
        divergence / (_GOOD_GUESS + _WORTHWHILE_GAIN * earlier.divergence),
        math.log2(given.hmc.scale[0] / now.sampler.hmc.scale[0]),
        *(abs(given.held.shifts(draws)) if given.held else ()),
    ]
    return float(np.nan_to_num(np.max(changes), nan=np.inf))


def _carried_over(earlier: Component, now: Window) -> Window:
    """So few draws say less than the earlier ones did, except of where the centre is."""
    draws = copy.copy(now.draws)
    metric = now.sampler.hmc.metric
    draws.correlation_time = max(
        earlier.correlation_time, draws.correlation_time / _WORTHWHILE_GAIN
    )
    metric = metric._replace(centre=draws.states.mean(axis=0)[metric.coordinates])
    return Window(now.sampler.with_hmc(metric=metric), draws)


def _adapted(trials: Trials, now: Window, is_first: bool) -> Job[tuple[Window, float]]:
    """With the factor by which the metric or the path changed for the better."""
    sampler, draws = now.sampler, now.draws
    if not sampler.size:
        return now, 1.0
    sampler, gain = _refit(sampler, draws, is_first)
    sampler, shortening = _avoid_boundaries(sampler, draws.per_trajectory("at_boundary"))
    sampler = replace(sampler, held=sampler.held and sampler.held.refitted(draws))
    sampler = yield from verify_step(trials, sampler, draws)
    return Window(sampler, draws), max(gain, shortening)


def _is_enough(design: Design, now: Window, iterations: int) -> bool:
    sampler = now.sampler
    share = min(sampler.divergence, 1.0) * min(1.0, math.sqrt(sampler.size / _SIZE_NEEDING_ALL))
    wanted = _FEWEST_DRAWS + _DRAWS_PER_DIVERGENCE * share
    if sampler.held:
        is_trifling = (
            2 * CHAINS * iterations * sampler.work(design.evaluation_work) < _TRIFLING_WORK
        )
        wanted = max(wanted, _AMPLE_IF_HELD if is_trifling else _ENOUGH_IF_HELD)
    return CHAINS * iterations / now.draws.correlation_time >= wanted


def around_metric(target: Target, sampler: Sampler) -> Sampler:
    """Set what follows from the metric: the steps of finite differences, and the angles' turn."""
    metric = sampler.metric
    differenced = target.engine.differenced
    angles = target.layout.angles
    if len(differenced):
        steps = _DIFFERENCE_STEP * metric.conditional_scales(differenced)
        sampler = replace(sampler, difference_steps=steps)
    return replace(sampler, wrap=WrapAngles.around(metric, angles)) if len(angles) else sampler


def _refit(sampler: Sampler, draws: Draws, is_first: bool) -> tuple[Sampler, float]:
    """Returns the factor by which the fit improved too."""
    hmc = sampler.hmc
    rows = (draws.states, draws.gradients)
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


def _avoid_boundaries(sampler: Sampler, share: float) -> tuple[Sampler, float]:
    """Shorten the path if too many end at a boundary, or let it grow back, to at most twice.

    Returns the factor by which it was shortened too.
    """
    hazard = -math.log1p(-min(share, _MOST_AT_BOUNDARY)) / -math.log1p(-_BOUNDARY_SHARE)
    path_length = min(sampler.hmc.path_length / max(hazard, 0.5), QUARTER_TURN)
    return sampler.with_hmc(path_length=path_length), sampler.hmc.path_length / path_length
