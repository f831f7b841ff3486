"""For each quantity, a linear stand-in y with a *marginal score* s.

Stein's identity says that the divergence of a vector field, plus its product with the score, has
mean zero. Take a field along which y grows at rate 1, and call that sum -s. The identity then
holds in y alone: φ'(y) - φ(y) s has mean zero for any continuous φ. Fields along which y is level
may be added freely, and are chosen to leave in s as little as possible that is not a function of y.
"""

from typing import NamedTuple

import numpy as np

from pymc_circular.analysis.precision.regression import cross_fit
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.native import Floats, Ints, Matrix

_MOST_SINGLE, _HUBS, _MOST_POOLED = 48, 8, 6  # coordinates with fields of their own, and variables
_DRAWS_PER_GROUP = 40  # each has three controls, and fewer draws would fit noise
_ORDERED_DRAWS = 48  # whose order shows that a quantity is monotone in a coordinate
_LEVEL = 1e-9  # a spread below which a standardised field is only rounding


class StandIns(NamedTuple):
    """A row for each quantity."""

    y: Matrix  # standardised, and rising with the quantity
    score: Matrix
    is_found: np.ndarray


class Doubt(NamedTuple):
    """The bias that the controls may have, from what the density does where no draw fell."""

    loadings: Matrix  # standardised draws of each coordinate, times its bias

    @classmethod
    def of(cls, states: Matrix, bias: Floats) -> "Doubt":
        return cls((states - states.mean(axis=0)) * (bias / states.std(axis=0)))

    def about(self, standardised: Matrix) -> Floats:
        """A quantity takes on a coordinate's bias as far as the two are correlated."""
        return np.abs(standardised @ self.loadings).max(axis=1) / len(self.loadings)


class Fields:
    """Of the coordinates in which the density is smooth; arrays have a column for each draw."""

    def __init__(
        self, states: Matrix, scores: Matrix, variables: list[Ints], metric: Metric | None
    ) -> None:
        """`variables` lists those coordinates. Any `metric` was fitted to other draws."""
        kept = np.concatenate(sorted(variables, key=len))
        spread = states.std(axis=0)[kept, None]
        self._u, self._g = (states - states.mean(axis=0)).T[kept] / spread, scores.T[kept] * spread
        room = len(states) // _DRAWS_PER_GROUP
        self._is_small = len(kept) <= min(_MOST_SINGLE, room)
        hubs = len(kept) if self._is_small else min(_HUBS, room // 2, len(kept))
        edges = np.cumsum([0, *sorted(map(len, variables))])
        # Groups are runs of coordinates: one for each hub, and then one for each variable.
        self._firsts = np.union1d(
            np.arange(min(hubs + 1, len(kept))), edges[edges > hubs][:-1][-_MOST_POOLED:]
        )
        self._shifts = np.add.reduceat(self._g, self._firsts)
        self._stretches = np.add.reduceat(self._u * self._g + 1, self._firsts)
        self._along = self._g
        if metric and len(metric.lengths) and not self._is_small:
            within = np.where(np.isin(np.arange(scores.shape[1]), kept), scores, 0.0)
            variances = metric.scale**2 * (1 + (metric.lengths**2 - 1) @ metric.directions**2)
            pushed = metric.offsets(metric.whitened_gradients(within)) / variances
            self._along = pushed.T[metric.coordinates.searchsorted(kept)] * spread
        self._by_order = {
            self._order(sign * u): (k, sign) for k, u in enumerate(self._u) for sign in (1, -1)
        }

    @property
    def controls(self) -> Matrix:
        """Those that serve any quantity."""
        return np.vstack([self._shifts, self._stretches])

    @staticmethod
    def _order(values: np.ndarray) -> bytes:
        return values[:: max(1, len(values) // _ORDERED_DRAWS)].argsort(kind="stable").tobytes()

    def stand_ins(self, values: Matrix) -> StandIns:
        """The coordinate in which a quantity is monotone, or else its regression on all."""
        matches = [self._by_order.get(self._order(row), (0, 0)) for row in values]
        own, signs = np.array(matches).T
        is_found, groups = signs != 0, np.arange(len(self._firsts))
        # A stand-in is a unit direction times the state; these are that direction's sums by group.
        weights = (
            (np.asarray(self._firsts.searchsorted(own, side="right"))[:, None] - 1 == groups)
            * 1.0
            * signs[:, None]
        )
        y, slope = self._u[own] * signs[:, None], self._g[own] * signs[:, None]
        along, leaks = self._along[own] * signs[:, None], weights[..., None] * self._u[own, None]
        if self._is_small and not is_found.all():
            other = ~is_found
            fitted = np.linalg.lstsq(self._u @ self._u.T, self._u @ values[other].T)[0].T
            weights[other] = fitted / np.linalg.norm(fitted, axis=1, keepdims=True)
            y[other], leaks[other] = weights[other] @ self._u, weights[other, :, None] * self._u
            slope[other] = along[other] = weights[other] @ self._g
            is_found = np.isfinite(weights).all(axis=1)

        shifts = self._shifts - weights[..., None] * slope[:, None]
        stretches = self._stretches - leaks * slope[:, None] - np.square(weights)[..., None]
        spread = y.std(axis=1, keepdims=True)
        y, slope, along = y / spread, slope * spread, along * spread
        level = np.concatenate(
            [shifts, stretches, shifts * y[:, None], (along - slope)[:, None]], axis=1
        )
        level *= np.abs(level[..., ::_ORDERED_DRAWS]).max(axis=-1, keepdims=True) > _LEVEL
        return StandIns(y, cross_fit((y + slope)[:, None], level)[:, 0] - slope, is_found)
