"""Fit a triangular map to the draws, where no metric suits the model's own coordinates."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import ROUNDED
from pymc_circular.chains.engine.maps import Identity, Map
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component
from pymc_circular.chains.engine.order import median
from pymc_circular.chains.engine.transport import Transport
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.graph.density.kinks import ROUNDED_ACCEPT
from pymc_circular.graph.density.layout import Layout, coordinates_of
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.tuning.geometry.conditional_fit import robust_loss
from pymc_circular.tuning.geometry.metric_fit import diagonal_metric
from pymc_circular.tuning.geometry.transport_fit import Fitted, fit_again, fit_transport, joined
from pymc_circular.tuning.pilot.budget import STAGE_SHARE
from pymc_circular.tuning.pilot.draws import Draws
from pymc_circular.tuning.pilot.maps.laplace import first_metric
from pymc_circular.tuning.pilot.maps.probes import Probes, probe
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.search.modes import Mode, typical_point
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.warmup.guess import CHAINS, Guess, Kind, Refit
from pymc_circular.tuning.pilot.warmup.step_size import is_stuck
from pymc_circular.tuning.pilot.window import Points, Window
from pymc_circular.tuning.steps.automatic import tuned_hmc

_FIRST_MAPPED_ROUND = 48  # shorter ones hold too few draws to fit a map to
_FEWEST_ROWS, _MOST_ROWS = 100, 384  # enough to choose a dozen terms; more only slow the fit
_WORST = 8  # coordinates that are judged: a few scales can hold all the rest back
_FLOOR = 0.02  # below this, a better fit no longer speeds the sampler
_POOR = 0.15  # with less divergence, draws are nearly independent
# A map is costly beside a large model, or a cheap one that is not small. It then takes a worse fit,
# or else slow mixing.
_POOR_IF_CHEAP, _POOR_IF_LARGE = 0.25, 0.6
# Where only probes fault a cheap model's map, and none is far off, a longer circle costs less.
_POOR_IF_SOUND = 0.4
_SMALL, _LARGE, _SLOW = 32, 150, 4.5
# Gains in divergence: for a first map, and for a later one or on fresh draws.
_ADOPT, _KEEP = 1.6, 1.3
_MOST_FITS, _MOST_FAILURES = 8, 2  # a neck is reached in stages, but a misfit seldom mends
_DESPERATE = 1.0  # a divergence at which the run would cost far more than all the fits
_MOST_AT_BOUNDARY = 0.02  # of trajectories: the scores do not show one, and a map would bend it
_MOST_COLUMNS = 4  # a short axis lists kinds of effect, such as intercept and slope: a group each
_DEEPENINGS, _DEEP_ENOUGH = 6, 0.1  # at most, until probes bring the divergence no higher than this
_DEEPER = 1.15  # the least gain in it for which a deepening counts
_FAR_OFF = 5.0  # standard deviations
_FEW_MISSED, _MANY_MISSED = 0.03, 0.3  # about the share of probes that are so far off


class Attempts(NamedTuple):
    fits: int = 0
    failures: int = 0
    points: Points | None = None  # of earlier windows, so that a neck once seen is not forgotten
    fitted: Fitted | None = None  # the map that was last adopted

    @property
    def are_spent(self) -> bool:
        return self.fits >= _MOST_FITS or self.failures >= _MOST_FAILURES

    def failed(self) -> "Attempts":
        return self._replace(failures=self.failures + 1)


class Autoregressive(Kind):
    """It begins in the model's own coordinates, with any ties, and may well stay there."""

    stored = {  # noqa: RUF012
        "Identity": (Identity, ""),
        "Transport": (
            Transport,
            "elements bounds predictors first_parents second_parents coefficients centre",
        ),
    }
    pilot_share = 0.15
    least_pilot = 3000
    longest_trial = 180

    def guess(self, mode: Mode) -> Job[Guess]:
        """With starts near the mode, since from a mode itself few trajectories are accepted."""
        trials, target, ties = self.trials, self.design.target, self.search.ties
        metric = yield from first_metric(trials, mode, coordinates_of(target.continuous))
        density = target.engine.density
        near = [typical_point(density, mode.position, metric, trials.rng) for _ in range(CHAINS)]
        trials.evaluations += sum(cost for _, cost in near)
        if ties:
            centre = ties.transport.to_state(mode.position)
            is_tied = np.isin(metric.coordinates, ties.transport.elements)
            scale = np.where(is_tied, 1.0, metric.scale)
            metric = Metric.diagonal(metric.coordinates, centre[metric.coordinates], scale)
        starts = np.array([start for start, _ in near])
        return Guess(self._sampler(metric, mode.position), starts, _Refitter(self))

    def resume(self, earlier: Component) -> Guess | None:
        may_fit = self.design.may_reparameterise
        if earlier.map and not (may_fit and isinstance(earlier.map, Transport)):
            return None
        sampler = replace(self._sampler(earlier.metric, earlier.draws[-1]), map=earlier.map)
        return Guess(sampler, earlier.draws, _Refitter(self))

    def _sampler(self, metric: Metric, position: Floats) -> Sampler:
        design, target, ties = self.design, self.design.target, self.search.ties
        hmc = tuned_hmc(metric, design.target_accept)
        rounded = target.forms_under(ROUNDED)
        if rounded and not target.mismatch_of(rounded, position[None]):
            hmc = hmc._replace(force=ROUNDED, target_accept=design.target_accept or ROUNDED_ACCEPT)
        if ties:
            return Sampler(ties.discrete, hmc, ties.transport, ties.transport)
        return Sampler(design.discrete_updates, hmc)


