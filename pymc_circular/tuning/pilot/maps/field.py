"""Standardise a latent Gaussian field, given its hyperparameters."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.chains.kernels.random_walk import RandomWalk
from pymc_circular.compiler.function import NUMBA
from pymc_circular.graph.density.kinks import ROUNDED_ACCEPT
from pymc_circular.graph.latent.assembly import Sites
from pymc_circular.graph.latent.field import LatentField
from pymc_circular.graph.latent.forms import TooLargeError
from pymc_circular.graph.latent.map import FieldMap, work_with
from pymc_circular.graph.latent.selection import candidates
from pymc_circular.graph.latent.sites import fit_sites, with_central_trends, with_mean_correction
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.pilot.held import Held, block_count, integer_proposals
from pymc_circular.tuning.pilot.maps.field_mode import FieldMode, Laplace
from pymc_circular.tuning.pilot.proposals import Normal
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.search.modes import Mode, typical_point
from pymc_circular.tuning.pilot.warmup.guess import CHAINS, Guess, Kind, Refit
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.automatic import QUARTER_TURN, tuned_hmc
from pymc_circular.warning import warn

T = TypeVar("T")
_log = logging.getLogger("pymc.circular")
_SETUP_WORK = 1.5e9  # to read a field from the graph, compile it and find its mode
_NUMBA_SLOWING = 8  # of that, where the model is compiled by Numba
_LEAST_BUDGET = 100  # iterations; reading a field cannot be stopped, and fewer would not tune it
_FEWEST_TRANSITIONS = 7000  # of a run with a field, with its pilot and its starts
_FEWEST_EVALUATIONS = 2 * _FEWEST_TRANSITIONS  # until the field has been read
_MANY_HYPERPARAMETERS, _SLOWING = 16, 8  # so many mix slowly, and lengthen the run by that factor
_TARGET_ACCEPT, _FIRST_STEP = 0.8, QUARTER_TURN / 3
_MOST_STEPS = 48  # the approximation is of little use if more are needed
_REFINEMENT = 8  # few steps are the rule, so a rare neck can be followed with very fine ones
_STUCK, _HOPELESS_ROUNDS = 0.25, 3  # an acceptance rate, and how many rounds in a row may have it
_FEWEST_SITE_DRAWS = 16  # with fewer, the sites at the mode are the better guess
_LAST_SITE_ROUND = 48  # more draws would improve the sites less than they improve the metric
_MOST_INTERWOVEN = 128  # elements; a larger field holds its hyperparameters nearly still
_STRAIGHT, _HELD_STEP = 1e-3, 0.4  # a site's curvature, and a step in standard deviations


class Field(Kind):
    stored = {  # noqa: RUF012
        "Field": (FieldMap, "names sites"),
        "Sites": (Sites, "weights slopes usual_gradient trends"),
    }
    pilot_share = 0.5  # its runs are hardly longer than the least
    longest_trial = 36
    _main: tuple[FieldMap, Floats] | None = None  # with a typical position

    def suits_model(self) -> bool:
        target = self.design.target
        self._setup_work = _SETUP_WORK * (_NUMBA_SLOWING if NUMBA in target.route else 1)
        self.least_work = self._setup_work + _FEWEST_EVALUATIONS * target.work_by_row
        is_free = self.design.may_reparameterise and not target.engine.calls_python
        return is_free and bool(candidates(target.graph))

    def guess(self, mode: Mode) -> Job[Guess | None]:
        laplace = Laplace(self.trials, self.design)
        if self._main:
            found = laplace.mode_near(mode.position, *self._main)
        elif field := (yield from self._set_up()):
            found = laplace.first_mode(FieldMap.of(field), self.search.starts)
        else:
            return None
        if not found:
            return None
        self._main = self._main or (found.map, found.position)
        law = Normal(1.0, found.state[found.map.held], found.factor @ found.factor.T)
        sampler = replace(self._sampler(found.map), held=Held.around(found.map.held, law))
        return Guess(sampler, self._starts(found), _Refitter(self))

    def resume(self, earlier: Component) -> Guess | None:
        if not (isinstance(earlier.map, FieldMap) and self.suits_model()):
            return None
        try:
            field = LatentField.named(self.design.target.graph, earlier.map.names)
            field.compile()
        except Exception:  # the formulas have changed, and a fresh guess will read them afresh
            return None
        # There is a site for each row of the data, so only their trends can be kept.
        blank = Sites.blank(field.site_count)
        trends = earlier.map.sites.trends
        if trends is not None and trends.shape == field.trends(blank).shape:
            blank = blank._replace(trends=trends)
        fitted = _with_sites_for(FieldMap.of(field, blank), earlier.draws)
        self.trials.evaluations += len(earlier.draws) * bool(field.site_count)
        self._main = fitted, earlier.draws[-1]
        return Guess(self._sampler(fitted), earlier.draws, _Refitter(self))

    def sightings(self, main: Window) -> list[Floats]:
        """The hyperparameters' marginal density can have modes that the joint one hides."""
        found, held = main.sampler.map, main.sampler.held
        if not (isinstance(found, FieldMap) and held):
            return []
        return Laplace(self.trials, self.design).rivals(
            found, main.ends[0], held.law, self.search.starts
        )

    def _set_up(self) -> Job[LatentField | None]:
        if not self.trials.budget.could_allow(_LEAST_BUDGET):
            return None
        if not (field := _guarded(self._read)):
            return None
        count = len(field.hyperparameters)
        proposals = block_count(count) + bool(len(self.design.target.layout.discrete))
        run = _FEWEST_TRANSITIONS * work_with(field, self.design.evaluation_work, 1, proposals)
        run *= _SLOWING if count > _MANY_HYPERPARAMETERS else 1
        self.least_work = self._setup_work + run
        yield []
        self.least_work = run
        return _guarded(partial(_compiled, field))

    def _read(self) -> LatentField | None:
        try:
            field = LatentField.find(self.design.target.graph)
            ties = self.search.ties
        except TooLargeError as error:
            _log.warning(
                f"The latent field is too large to standardise: it would need {error}. It is "
                "sampled in the model's own coordinates, which may be slow."
            )
            return None
        if not field or field.is_plain_scaling:
            return None
        # An indicator can change only if what is tied to it follows.
        return (
            None
            if ties and not np.isin(ties.transport.elements, field.coordinates).all()
            else field
        )

    def _sampler(self, found: FieldMap) -> Sampler:
        design, field, ties = self.design, found.field, self.search.ties
        aim = design.target_accept or (ROUNDED_ACCEPT if field.is_rounded else _TARGET_ACCEPT)
        hmc = tuned_hmc(Metric.identity(field.coordinates), aim)
        hmc = hmc._replace(scale=np.array([_FIRST_STEP]), refinement=_REFINEMENT)
        discrete = ties.discrete if ties else design.discrete_updates
        return Sampler(discrete, hmc, found, found, most_steps=_MOST_STEPS)

    def _starts(self, found: FieldMode) -> Matrix:
        """With the field drawn from its approximation."""
        metric = Metric.identity(found.map.field.coordinates)
        starts = []
        metric = metric._replace(centre=found.state[metric.coordinates])

        def density(state: Floats) -> float:
            return found.map.densities(state[None])[0][0]

        for _ in range(CHAINS):
            state, cost = typical_point(density, found.state, metric, self.trials.rng)
            self.trials.evaluations += cost
            starts.append(state)
        return found.map.to_model(np.array(starts))


