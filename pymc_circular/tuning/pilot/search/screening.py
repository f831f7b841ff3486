"""The search for modes, which every run makes in full before it is tuned in any way.

It optimises from scattered starts, and then screens the surroundings of the best modes for others.
It goes on for longer where optimisations keep ending at modes that no other reached, since the
share of those estimates the chance that the next finds another (Good and Turing).
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_circular.chains.execution.scheduler import Call, Job
from pymc_circular.graph.density.cost import evaluation_work
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.pilot.search.lines import (
    densities_at,
    look_along_lines,
    starts_beside_discrete,
    values_like,
)
from pymc_circular.tuning.pilot.search.modes import (
    CLEARLY_HEAVIER,
    Mode,
    distinct_modes,
    find_modes,
    modes_at,
)
from pymc_circular.tuning.pilot.search.ties import Ties, find_ties
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.steps.design import Design

# Nats for each dimension, within which optimisations agree. So do a mode's relabellings.
_SAME_HEIGHT = 0.03
_UNCONFIRMED_SHARE = 0.2  # of optimisations
_POINTS = 1000, 2000, 4000, 4000, 8000, 8000, 16_000, 16_000  # in each round
_DRY_ROUNDS = 3  # in a row, with no mode clearly heavier, after which the search is finished
_BATCHES = 2  # of fresh starts in each round, whose draws from the prior show its range
_OPTIMISED = 8  # in each round, from its peaks
_SURROUNDED = 4  # regions, round which a wider search screens
# Rounds grow only within this work. The smallest is always made, as a run costs far more.
_AFFORDABLE_WORK = 1e9
_SCATTERED_SHARE, _MOST_ENTRIES = 0.25, 2_000_000  # of a round, for points that lie on no line


def _unconfirmed(modes: Sequence[Mode]) -> np.ndarray:
    """Whether each is a mode at a height that no other optimisation reached."""
    heights = np.array([mode.height if np.isfinite(mode.log_mass) else np.nan for mode in modes])
    is_alike = abs(heights - heights[:, None]) < _SAME_HEIGHT * len(modes[0].scale)
    return (is_alike.sum(axis=1) == 1) & [mode.has_converged for mode in modes]


class Search:
    """All that has been found. Whoever tunes the run must account for every one of its `modes`."""

    def __init__(
        self,
        trials: Trials,
        design: Design,
        starts: Sequence[Floats],
        more_starts: Callable[[], Sequence[Floats]],
    ) -> None:
        self._trials, self._design, self._more_starts = trials, design, more_starts
        self.starts = starts
        self.modes: list[Mode] = []  # the heaviest first
        self.ties: Ties | None = None
        self.is_finished = True

    def run(self) -> Job[None]:
        yield from self.optimise(self.starts)
        is_rugged = _unconfirmed(self.modes).mean() >= _UNCONFIRMED_SHARE
        if self._trials.budget.is_sparing:
            self.is_finished = not is_rugged
        elif is_rugged or (yield from self._screen_best()):
            self.is_finished = yield from self._screen_until_dry()
        self.ties, self.modes = yield from find_ties(self._trials, self._design, self.modes)

    def widen(self, draws: Sequence[Floats], batches: int = 0) -> Job[list[Mode]]:
        """Round typical points of the regions that tuning has found, and from fresh starts.

        An optimisation may have ended far from such a point. Returns the modes that this adds.
        """
        known = set(map(id, self.modes))
        trials = self._trials
        if trials.budget.is_sparing:
            return []
        starts = self._fresh_starts(batches)
        yield from self.optimise(starts)
        for mode in (yield from modes_at(trials, self._design.target, draws[:_SURROUNDED])):
            yield from self._screen([mode], np.array([*self.starts, *starts]), 0)
        return [mode for mode in self.modes if id(mode) not in known]

    def optimise(self, starts: Sequence[Floats]) -> Job[None]:
        target, discrete = self._design.target, self._design.discrete_updates
        if len(starts):
            self._add((yield from find_modes(self._trials, target, discrete, starts)))

    def add_draws(self, positions: Sequence[Floats]) -> Job[list[Mode]]:
        """Typical points of modes that were found in another way."""
        self._add(found := (yield from modes_at(self._trials, self._design.target, positions)))
        return found

    def _add(self, modes: list[Mode]) -> None:
        self.modes = sorted(self.modes + modes, key=lambda mode: -mode.log_mass)

    def _fresh_starts(self, batches: int) -> list[Floats]:
        return [start for _ in range(batches) for start in self._more_starts()]

    def _screen_best(self) -> Job[bool]:
        """If it is no true mode, that is left until tuning has found a typical point."""
        best = self.modes[0]
        return best.has_converged and (yield from self._screen([best], np.array(self.starts), 0))

    def _screen_until_dry(self) -> Job[bool]:
        """Returns whether enough rounds in a row found nothing heavier."""
        graph = self._design.target.graph
        work = evaluation_work([term for _, term in graph.terms], graph.inputs)
        affordable = max(_POINTS[0], int(_AFFORDABLE_WORK / max(work, 1)))
        dry = 0
        for points in _POINTS:
            starts = np.array([*self.starts, *self._fresh_starts(_BATCHES)])
            has_found = yield from self._screen(
                distinct_modes(self.modes, _OPTIMISED), starts, min(points, affordable)
            )
            dry = 0 if has_found else dry + 1
            if dry == _DRY_ROUNDS:
                return True
        return False

    def _screen(self, modes: list[Mode], starts: Matrix, points: int) -> Job[bool]:
        """One round, of at least so many points; returns whether it found a heavier mode."""
        trials = self._trials
        target = self._design.target
        before = self.modes[0].log_mass
        modes = [mode for mode in modes if np.isfinite(mode.log_mass)]
        if not (modes and target.continuous):
            return False
        peaks, shoulders = yield from look_along_lines(
            trials, target, modes, starts, points, _OPTIMISED
        )
        yield from self.add_draws(shoulders)
        if len(target.layout.discrete):
            peaks += starts_beside_discrete(target, modes[0], starts, _OPTIMISED, trials.rng)
        peaks += yield from self._highest_scattered(starts, int(_SCATTERED_SHARE * points))
        yield from self.optimise(peaks)
        # Where an optimisation has not converged, its mass is too rough to count as news.
        return self.modes[0].has_converged and self.modes[0].log_mass > before + CLEARLY_HEAVIER

    def _highest_scattered(self, starts: Matrix, count: int) -> Job[list[Floats]]:
        """Of points whose coordinates are drawn apart, each spread as it is among the starts."""
        trials, discrete = self._trials, self._design.target.layout.discrete
        if not (count := min(count, _MOST_ENTRIES // starts.shape[1])):
            return []
        points = np.column_stack([values_like(x, trials.rng.random(count)) for x in starts.T])
        points[:, discrete] = self.modes[0].position[discrete]
        ((lp, _),) = yield from trials.gather([Call(densities_at, (points,))])
        highest = np.argsort(-lp, kind="stable")[: int(_SCATTERED_SHARE * _OPTIMISED)]
        return [points[k] for k in highest if lp[k] > -np.inf]