class _Refitter:
    def __init__(self, kind: Kind) -> None:
        self._trials, self._target = kind.trials, kind.design.target
        self._attempts = Attempts() if kind.design.may_reparameterise else Attempts(_MOST_FITS)

    def __call__(self, now: Window, length: int) -> Job[Refit]:
        trials, target, old = self._trials, self._target, now.sampler.map
        if length < _FIRST_MAPPED_ROUND:
            return Refit(
                now, now.sampler, 2 * length if _wants_map(target, now, self._attempts) else 0
            )
        if trials.budget.could_allow(2 * length, STAGE_SHARE):
            now, self._attempts = yield from _reparameterise(trials, target, now, self._attempts)
        if now.sampler.map is old:
            return Refit(now, now.sampler)
        # A new map is a guess too, until it has been run. Rounds double at every other fit.
        return Refit(now, now.sampler, length if self._attempts.fits % 2 else 2 * length)


def _has_fitted_map(sampler: Sampler) -> bool:
    return sampler.map is not sampler.base


def _wants_map(target: Target, now: Window, attempts: Attempts) -> bool:
    """Whether the model's own coordinates are poor enough for a fit to be tried."""
    sampler, draws = now.sampler, now.draws
    if attempts.are_spent or draws.per_trajectory("at_boundary") > _MOST_AT_BOUNDARY:
        return False
    limit = _POOR_IF_CHEAP if target.is_cheap and sampler.size > _SMALL else _POOR
    limit = _POOR_IF_LARGE if sampler.size > _LARGE else limit
    limit = _POOR if draws.correlation_time > _SLOW else limit
    return _worst(_residuals(sampler, draws.states, draws.gradients)) > limit


