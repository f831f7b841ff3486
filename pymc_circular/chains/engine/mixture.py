"""The posterior as a run knows it: a component for each region, and any symmetries.

The pilot builds it, the starts are dispersed round it, jumps go between its components, a warm
start begins from it, and the evidence is bridged from it.
"""

import math
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.maps import Map
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.order import median
from pymc_circular.chains.engine.symmetry import Symmetry
from pymc_circular.native import Floats, Ints, Matrix

MOST_COMPONENTS = 32  # each is consulted in every transition
SEPARATION = 4.0  # in standard deviations, beyond which a region's own draws do not reach
_LABEL_SPREAD = 0.2  # added to an integer's, so that another value of a sure one is separate


class _Component(NamedTuple):
    map: Map
    metric: Metric  # of all continuous coordinates; this and the next three are the state's
    centre: Floats
    spread: Floats  # the standard deviation of every coordinate
    width: Floats  # relative to the metric, along each whitened coordinate
    draws: Matrix  # a few positions, folded
    values: Floats  # the usual value of each discrete coordinate
    log_mass: float = 0.0  # up to a constant that all components share
    height: float = 0.0  # the mean log density of the state
    height_spread: float = 0.0
    divergence: float = 0.0  # Fisher's, of the metric from the draws
    correlation_time: float = 1.0  # of the chain that made them
    weight: float = 1.0  # the chance that a jump is aimed here; 0 if it only gives starts


class Component(_Component):
    """Its map and then its metric take a standard normal to about one region of the posterior."""

    def __getstate__(self) -> None:
        """Nothing but its fields."""

    @property
    def discrete(self) -> Ints:
        return np.delete(np.arange(len(self.centre)), self.metric.coordinates)

    @cached_property
    def states(self) -> Matrix:
        """Of its draws."""
        return self.map.to_state(self.draws)

    @cached_property
    def start_metric(self) -> Metric:
        """By which starts are dispersed. A migration may set it, as it may `states`."""
        return self.metric

    def to_model(self, whitened: Matrix) -> Matrix:
        return self.map.to_model(self.metric.to_model(whitened))

    def from_model(self, positions: Matrix) -> tuple[Matrix, Floats]:
        """Whitened, with the log volume that a unit there stands for."""
        states, log_jacobians = self.map.from_model(positions)
        whitened, log_volume = self.metric.from_model(states)
        return whitened, log_jacobians + log_volume

    @np.errstate(all="ignore")
    def contains(self, positions: Matrix, lp: Floats | None = None) -> bool:
        """Whether successive draws, with the model's log density if known, could be its own.

        This is the one test of sameness. They are apart if they lie far out all round, or along
        some line, or if their density is of another order, as it is in a spike.
        """
        states, log_jacobians = self.map.from_model(positions)
        if lp is not None and not self._is_level(lp + log_jacobians):
            return False
        return self._is_near(self._standardised(states))

    def _is_level(self, lp: Floats) -> bool:
        as_if_normal = math.sqrt(max(len(self.metric.coordinates), 1) / 2)
        spread = max(self.height_spread, as_if_normal)
        return bool(abs(median(lp) - self.height) <= SEPARATION * spread)

    def _is_near(self, there: Matrix) -> bool:
        here = self._standardised_draws
        centre = here.mean(axis=0)
        half = max(1, len(here) // 2)
        reach = max(np.square(here - centre).sum(axis=1).max(), here.shape[1])
        if not median(np.square(there - centre).sum(axis=1)) <= SEPARATION**2 * reach:
            return False
        # In many dimensions any two sets look apart along the line between their own means. So
        # the first halves choose the line, and the second halves are compared along it.
        rows = max(1, len(there) // 2)
        direction = there[:rows].mean(axis=0) - here[:half].mean(axis=0)
        own = here[-half:] @ direction
        theirs = there[-rows:] @ direction
        spread = max(own.std(), math.sqrt(direction @ direction) / 2)
        return bool(median(theirs) - own.mean() <= SEPARATION * spread)

    @cached_property
    def _standardised_draws(self) -> Matrix:
        return self._standardised(self.states)

    def _standardised(self, states: Matrix) -> Matrix:
        whitened = self.metric.from_model(states)[0]
        discrete = self.discrete
        whitened[:, discrete] /= self.spread[discrete] + _LABEL_SPREAD
        return whitened


class Mixture(NamedTuple):
    components: tuple[Component, ...]  # the main one first
    symmetries: tuple[Symmetry, ...] = ()  # of which none overlap
    # A row of least values and one of greatest, which no jump passes; empty if there are no jumps.
    bounds: Matrix = np.empty((0, 0))
    # Positions at which some start of a run must begin, whatever its p0. A pilot gives those at
    # modes that are no component's own, and were not shown to have negligible mass.
    witnesses: Matrix = np.empty((0, 0))

    @property
    def main(self) -> Component:
        return self.components[0]

    @property
    def has_jumps(self) -> bool:
        return len(self.bounds) > 0

    @property
    def joined(self) -> list[Component]:
        """Those that the transition visits."""
        return [each for each in self.components if each.weight > 0]

    @property
    def orders(self) -> int:
        """The images that the symmetries make of each component."""
        return math.prod(math.factorial(symmetry.components) for symmetry in self.symmetries)

    def folded(self, positions: Matrix) -> Matrix:
        return reduce(lambda x, symmetry: symmetry.folded(x), self.symmetries, positions)

    def for_model(self, graph: Any) -> "Mixture":
        """With its maps made ready, after being stored."""
        built: dict[Any, Any] = {}
        maps = [each.map.for_model(graph, each.draws, built) for each in self.components]
        pairs = zip(self.components, maps, strict=True)
        ready = (each if new is each.map else each._replace(map=new) for each, new in pairs)
        return self._replace(components=tuple(ready))
