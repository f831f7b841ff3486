"""The automatic transition while it is being tuned, and the draws by which it is judged."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_circular.engine.engine import Transition
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.order import median
from pymc_circular.engine.runs import Keep, Run
from pymc_circular.engine.schedule import Schedule
from pymc_circular.engine.transport import Transport
from pymc_circular.execution.scheduler import Job
from pymc_circular.geometry.geometry import Geometry
from pymc_circular.kernels.hmc import HMC
from pymc_circular.kernels.wrap_angles import WrapAngles
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.trials import Trials
from pymc_circular.steps.automatic import companions

_ENTRIES_KEPT = 8_000_000  # of one stretch's draws, to bound its memory
_FEWEST_ROWS, _MOST_ROWS = 8, 256  # for each chain: enough for a spread, and for a dense metric
_HIGHEST_CORRELATION = 0.999  # keeps the correlation time of a stuck coordinate finite
_FEWEST_CORRELATION_TIMES = 3  # in a chain of the longest window, for any circle to be affordable
_FEWEST_LAGS = 4  # in a chain, for the correlation at that lag to be worth reading


def with_scales(schedule: Schedule, runs: Sequence[Run]) -> Schedule:
    """Give each tunable update the median of the scales that the runs arrived at."""
    found = zip(*(run.scales for run in runs), strict=True)
    return schedule.with_scales(np.exp(median(np.log(scale), axis=0)) for scale in found)


@dataclass(frozen=True)
class Sampler:
    """The automatic transition for the whole model: discrete updates, then HMC."""

    discrete: Schedule
    hmc: HMC
    difference_steps: Floats | None = None
    wrap: WrapAngles | None = None
    retry_cost: float = 1.0  # the factor by which retries were seen to lengthen trajectories
    misfit: float = 0.0  # of the metric to the draws that it was fitted to
    transport: Transport | None = None  # under one, states and the metric are in its coordinates

    @property
    def size(self) -> int:
        return len(self.hmc.metric.coordinates)

    @property
    def steps(self) -> float:
        """In a typical trajectory."""
        return float(np.clip(self.hmc.path_length / self.hmc.scale[0], 1, self.hmc.max_steps))

    @property
    def cost(self) -> float:
        """In gradients for each trajectory."""
        return self.steps * self.retry_cost

    def transition(self) -> Transition:
        return self._transition

    @cached_property
    def _transition(self) -> Transition:
        gradient_free = self.difference_steps is not None
        continuous = companions(self.hmc, gradient_free, self.wrap) if self.size else ()
        schedule = Schedule((*self.discrete.updates, *continuous))
        return Transition(schedule, self.difference_steps, self.transport)

    def to_model(self, states: Matrix) -> Matrix:
        return self.transport.to_model(states) if self.transport else states

    def to_state(self, positions: Matrix) -> Matrix:
        return self.transport.to_state(positions) if self.transport else positions

    def with_hmc(self, **changes: object) -> "Sampler":
        return replace(self, hmc=self.hmc._replace(**changes))  # type: ignore[arg-type]

    def adapted(self, runs: Sequence[Run]) -> "Sampler":
        updates = with_scales(self.transition().schedule, runs).updates
        count = len(self.discrete.updates)
        hmc = updates[count] if self.size else self.hmc
        return replace(self, discrete=Schedule(updates[:count]), hmc=hmc)


class Draws:
    """Of several chains over one stretch."""

    def __init__(self, runs: Sequence[Run], thin: int, skip: float = 0.0) -> None:
        first = int(skip * len(runs[0].lp))
        self.ends, self.thin = [run.end for run in runs], thin
        self.states: Matrix = np.concatenate([run.states[first:] for run in runs])
        self.gradients: Matrix = np.concatenate([run.gradients[first:] for run in runs])
        self.lp: Floats = np.concatenate([run.lp[first:] for run in runs])
        self.tallies = np.concatenate([run.tallies[first:] for run in runs])
        self.spread: Floats = self.states.std(axis=0)
        self.unmapped: tuple[Metric, float, Draws] | None = None  # with their metric and misfit

    def elsewhere(self, states: Matrix, gradients: Matrix, ends: Matrix) -> "Draws":
        """The same draws in other coordinates; the last column of `gradients` is the density."""
        other = copy.copy(self)
        other.unmapped = None
        with np.errstate(over="ignore"):
            other.states, other.spread, other.ends = states, states.std(axis=0), list(ends)
        other.gradients, other.lp = gradients[:, :-1], gradients[:, -1]
        return other

    @property
    def by_chain(self) -> np.ndarray:
        return self.states.reshape(len(self.ends), -1, self.states.shape[1])

    @property
    def iterations(self) -> int:
        """Of each chain."""
        return self.by_chain.shape[1] * self.thin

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
        moving, chains = np.flatnonzero(self.spread > 0), self.by_chain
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
            longest, lag = max(longest, (1 + each) / (1 - each)), 2 * lag
        return longest


def observe(
    trials: Trials,
    sampler: Sampler,
    starts: Sequence[Floats],
    iterations: int,
    adaptation_rate: float,
    skip: float = 0.0,
) -> Job[tuple[Sampler, Draws]]:
    """Run a chain from each start; `skip` is the share of each that is left out of the draws."""
    rows = max(_FEWEST_ROWS, min(_MOST_ROWS, _ENTRIES_KEPT // (len(starts) * len(starts[0]))))
    keep = Keep(thin=-(-iterations // rows), states=True, gradients=True)
    transition = sampler.transition()
    runs = yield from trials.run_chains(transition, starts, iterations, keep, adaptation_rate)
    return sampler.adapted(runs) if adaptation_rate else sampler, Draws(runs, keep.thin, skip)


def geometry_of(sampler: Sampler, draws: Draws) -> Geometry:
    return Geometry(sampler.hmc.metric, draws.spread)