def _reparameterise(
    trials: Trials, target: Target, now: Window, attempts: Attempts
) -> Job[tuple[Window, Attempts]]:
    """Drop a map that fresh draws do not bear out; adopt a new one that fits them far better."""
    rows = _distinct_rows(now.draws)
    is_mapped = _has_fitted_map(now.sampler)
    if not (is_mapped or (len(rows) >= _FEWEST_ROWS and _wants_map(target, now, attempts))):
        return now, attempts
    every = yield from now.points(trials)
    draws = every.at(rows)
    refit = partial(_refit, trials, target, every)
    if not is_mapped:
        return (yield from refit(now, draws, attempts))

    plain = now.under(now.sampler.base, every)
    if is_stuck(now.sampler, now.draws) or not len(rows):
        return plain, attempts.failed()
    if _KEEP * (own := _divergence(now.sampler, draws)) > _divergence(plain.sampler, draws):
        return (yield from refit(plain, draws, attempts.failed()))
    probes = yield from probe(trials, now.sampler, draws.at(np.s_[::2]))
    divergence = _divergence(now.sampler, points := draws.joined(probes.likely))
    # What the probes show, a long run will find, so the circle's length must allow for it.
    worst = max(now.sampler.divergence, divergence - _FLOOR)
    now = Window(replace(now.sampler, divergence=worst), now.draws)
    miss = _missed_share(now.sampler, probes)
    is_sound = target.is_cheap and own <= _POOR and miss < _FEW_MISSED
    if divergence <= (_POOR_IF_SOUND if is_sound else _POOR):
        if miss <= _MANY_MISSED:
            return now, attempts
        # Only the probes that it misses show what a map lacks. Before now they would mislead.
        points = draws.joined(probes.every)
    return (yield from refit(now, points, attempts))


def _refit(
    trials: Trials,
    target: Target,
    every: Points,
    held: Window,
    points: Points,
    attempts: Attempts,
) -> Job[tuple[Window, Attempts]]:
    """A map fitted to `points`, if it beats the coordinates that are `held`, with `every` draw."""
    points = attempts.points.joined(points) if attempts.points else points
    if attempts.are_spent or len(points.positions) < _FEWEST_ROWS:
        return held, attempts
    points = points.at(_spaced(len(points.positions)))
    is_mapped = _has_fitted_map(held.sampler)
    attempts = attempts._replace(fits=attempts.fits + 1, points=points)
    divergence = _divergence(held.sampler, points)
    fitted = attempts.fitted if is_mapped else None
    best = held
    least = divergence / (_KEEP if is_mapped else _ADOPT)
    for candidate in _candidates(target, held.sampler.base, fitted, points):
        new = _mapped(held, candidate, every)
        if new and (found := _divergence(new.sampler, points)) < least:
            best, least, fitted = new, found, candidate
        if (divergence if best is held else least) < _POOR:  # no search would repay its cost
            break
    if best is held and divergence <= _DESPERATE:
        attempts = attempts.failed()
    if fitted and len(rows := _distinct_rows(held.draws)) >= _FEWEST_ROWS:
        deeper, has_gained = yield from _deepened(trials, fitted, best.sampler, every.at(rows[::2]))
        is_worth_a_window = has_gained or (best is not held and deeper is not fitted)
        if is_worth_a_window and (new := _mapped(held, deeper, every)):
            best, fitted = new, deeper
    return best, attempts._replace(fitted=fitted)


def _candidates(target: Target, ties: Map, last: Fitted | None, points: Points) -> Iterator[Fitted]:
    """The cheaper first. What is tied to indicators is no part of them."""
    if last:
        yield fit_again(last, *points)
    groups = [
        np.setdiff1d(x, ties.elements) if isinstance(ties, Transport) else x
        for x in map_groups(target.layout)
    ]
    if searched := fit_transport(groups, *points):
        yield searched


def _with_ties(fitted: Fitted, sampler: Sampler) -> Transport:
    if not isinstance(ties := sampler.base, Transport):
        return fitted.transport
    centre = ties.centre.copy()
    continuous = sampler.hmc.metric.coordinates
    centre[continuous] = fitted.transport.centre[continuous]
    return joined([ties, fitted.transport])._replace(centre=centre)


def _mapped(window: Window, fitted: Fitted, every: Points) -> Window | None:
    """None if the map cannot resolve some draw."""
    new = window.under(_with_ties(fitted, window.sampler), every)
    return new if np.isfinite(new.draws.states).all() and np.isfinite(new.draws.lp).all() else None


