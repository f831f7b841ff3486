"""Within stage 2: change the coordinates, where no metric fits the model's own."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_circular.density.layout import Layout, coordinates_of
from pymc_circular.density.target import Target
from pymc_circular.engine.order import median
from pymc_circular.engine.transport import Transport
from pymc_circular.execution.scheduler import Job
from pymc_circular.geometry.conditional_fit import robust_loss
from pymc_circular.geometry.metric_fit import diagonal_metric
from pymc_circular.geometry.transport_fit import Fitted, fit_again, fit_transport
from pymc_circular.native import Ints, Matrix
from pymc_circular.pilot.coordinates import Coordinates, Points, mapped, unmapped
from pymc_circular.pilot.probes import Probes, probe
from pymc_circular.pilot.sampler import Draws, Sampler
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.verification import is_stuck

_FEWEST_ROWS, _MOST_ROWS = 100, 384  # enough to choose a dozen terms; more only slow the fit
_WORST = 8  # coordinates that make up the strain: a few scales can hold all the rest back
_STRAIN_FLOOR = 0.02  # below this, a better fit no longer speeds the sampler
_STRAINED = 0.15  # with less strain, draws are nearly independent
# A map is dear beside a large model, or a cheap one that is not small. It then takes more strain,
# or else slow mixing.
_STRAINED_IF_CHEAP, _STRAINED_IF_LARGE = 0.25, 0.6
# Where only probes strain a cheap model's map, and none is far off, a longer circle costs less.
_STRAINED_IF_SOUND = 0.4
_SMALL, _LARGE, _SLOW = 32, 150, 4.5
_ADOPT, _KEEP = 1.6, 1.3  # gains in strain: for a first map, and for a later one or on fresh draws
_MOST_FITS, _MOST_FAILURES = 8, 2  # a neck is reached in stages, but a misfit seldom mends
_DESPERATE = 1.0  # a strain at which the run would cost far more than all the fits
_MOST_WALLED = 0.02  # of trajectories: a wall is no part of the scores, and a map would bend it
_MOST_COLUMNS = 4  # a short axis lists kinds of effect, such as intercept and slope: a group each
_DEEPENINGS, _DEEP_ENOUGH = 6, 0.1  # at most, until probes bring the strain no higher than this
_DEEPER = 1.15  # the least gain in it for which a deepening counts
_FATAL_MISS = 5.0  # standard deviations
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


SPENT = Attempts(_MOST_FITS, _MOST_FAILURES)


def wants_map(target: Target, now: Coordinates, attempts: Attempts) -> bool:
    """Whether the model's own coordinates are poor enough for a fit to be tried."""
    sampler, draws = now
    if attempts.are_spent or draws.per_trajectory("walls") > _MOST_WALLED:
        return False
    limit = _STRAINED_IF_CHEAP if target.is_cheap and sampler.size > _SMALL else _STRAINED
    limit = _STRAINED_IF_LARGE if sampler.size > _LARGE else limit
    limit = _STRAINED if draws.correlation_time > _SLOW else limit
    return _strain(sampler, Points(draws.states, draws.gradients)) > limit


def reparameterise(
    trials: Trials, target: Target, now: Coordinates, attempts: Attempts
) -> Job[tuple[Coordinates, Attempts]]:
    """Drop a map that fresh draws do not bear out; adopt a new one that fits them far better."""
    rows = _distinct_rows(now.draws)
    if now.sampler.transport is None:
        if len(rows) < _FEWEST_ROWS or not wants_map(target, now, attempts):
            return now, attempts
        return (
            yield from _refit(trials, target, now, now, Points.of(now.draws).at(rows), attempts)
        )

    plain = yield from unmapped(trials, now)
    if is_stuck(*now) or not len(rows):
        return plain, attempts.failed()
    draws = Points.of(plain.draws).at(rows)
    if _KEEP * (own := _strain(now.sampler, draws)) > _strain(plain.sampler, draws):
        return (yield from _refit(trials, target, plain, plain, draws, attempts.failed()))
    probes = yield from probe(trials, now.sampler, draws.at(np.s_[::2]))
    strain = _strain(now.sampler, points := draws.joined(probes.likely))
    # What the probes show, a long run will find, so the circle's length must allow for it.
    misfit = max(now.sampler.misfit, strain - _STRAIN_FLOOR)
    now = now._replace(sampler=replace(now.sampler, misfit=misfit))
    miss = _miss(now.sampler, probes)
    is_sound = target.is_cheap and own <= _STRAINED and miss < _FEW_MISSED
    if strain <= (_STRAINED_IF_SOUND if is_sound else _STRAINED):
        if miss <= _MANY_MISSED:
            return now, attempts
        # Only the probes that it misses show what a map lacks. Before now they would mislead.
        points = draws.joined(probes.every)
    return (yield from _refit(trials, target, now, plain, points, attempts))


