"""The draws of some trial chains, and how fast they mix."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_circular.chains.engine.runs import Run
from pymc_circular.native import Floats, Matrix

_HIGHEST_CORRELATION = 0.999  # keeps the correlation time of a stuck coordinate finite
_FEWEST_CORRELATION_TIMES = 3  # in a chain of the longest window, for any circle to be affordable
_FEWEST_LAGS = 4  # in a chain, for the correlation at that lag to be worth reading


class Draws:
    """Of several chains over one stretch."""

    def __init__(
        self, runs: Sequence[Run], thin: int, skip: float = 0.0, under_map: bool = False
    ) -> None:
        """`under_map` is as in `Keep`. The `ends` are as the transition takes them."""
        first = int(skip * len(runs[0].lp))
        self.ends = [run.end for run in runs]
        self.thin = thin
        self.states: Matrix = np.concatenate([run.states[first:] for run in runs])
        self.gradients: Matrix = np.concatenate([run.gradients[first:] for run in runs])
        self.lp: Floats = np.concatenate([run.lp[first:] for run in runs])
        self.tallies = np.concatenate([run.tallies[first:] for run in runs])
        self.positions: Matrix | None = None  # if they are known without the map
        self.log_jacobians: Floats | None = None
        if under_map:
            mapped = np.concatenate([run.draws[first:] for run in runs])
            self.positions = self.states
            self.log_jacobians = mapped[:, -1].copy()
            self.states = mapped[:, :-1].copy()
        self.spread: Floats = self.states.std(axis=0)

    def elsewhere(
        self, states: Matrix, gradients: Matrix, ends: Matrix, positions: Matrix
    ) -> "Draws":
        """The same draws in other coordinates; the last column of `gradients` is the density."""
        other = copy.copy(self)
        with np.errstate(over="ignore"):
            other.states = states
            other.spread = states.std(axis=0)
            other.ends = list(ends)
        other.gradients = gradients[:, :-1]
        other.lp = gradients[:, -1]
        other.positions = positions
        other.log_jacobians = None
        return other

    @property
    def by_chain(self) -> np.ndarray:
        return self.states.reshape(len(self.ends), -1, self.states.shape[1])

    @property
    def iterations(self) -> int:
        """Of each chain."""
        return self.by_chain.shape[1] * self.thin

    @property
    def effective_count(self) -> float:
        return len(self.ends) * self.iterations / max(self.correlation_time, self.thin)

    @property
    def rows_by_chain(self) -> np.ndarray:
        return np.arange(len(self.lp)).reshape(len(self.ends), -1)

    @property
    def are_mixing(self) -> bool:
        return _FEWEST_CORRELATION_TIMES * self.correlation_time < self.iterations

    def pairs(self) -> list[tuple[Floats, Floats]]:
        """Each chain's end beside the next one's, as starts for coupled trials."""
        return list(zip(self.ends, self.ends[1:] + self.ends[:1], strict=True))

    def per_trajectory(self, field: str) -> float:
        return float(self.tallies[field].sum() / max(self.tallies["trajectories"].sum(), 1))

    @cached_property
    def correlation_time(self) -> float:
        """In transitions, for the slowest coordinate, with its sampling noise discounted."""
        moving = np.flatnonzero(self.spread > 0)
        chains = self.by_chain
        if not len(moving) or chains.shape[1] < 3:
            return 1.0
        # A label that changed once or twice says little, however many rows there are.
        changes = (chains[:, 1:] != chains[:, :-1]).sum(axis=(0, 1))[moving]
        noise = np.sqrt(2 * math.log(len(moving)) / np.maximum(changes, 1))
        longest, lag = 1.0, 1
        while lag == 1 or (_FEWEST_LAGS * lag <= chains.shape[1] and lag * self.thin < longest / 2):
            jumps = chains[:, lag:] - chains[:, :-lag]
            squares = np.einsum("ijk,ijk->k", jumps, jumps) / math.prod(jumps.shape[:2])
            found = np.maximum(1 - squares[moving] / self.spread[moving] ** 2 / 2, 0.0)
            correlation = float(np.max(found - noise * (1 - found**2)))
            each = min(max(correlation, 0.0), _HIGHEST_CORRELATION) ** (1 / (lag * self.thin))
            longest = max(longest, (1 + each) / (1 - each))
            lag = 2 * lag
        return longest