def _deepened(
    trials: Trials, fitted: Fitted, sampler: Sampler, draws: Points
) -> Job[tuple[Fitted, bool]]:
    """Down a funnel any error in a mean is fatal, and so it is there that a mean is fitted best."""
    sampler = _balanced(sampler, fitted, draws)
    has_gained = False
    setbacks = 0
    for _ in range(_DEEPENINGS):
        probes = yield from probe(trials, sampler, draws)
        is_missed = _missed_share(sampler, probes) > _FEW_MISSED
        points = draws.joined(probes.every if is_missed else probes.likely)
        if (before := _divergence(sampler, points)) < _DEEP_ENOUGH and not is_missed:
            break
        again = fit_again(fitted, *points)
        new = _balanced(sampler, again, draws)
        if (after := _divergence(new, points)) < before:
            fitted, sampler = again, new
        if _DEEPER * after < before:
            has_gained = True
        elif not is_missed or (setbacks := setbacks + 1) == _MOST_FAILURES:
            break
    return fitted, has_gained


def _balanced(sampler: Sampler, fitted: Fitted, draws: Points) -> Sampler:
    """Each fit shifts and stretches the state, so the last one's metric would misjudge it."""
    transport = _with_ties(fitted, sampler)
    metric = diagonal_metric(sampler.hmc.metric.coordinates, *transport.pull_back(*draws))
    return replace(sampler, map=transport).with_hmc(metric=metric)


def _residuals(sampler: Sampler, states: Matrix, gradients: Matrix) -> Matrix:
    """They vanish if the sampler's whitened state is standard normal."""
    metric = sampler.hmc.metric
    with np.errstate(all="ignore"):
        return metric.whitened(states) + metric.whitened_gradients(gradients)


def _missed_share(sampler: Sampler, probes: Probes) -> float:
    """By each probe's worst element. A pushed scale's own steep tail is no fault of the map's."""
    is_placed = ~probes.is_pushed[:, sampler.hmc.metric.coordinates]
    residuals = _residuals(sampler, *sampler.map.pull_back(*probes.every))
    worst = np.abs(residuals).max(axis=1, initial=0, where=is_placed)
    return float(np.log1p(np.square(worst.clip(max=1e100) / _FAR_OFF)).sum() / max(len(worst), 1))


def _divergence(sampler: Sampler, points: Points) -> float:
    return _worst(_residuals(sampler, *sampler.map.pull_back(*points)))


def _worst(residuals: Matrix) -> float:
    """The Fisher divergence of the worst coordinates, with outliers discounted."""
    with np.errstate(all="ignore"):
        each = robust_loss(residuals - median(residuals, axis=0)).mean(axis=0)
        divergence = np.sqrt(np.square(np.sort(each)[-_WORST:]).mean())
    return float(divergence) + _FLOOR if np.isfinite(divergence) else np.inf


def map_groups(layout: Layout) -> list[Ints]:
    """Likely parents first: small variables, and among those the constrained, such as scales."""
    groups = defaultdict(list)
    for variable in layout.variables:
        if variable.discrete or not variable.size or variable.offset in layout.angles:
            continue
        elements = coordinates_of([variable]).reshape(variable.shape).squeeze()
        count = min(elements.shape) if elements.ndim > 1 else np.inf
        if count <= _MOST_COLUMNS:
            columns = np.moveaxis(elements, elements.shape.index(count), 0)
        else:
            columns = elements[None]
        for number, column in enumerate(columns):
            is_free = variable.name == variable.value_name
            groups[variable.size, is_free, number].append(column.ravel())
    return [np.sort(np.concatenate(groups[rank])) for rank in sorted(groups)]


def _distinct_rows(draws: Draws) -> Ints:
    moved = np.append(True, (draws.states[1:] != draws.states[:-1]).any(axis=1))
    rows = np.flatnonzero(moved & np.isfinite(draws.gradients).all(axis=1))
    return rows[_spaced(len(rows))]


def _spaced(count: int) -> Ints:
    return np.linspace(0, count - 1, min(count, _MOST_ROWS)).astype(np.int64)
