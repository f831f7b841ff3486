"""Tune the automatic transition on a few walkers, in windows of growing length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_circular.circle.scheduler import Job
from pymc_circular.kernels.engine import Keep, Run, Transition
from pymc_circular.kernels.hmc import HMC
from pymc_circular.kernels.independence import Independence
from pymc_circular.kernels.metric import Metric
from pymc_circular.kernels.native import Floats, Matrix
from pymc_circular.kernels.random_walk import SWEEP, RandomWalk
from pymc_circular.kernels.schedule import Schedule, Update, is_tunable
from pymc_circular.tuning.geometry import Geometry
from pymc_circular.tuning.lab import Lab
from pymc_circular.tuning.metric_fit import fit_metric, mismatch

WALKERS = 4
QUARTER_TURN = math.pi / 2  # takes a standard normal to an independent draw
_TARGET_ACCEPT = 0.87  # above the usual: a rejection parts chains that had come close
_FIRST_WINDOW, _LONGEST_WINDOW = 12, 1536
_ENTRIES_KEPT = 8_000_000  # of a window's draws, to bound its memory
_ROWS_KEPT = 256  # for each walker
_LARGEST_INDEPENDENT = 16
_MOST_STEPS = 128


def tuned_hmc(metric: Metric, target_accept: float | None) -> HMC:
    size = len(metric.coordinates)
    return HMC(
        metric=metric,
        scale=np.array([1.0]),
        path_length=QUARTER_TURN,
        target_accept=target_accept or _TARGET_ACCEPT,
        force_cap=2 * math.sqrt(size) + 4,
        matched=True,
        careful_share=0.15,
        # An unstable trajectory's error grows exponentially, but only as a power under the cap.
        divergent_energy=500.0,
    )


def companions(hmc: HMC, gradient_free: bool) -> tuple[Update, ...]:
    """`hmc`, then whatever makes up for its weaknesses on this target."""
    metric, updates = hmc.metric, list[Update]([hmc])
    # Differences can be misled by a rough density; an independence proposal cannot.
    if gradient_free and len(metric.coordinates) <= _LARGEST_INDEPENDENT:
        updates.append(Independence(metric))
    # Walls have cut the path too short to draw chains together, but seldom stop a single move.
    if hmc.path_length < QUARTER_TURN / 2:
        scales = metric.conditional_scales(metric.coordinates)
        sweep = RandomWalk(metric, 1.5 * scales, on_grid=True, mode=SWEEP)
        updates.append(Schedule((sweep,), repeats=3))
    return tuple(updates)


def with_scales(schedule: Schedule, runs: Sequence[Run]) -> Schedule:
    """Give each tunable update the median of the scales that the runs arrived at."""
    found = zip(*(run.scales for run in runs), strict=True)
    scales = (np.exp(np.median(np.log(scale), axis=0)) for scale in found)
    return schedule.map(lambda u: u._replace(scale=next(scales)) if is_tunable(u) else u)


@dataclass(frozen=True)
class Explorer:
    """The automatic transition for the whole model: discrete updates, then HMC."""

    discrete: Schedule
    hmc: HMC
    difference_steps: Floats | None = None
    misfit: float = 0.0  # of the metric to the draws that it was fitted to

    @property
    def size(self) -> int:
        return len(self.hmc.metric.coordinates)

    @property
    def steps(self) -> float:
        """In a typical trajectory."""
        return float(np.clip(self.hmc.path_length / self.hmc.scale[0], 1, self.hmc.max_steps))

    def transition(self) -> Transition:
        gradient_free = self.difference_steps is not None
        continuous = companions(self.hmc, gradient_free) if self.size else ()
        return Transition(Schedule((*self.discrete.updates, *continuous)), self.difference_steps)

    def with_hmc(self, **changes: object) -> "Explorer":
        return replace(self, hmc=self.hmc._replace(**changes))  # type: ignore[arg-type]

    def adapted(self, runs: Sequence[Run]) -> "Explorer":
        updates = with_scales(self.transition().schedule, runs).updates
        count = len(self.discrete.updates)
        hmc = updates[count] if self.size else self.hmc
        return replace(self, discrete=Schedule(updates[:count]), hmc=hmc)


class Window:
    """The draws of all walkers over one stretch."""

    def __init__(self, runs: Sequence[Run], thin: int, skip: float = 0.0) -> None:
        first = int(skip * len(runs[0].lp))
        self.ends, self.thin = [run.end for run in runs], thin
        self.states: Matrix = np.concatenate([run.states[first:] for run in runs])
        self.gradients: Matrix = np.concatenate([run.gradients[first:] for run in runs])
        self.lp: Floats = np.concatenate([run.lp[first:] for run in runs])
        self.tallies = np.concatenate([run.tallies[first:] for run in runs])
        self.spread: Floats = self.states.std(axis=0)

    def per_trajectory(self, field: str) -> float:
        return float(self.tallies[field].sum() / max(self.tallies["trajectories"].sum(), 1))

    @cached_property
    def correlation_time(self) -> float:
        """In transitions, for the slowest coordinate, with its sampling noise discounted."""
        moving = np.flatnonzero(self.spread > 0)
        walks = self.states.reshape(len(self.ends), -1, self.states.shape[1])
        if not len(moving) or walks.shape[1] < 3:
            return 1.0
        # A label that changed once or twice says little, however many rows there are.
        changes = (walks[:, 1:] != walks[:, :-1]).sum(axis=(0, 1))[moving]
        noise = np.sqrt(2 * math.log(len(moving)) / np.maximum(changes, 1))
        longest, lag = 1.0, 1
        while lag == 1 or (4 * lag <= walks.shape[1] and lag * self.thin < longest / 2):
            jumps = walks[:, lag:] - walks[:, :-lag]
            squares = np.einsum("ijk,ijk->k", jumps, jumps) / math.prod(jumps.shape[:2])
            found = np.maximum(1 - squares[moving] / self.spread[moving] ** 2 / 2, 0.0)
            correlation = float(np.max(found - noise * (1 - found**2)))
            each = min(max(correlation, 0.0), 0.999) ** (1 / (lag * self.thin))
            longest, lag = max(longest, (1 + each) / (1 - each)), 2 * lag
        return longest


def observe(
    lab: Lab,
    explorer: Explorer,
    starts: Sequence[Floats],
    iterations: int,
    adaptation_rate: float,
    skip: float = 0.0,
) -> Job[tuple[Explorer, Window]]:
    rows = max(8, min(_ROWS_KEPT, _ENTRIES_KEPT // (len(starts) * len(starts[0]))))
    keep = Keep(thin=-(-iterations // rows), states=True, gradients=True)
    runs = yield from lab.walk(explorer.transition(), starts, iterations, keep, adaptation_rate)
    return explorer.adapted(runs) if adaptation_rate else explorer, Window(runs, keep.thin, skip)


def warm_up(lab: Lab, explorer: Explorer, starts: Sequence[Floats]) -> Job[tuple[Explorer, Window]]:
    """Refit the metric after each window, until more draws would not repay their cost."""
    length, window = _FIRST_WINDOW, None
    while iterations := lab.allow(length, share=0.4):
        first = window is None
        limited = explorer.with_hmc(max_steps=min(8 + length, _MOST_STEPS // 2))
        starts = starts if window is None else window.ends
        # A walker that adapts freely shrinks its step on the way down a neck, and stays there.
        rate = min(1.0, 2 * _FIRST_WINDOW / length)
        explorer, window = yield from observe(lab, limited, starts, iterations, rate, 0.3 * first)
        before = 0.0
        if explorer.size:
            explorer, before = _refit(explorer, window)
        explorer, shortening = _avoid_walls(explorer, window.per_trajectory("walls"))
        misfit = explorer.misfit
        gain = max((before + 0.05) / (misfit + 0.05), shortening)
        independent_draws = WALKERS * iterations / window.correlation_time
        wanted = 40 + 400 * min(misfit, 1.0) * min(1.0, math.sqrt(explorer.size / 100))
        settled = not first and gain < 1.5 and independent_draws >= wanted
        if settled or length >= _LONGEST_WINDOW or iterations < length:
            break
        length *= 2
    assert window is not None
    return explorer.with_hmc(max_steps=_MOST_STEPS), window


def _refit(explorer: Explorer, window: Window) -> tuple[Explorer, float]:
    """Returns the old metric's mismatch too."""
    hmc, draws = explorer.hmc, (window.states, window.gradients)
    with np.errstate(all="ignore"):
        metric = fit_metric(hmc.metric, *draws)
        before, after = (np.nan_to_num(mismatch(m, *draws), nan=1) for m in (hmc.metric, metric))
    step = float(hmc.scale[0])
    if before > 4 * after + 1:  # the old metric's step size says little about the new one's
        step = max(step, 0.3)
    explorer = explorer.with_hmc(metric=metric, scale=np.array([step]))
    return replace(explorer, misfit=float(after)), float(before)


def _avoid_walls(explorer: Explorer, share: float) -> tuple[Explorer, float]:
    """Aim for two trajectories in five that end at a wall, if a quarter turn would give more.

    Returns the factor by which the path was shortened too.
    """
    hazard = -math.log1p(-min(share, 0.99)) / -math.log1p(-0.4)
    path_length = min(explorer.hmc.path_length / max(hazard, 0.5), QUARTER_TURN)
    return explorer.with_hmc(path_length=path_length), explorer.hmc.path_length / path_length


def geometry_of(explorer: Explorer, window: Window) -> Geometry:
    return Geometry(explorer.hmc.metric, window.spread)
