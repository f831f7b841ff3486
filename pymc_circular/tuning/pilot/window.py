"""A window: a sampler for one region, and the draws of a few chains that ran with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import DENSITY, GRADIENT
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.maps import IDENTITY, Map, with_normal_scores
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component
from pymc_circular.chains.engine.runs import Keep
from pymc_circular.chains.execution.scheduler import Call, Job
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.geometry.geometry import Geometry
from pymc_circular.tuning.geometry.metric_fit import fisher_divergence, fit_metric
from pymc_circular.tuning.pilot.draws import Draws
from pymc_circular.tuning.pilot.mass import Mass
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.steps.automatic import QUARTER_TURN

_ENTRIES_KEPT = 8_000_000  # of one window's draws, to bound its memory
_FEWEST_ROWS, _MOST_ROWS = 8, 256  # for each chain: enough for a spread, and for a dense metric
_DRAWS_KEPT = 64  # of a component: more than a run has starts
_BOLD_STEP = 0.6  # in new coordinates, which are taken only where they fit


class Points(NamedTuple):
    positions: Matrix  # in the model's coordinates
    gradients: Matrix  # with the density as their last column

    @property
    def evaluations(self) -> int:
        return len(self.positions)

    def at(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.positions[rows], self.gradients[rows])

    def joined(self, other: "Points") -> "Points":
        return Points(*map(np.vstack, zip(self, other, strict=True)))


def evaluate_at(engine: Engine, positions: Matrix, force: int = GRADIENT) -> Points:
    """A map must be fitted to the `force` that its trajectories will follow."""
    return Points(positions, engine.call_rows(engine.forms.get(force, DENSITY), positions))


def evaluated(trials: Trials, positions: Matrix, force: int = GRADIENT) -> Job[Points]:
    return (yield from trials.gather([Call(evaluate_at, (positions, force))]))[0]


@dataclass(frozen=True, eq=False)
class Window:
    sampler: Sampler
    draws: Draws  # in the coordinates of the sampler's map

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.sampler.metric, self.draws.spread)

    @cached_property
    def mass(self) -> Mass:
        return self.mass_of(slice(None))

    def mass_of(self, rows: np.ndarray | slice) -> Mass:
        draws, sampler = self.draws, self.sampler
        gradients = with_normal_scores(draws.states[rows], draws.gradients[rows], sampler.map.held)
        return Mass.of(draws.states[rows], gradients, draws.lp[rows], sampler.metric)

    @cached_property
    def component(self) -> Component:
        draws, sampler = self.draws, self.sampler
        kept = slice(None, None, max(1, len(draws.lp) // _DRAWS_KEPT))
        discrete = np.delete(draws.states, sampler.metric.coordinates, axis=1)
        component = Component(
            map=sampler.map,
            metric=sampler.metric,
            centre=draws.states.mean(axis=0),
            spread=draws.spread,
            width=self.mass.width,
            draws=self.positions[kept].copy(),
            values=np.sort(discrete, axis=0)[(len(discrete) - 1) // 2].copy(),
            log_mass=self.mass.log,
            height=float(draws.lp.mean()),
            height_spread=float(draws.lp.std()),
            divergence=sampler.divergence,
            correlation_time=draws.correlation_time,
        )
        component.states = draws.states[kept]
        return component

    @cached_property
    def positions(self) -> Matrix:
        """The draws in the model's coordinates."""
        draws = self.draws
        return (
            self.sampler.map.to_model(draws.states) if draws.positions is None else draws.positions
        )

    @cached_property
    def model_lp(self) -> Floats:
        """The log density of the draws, without the map's Jacobian."""
        if (log_jacobians := self.draws.log_jacobians) is None:
            log_jacobians = self.sampler.map.from_model(self.positions)[1]
        return self.draws.lp - log_jacobians

    @property
    def ends(self) -> Matrix:
        """Of the chains, in the model's coordinates."""
        return self.sampler.transition.position_at(np.array(self.draws.ends))

    def points(self, trials: Trials) -> Job[Points]:
        if self.sampler.map:
            return (yield from evaluated(trials, self.positions, self.sampler.hmc.force))
        return Points(self.positions, np.column_stack([self.draws.gradients, self.draws.lp]))

    def under(self, new: Map, points: Points, ends: Matrix | None = None) -> "Window":
        """In other coordinates, with a metric fitted to `points`, which stand for the draws."""
        moved = np.setdiff1d(self.sampler.metric.coordinates, new.held)
        sampler = replace(self.sampler, map=new, held=self.sampler.held if len(new.held) else None)
        states, gradients = new.pull_back(*points)
        ends = sampler.transition.state_at(self.ends if ends is None else ends)
        draws = self.draws.elsewhere(states, gradients, ends, points.positions)
        spread = np.where(np.isfinite(draws.spread) & (draws.spread > 0), draws.spread, 1.0)
        metric = Metric.diagonal(moved, states[0, moved], spread[moved])
        with np.errstate(all="ignore"):
            # Draws from all along a deep funnel can overflow in the model's coordinates.
            fitted = fit_metric(metric, states, draws.gradients)
            metric = fitted if np.isfinite(fitted.log_volume) else metric
            divergence = fisher_divergence(metric, states, draws.gradients)
        step = np.array([_BOLD_STEP])
        sampler = sampler.with_hmc(metric=metric, scale=step, path_length=QUARTER_TURN)
        return Window(replace(sampler, divergence=divergence), draws)

    def unmapped(self, trials: Trials) -> Job["Window"]:
        if not self.sampler.map:
            return self
        return self.under(IDENTITY, (yield from self.points(trials)))


def observe(
    trials: Trials,
    sampler: Sampler,
    starts: Sequence[Floats],
    iterations: int,
    adaptation_rate: float,
    skip: float = 0.0,
) -> Job[Window]:
    """Run a chain from each state; `skip` is the share of each that is left out of the draws."""
    rows = max(_FEWEST_ROWS, min(_MOST_ROWS, _ENTRIES_KEPT // (len(starts) * len(starts[0]))))
    leaves = not sampler.map.keeps_state
    keep = Keep(-(-iterations // rows), states=True, gradients=True, draws=leaves, under_map=leaves)
    runs = yield from trials.run_chains(
        sampler.transition, starts, iterations, keep, adaptation_rate
    )
    adapted = sampler.adapted(runs) if adaptation_rate else sampler
    return Window(adapted, Draws(runs, keep.thin, skip, leaves))