class _Refitter:
    def __init__(self, kind: Field) -> None:
        self._kind = kind
        self._stuck_rounds = 0

    def __call__(self, now: Window, length: int) -> Job[Refit | None]:
        yield []
        sampler, draws, old = now.sampler, now.draws, now.sampler.map
        assert isinstance(old, FieldMap)
        accepted = draws.per_trajectory("trajectories_accepted")
        is_stuck = accepted < _STUCK or sampler.hmc.scale[0] * _MOST_STEPS < QUARTER_TURN
        self._stuck_rounds = self._stuck_rounds + 1 if is_stuck else 0
        if (
            self._stuck_rounds == _HOPELESS_ROUNDS
            or draws.per_trajectory("n_steps") > 2 * _MOST_STEPS
        ):
            return None
        sampler = replace(sampler, unmapped=_interweaving(old, sampler.held))
        if not self._kind.search.ties:
            graph = self._kind.design.target.graph
            sampler = replace(sampler, proposals=integer_proposals(graph, draws.states))
        now = Window(sampler, draws)
        has_draws = len(draws.states) * accepted >= _FEWEST_SITE_DRAWS
        if not (old.field.site_count and has_draws and length <= _LAST_SITE_ROUND):
            return Refit(now, sampler)
        new = _with_sites_for(
            old.with_sites(with_central_trends(old, now.positions)), now.positions
        )
        if not np.isfinite(new.to_state(now.ends)).all():
            return Refit(now, sampler)
        fresh = sampler.with_hmc(metric=Metric.identity(new.field.coordinates))
        return Refit(now, replace(fresh, map=new, base=new), 2 * length)


def _with_sites_for(old: FieldMap, positions: Matrix) -> FieldMap:
    fitted = old.with_sites(fit_sites(old, positions))
    return old.with_sites(with_mean_correction(fitted, positions))


def _interweaving(found: FieldMap, held: Held | None) -> tuple[RandomWalk, ...]:
    """A step of the hyperparameters in which the field itself is held (Yu and Meng, 2011).

    Where a site is straight, as in the tail of a Laplace prior, the approximation's mean runs
    away under other hyperparameters. A chain there could not leave by the other moves.
    """
    is_small = len(found.field.coordinates) <= _MOST_INTERWOVEN
    if not (held and is_small and (found.sites.weights < _STRAIGHT).any()):
        return ()
    law = held.law
    size = len(held.coordinates)
    metric = Metric.diagonal(held.coordinates, law.centre, np.sqrt(np.diag(law.covariance)))
    return (RandomWalk(metric, np.array([_HELD_STEP / math.sqrt(size)]), on_grid=True),)


def _compiled(field: LatentField) -> LatentField:
    field.compile()
    FieldMap.of(field).load()
    return field


def _guarded(what: Callable[[], T]) -> T | None:
    """Any model can be sampled without, so no fault in reading its field need end the run."""
    try:
        return what()
    except Exception as error:
        warn(
            f"The model's latent field could not be standardised ({error!r}), so it is sampled in "
            "its own coordinates, which may be slow. Please report this."
        )
    return None
