"""A component of the pilot's mixture: a sampler for one region, and its draws there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_circular.engine.chain import DENSITY
from pymc_circular.engine.engine import Engine
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.order import median
from pymc_circular.engine.runs import Keep
from pymc_circular.engine.transport import Transport
from pymc_circular.execution.scheduler import Call, Job
from pymc_circular.geometry.geometry import Geometry
from pymc_circular.geometry.metric_fit import fisher_divergence, fit_metric
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.draws import Draws
from pymc_circular.pilot.regions import DRAWS_KEPT, SEPARATION, Region
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.pilot.trials import Trials
from pymc_circular.steps.automatic import QUARTER_TURN

_ENTRIES_KEPT = 8_000_000  # of one stretch's draws, to bound its memory
_FEWEST_ROWS, _MOST_ROWS = 8, 256  # for each chain: enough for a spread, and for a dense metric
_BOLD_STEP = 0.6  # in new coordinates, which are taken only where they fit
_LABEL_SPREAD = 0.2  # added to an integer's, so that another value of a sure one is separate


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

    def under(self, transport: Transport | None) -> tuple[Matrix, Matrix]:
        """States, and the gradients there."""
        return transport.pull_back(*self) if transport else self


def evaluate_at(engine: Engine, positions: Matrix) -> Points:
    return Points(positions, engine.call_rows(DENSITY, positions))


def evaluated(trials: Trials, positions: Matrix) -> Job[Points]:
    return (yield from trials.gather([Call(evaluate_at, (positions,))]))[0]


@dataclass(frozen=True, eq=False)
class Component:
    sampler: Sampler
    draws: Draws  # in the coordinates of the sampler's state

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.sampler.hmc.metric, self.draws.spread)

    @cached_property
    def region(self) -> Region:
        return self.region_of(slice(None))

    def region_of(self, rows: np.ndarray | slice) -> Region:
        draws, metric = self.draws, self.sampler.hmc.metric
        return Region.around(draws.states[rows], draws.gradients[rows], draws.lp[rows], metric)

    @cached_property
    def positions(self) -> Matrix:
        """The draws in the model's coordinates."""
        return self.sampler.to_model(self.draws.states)

    @cached_property
    def model_lp(self) -> Floats:
        """The log density of the draws, without any transport's Jacobian."""
        return self.draws.lp - self.sampler.log_jacobians(self.positions)

    @property
    def ends(self) -> Matrix:
        """Of the chains, in the model's coordinates."""
        return self.sampler.to_model(np.array(self.draws.ends))

    def points(self, trials: Trials) -> Job[Points]:
        if self.sampler.transport:
            return (yield from evaluated(trials, self.positions))
        return Points(self.positions, np.column_stack([self.draws.gradients, self.draws.lp]))

    def under(
        self, transport: Transport | None, points: Points, ends: Matrix | None = None
    ) -> "Component":
        """In other coordinates, with a metric fitted to `points`, which stand for the draws."""
        sampler, (states, gradients) = (
            replace(self.sampler, transport=transport),
            points.under(transport),
        )
        ends = sampler.to_state(self.ends if ends is None else ends)
        draws, moved = self.draws.elsewhere(states, gradients, ends), sampler.hmc.metric.coordinates
        spread = np.where(np.isfinite(draws.spread) & (draws.spread > 0), draws.spread, 1.0)
        metric = Metric.diagonal(moved, states[0, moved], spread[moved])
        with np.errstate(all="ignore"):
            # Draws from all along a deep funnel can overflow in the model's coordinates.
            fitted = fit_metric(metric, states, draws.gradients)
            metric = fitted if np.isfinite(fitted.log_volume) else metric
            divergence = fisher_divergence(metric, states, draws.gradients)
        step = np.array([_BOLD_STEP])
        sampler = sampler.with_hmc(metric=metric, scale=step, path_length=QUARTER_TURN)
        return Component(replace(sampler, divergence=divergence), draws)

    def unmapped(self, trials: Trials) -> Job["Component"]:
        if not self.sampler.transport:
            return self
        return self.under(None, (yield from self.points(trials)))

    def holds(self, positions: Matrix, lp: Floats | None = None) -> bool:
        """Whether successive draws, with the model's log density if known, could be its own.

        This is the pilot's one test of sameness. They are apart if they lie far out all round, or
        along some line, or if their density is of another order, as it is in a spike.
        """
        with np.errstate(all="ignore"):
            if lp is not None and not self._is_level(lp + self.sampler.log_jacobians(positions)):
                return False
            return self._is_near(self._whitened(self.sampler.to_state(positions)))

    def _is_level(self, lp: Floats) -> bool:
        own = self.draws.lp
        spread = max(own.std(), math.sqrt(max(self.sampler.size, 1) / 2))  # as in a normal
        return bool(abs(median(lp) - own.mean()) <= SEPARATION * spread)

    def _is_near(self, there: Matrix) -> bool:
        here = self._whitened_draws
        centre, half = here.mean(axis=0), max(1, len(here) // 2)
        reach = max(np.square(here - centre).sum(axis=1).max(), here.shape[1])
        if not median(np.square(there - centre).sum(axis=1)) <= SEPARATION**2 * reach:
            return False
        # In many dimensions any two sets look apart along the line between their own means. So
        # the first halves choose the line, and the second halves are compared along it.
        rows = max(1, len(there) // 2)
        direction = there[:rows].mean(axis=0) - here[:half].mean(axis=0)
        own, theirs = here[-half:] @ direction, there[-rows:] @ direction
        spread = max(own.std(), math.sqrt(direction @ direction) / 2)
        return bool(median(theirs) - own.mean() <= SEPARATION * spread)

    @cached_property
    def _whitened_draws(self) -> Matrix:
        states = self.draws.states
        return self._whitened(states[:: max(1, len(states) // DRAWS_KEPT)])

    def _whitened(self, states: Matrix) -> Matrix:
        metric = self.sampler.hmc.metric
        if len(metric.coordinates) == states.shape[1]:
            return metric.whitened(states)
        labels = np.delete(states / (self.draws.spread + _LABEL_SPREAD), metric.coordinates, axis=1)
        return np.hstack([metric.whitened(states), labels])


def rows_to_keep(starts: Sequence[Floats], most: int) -> int:
    """Of a chain from each of these."""
    return max(_FEWEST_ROWS, min(most, _ENTRIES_KEPT // (len(starts) * len(starts[0]))))


def observe(
    trials: Trials,
    sampler: Sampler,
    starts: Sequence[Floats],
    iterations: int,
    adaptation_rate: float,
    skip: float = 0.0,
) -> Job[Component]:
    """Run a chain from each start; `skip` is the share of each that is left out of the draws."""
    keep = Keep(
        thin=-(-iterations // rows_to_keep(starts, _MOST_ROWS)), states=True, gradients=True
    )
    transition = sampler.transition()
    runs = yield from trials.run_chains(transition, starts, iterations, keep, adaptation_rate)
    adapted = sampler.adapted(runs) if adaptation_rate else sampler
    return Component(adapted, Draws(runs, keep.thin, skip))
