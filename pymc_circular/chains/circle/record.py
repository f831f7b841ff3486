"""What is kept of one circle, filled in from runs over its segments."""

import numpy as np

from pymc_circular.chains.circle.plan import Plan
from pymc_circular.chains.engine.chain import TALLY
from pymc_circular.chains.engine.runs import Run
from pymc_circular.native import Matrix


class Record:
    def __init__(self, plan: Plan, draws: Matrix, state_size: int) -> None:
        self._plan, self.draws, self.lp = plan, draws, np.zeros(plan.draws)
        every = plan.keep.anchor_every
        self.anchors = np.zeros((-(-plan.length // every) if every else 0, state_size))
        self.is_written = np.zeros(plan.draws, dtype=bool)
        self._tallies: dict[int, np.ndarray] = {}  # by segment, since two may share a draw

    def store(self, segment: int, time: int, run: Run) -> None:
        """Of a run that began at that time."""
        keep, times = self._plan.keep, self._plan.times(segment)
        first, shared = divmod(time, keep.thin)
        skip, stop = int(shared > 0), first + len(run.tallies)
        self.draws[first + skip : stop] = run.draws[skip:]
        self.lp[first + skip : stop] = run.lp[skip:]
        self.is_written[first + skip : stop] = True
        if len(run.anchors):
            self.anchors[-(-time // keep.anchor_every) :][: len(run.anchors)] = run.anchors
        own_first = times.start // keep.thin
        rows = -(-times.stop // keep.thin) - own_first
        if len(run.tallies) == rows:
            self._tallies[segment] = np.require(run.tallies, requirements="W")
            return
        if segment not in self._tallies:
            self._tallies[segment] = np.zeros(rows, dtype=TALLY)
        self._tallies[segment][first - own_first : stop - own_first] = run.tallies

    def tallies(self) -> np.ndarray:
        """For each draw, what happened in the transitions from it to the next."""
        total = np.zeros(self._plan.draws, dtype=TALLY)
        for segment, rows in sorted(self._tallies.items()):
            first, shared = divmod(self._plan.times(segment).start, self._plan.keep.thin)
            if shared:
                rows = rows.copy()
                rows["energy"][0] *= total["trajectories"][first] == 0
                rows["region"][0] = 0
            total[first : first + len(rows)].view(np.float64)[:] += rows.view(np.float64)
        return total