def _refit(
    trials: Trials,
    target: Target,
    held: Coordinates,
    plain: Coordinates,
    points: Points,
    attempts: Attempts,
) -> Job[tuple[Coordinates, Attempts]]:
    """A new map if it beats the coordinates that are `held`."""
    points = attempts.points.joined(points) if attempts.points else points
    if attempts.are_spent or len(points.positions) < _FEWEST_ROWS:
        return held, attempts
    points = points.at(_spaced(len(points.positions)))
    attempts = attempts._replace(fits=attempts.fits + 1, points=points)
    gain = _KEEP if held.sampler.transport else _ADOPT
    strain = _strain(held.sampler, points)
    best, least, fitted = held, strain / gain, attempts.fitted if held.sampler.transport else None
    for candidate in _candidates(target, fitted, points):
        new = mapped(plain, candidate.transport)
        if new and (found := _strain(new.sampler, points)) < least:
            best, least, fitted = new, found, candidate
        if (strain if best is held else least) < _STRAINED:  # no search would repay its cost
            break
    if best is held and strain <= _DESPERATE:
        attempts = attempts.failed()
    if fitted and len(rows := _distinct_rows(plain.draws)) >= _FEWEST_ROWS:
        draws = Points.of(plain.draws).at(rows[::2])
        deeper, has_gained = yield from _deepened(trials, fitted, best.sampler, draws)
        is_worth_a_window = has_gained or (best is not held and deeper is not fitted)
        if is_worth_a_window and (new := mapped(plain, deeper.transport)):
            best, fitted = new, deeper
    return best, attempts._replace(fitted=fitted)


def _candidates(target: Target, last: Fitted | None, points: Points) -> Iterator[Fitted]:
    """The cheaper first."""
    if last:
        yield fit_again(last, *points)
    if searched := fit_transport(map_groups(target.layout), *points):
        yield searched


def _deepened(
    trials: Trials, fitted: Fitted, sampler: Sampler, draws: Points
) -> Job[tuple[Fitted, bool]]:
    """Down a neck any error in a mean is fatal, and so it is there that a mean is fitted best."""
    sampler, has_gained, setbacks = _balanced(sampler, fitted.transport, draws), False, 0
    for _ in range(_DEEPENINGS):
        probes = yield from probe(trials, sampler, draws)
        is_missed = _miss(sampler, probes) > _FEW_MISSED
        points = draws.joined(probes.every if is_missed else probes.likely)
        if (before := _strain(sampler, points)) < _DEEP_ENOUGH and not is_missed:
            break
        again = fit_again(fitted, *points)
        new = _balanced(sampler, again.transport, draws)
        if (after := _strain(new, points)) < before:
            fitted, sampler = again, new
        if _DEEPER * after < before:
            has_gained = True
        elif not is_missed or (setbacks := setbacks + 1) == _MOST_FAILURES:
            break
    return fitted, has_gained


def _balanced(sampler: Sampler, transport: Transport, draws: Points) -> Sampler:
    """Each fit shifts and stretches the state, so the last one's metric would misjudge it."""
    metric = diagonal_metric(sampler.hmc.metric.coordinates, *transport.pull_back(*draws))
    return replace(sampler, transport=transport).with_hmc(metric=metric)


def _residuals(sampler: Sampler, points: Points) -> Matrix:
    """They vanish if the sampler's whitened state is standard normal."""
    states, gradients = sampler.transport.pull_back(*points) if sampler.transport else points
    with np.errstate(all="ignore"):
        return sampler.hmc.metric.whitened(states) + sampler.hmc.metric.whitened_gradients(
            gradients
        )


def _miss(sampler: Sampler, probes: Probes) -> float:
    """By each probe's worst element. A pushed scale's own bank is no fault of the map's."""
    is_placed = ~probes.is_pushed[:, sampler.hmc.metric.coordinates]
    worst = np.abs(_residuals(sampler, probes.every)).max(axis=1, initial=0, where=is_placed)
    return float(
        np.log1p(np.square(worst.clip(max=1e100) / _FATAL_MISS)).sum() / max(len(worst), 1)
    )


def _strain(sampler: Sampler, points: Points) -> float:
    """How far the worst coordinates of the sampler's state are from standard normals."""
    residuals = _residuals(sampler, points)
    with np.errstate(all="ignore"):
        each = robust_loss(residuals - median(residuals, axis=0)).mean(axis=0)
        strain = np.sqrt(np.square(np.sort(each)[-_WORST:]).mean())
    return float(strain) + _STRAIN_FLOOR if np.isfinite(strain) else np.inf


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
