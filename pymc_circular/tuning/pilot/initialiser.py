"""Turn widely scattered points into states that a chain can start from."""

from collections import deque

import numpy as np

from pymc_circular.chains.engine.maps import IDENTITY, Map
from pymc_circular.chains.engine.runs import Key
from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.kernels.finite_gibbs import FiniteGibbs
from pymc_circular.chains.kernels.joint_gibbs import JointGibbs
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.pilot.constraints import refuse_pinned, refuse_tied

_HALVINGS = 30  # ever deeper, to 2**-134 of the distance
_RESTORATIONS = 64  # blocks of a start that are tried, each at the cost of an evaluation
_SHUFFLES = 24  # a free binary element stays put through all of them once in 2**24


class Initialiser:
    """Counts its own evaluations of the density."""

    def __init__(self, target: Target, discrete: Schedule) -> None:
        self._target = target
        self.discrete = target.layout.discrete
        finite: list[Update] = [
            u._replace(flat=True) for u in discrete.leaves() if isinstance(u, FiniteGibbs)
        ]
        finite += [u for u in discrete.leaves() if isinstance(u, JointGibbs)]
        self._shuffle = Transition(Schedule(tuple(finite))) if finite else None
        self.engine = target.engine
        self.evaluations = 0

    def is_possible(self, position: Floats) -> bool:
        if not self._target.in_bounds(position):
            return False
        self.evaluations += 1
        return self._target.engine.density(position) > -np.inf

    def confine(self, position: Floats) -> Floats:
        if not len(self.discrete):
            return position
        graph, i = self._target.graph, self.discrete
        position = position.copy()
        whole = np.rint(position[..., i]).clip(-(2.0**52), 2.0**52)
        position[..., i] = whole.clip(graph.lower[i], graph.upper[i]) + 0.0  # never -0.0
        return position

    def shuffled(self, position: Floats, rng: np.random.Generator) -> Floats:
        """Give each finite discrete element any value that the others leave possible."""
        if self._shuffle is None or not self._target.in_bounds(position):
            return position
        key = Key(int(rng.integers(2**63)), 0)
        run = self._target.engine.run(self._shuffle, key, position, range(1))
        self.evaluations += run.evaluations
        return run.end

    def repair(self, position: Floats, rng: np.random.Generator) -> Floats | None:
        position = self.confine(position)
        if self.is_possible(position):
            return position
        position = self.shuffled(position, rng)
        return position if self._shuffle and self.is_possible(position) else None

    def towards(
        self,
        anchors: Matrix,
        positions: Matrix,
        rng: np.random.Generator,
        coordinates: Map = IDENTITY,
    ) -> Matrix:
        """Each position if it is possible, or else the first of its halvings towards its anchor.

        Those two are in these `coordinates`, and the result is in the model's.
        """
        to_model = coordinates.to_model
        offsets = positions - anchors
        offsets[~np.isfinite(offsets)] = 0.0
        found = np.array(to_model(anchors))
        rows = np.arange(len(anchors))
        for halving in range(_HALVINGS):
            nearer = anchors[rows] + offsets[rows] * 0.5 ** (halving * (1 + halving / 8))
            nearer = self.confine(to_model(self.confine(nearer)))
            is_possible = self._target.densities(nearer) > -np.inf
            self.evaluations += len(rows)
            for k in np.flatnonzero(~is_possible & bool(self._shuffle)):
                nearer[k] = self.shuffled(nearer[k], rng)
                is_possible[k] = self.is_possible(nearer[k])
            found[rows[is_possible]] = nearer[is_possible]
            if not len(rows := rows[~is_possible]):
                break
        return found

    def restored(self, position: Floats, wanted: Floats) -> Floats:
        """A possible `position` with as much of `wanted` as leaves it so, found by bisection.

        A constraint on some elements must not draw all the others in with them.
        """
        wanted = self.confine(np.where(np.isfinite(wanted), wanted, position))
        blocks = deque(np.r_[variable.span] for variable in self._target.variables)
        for _ in range(_RESTORATIONS):
            if not blocks:
                break
            block = blocks.popleft()
            trial = position.copy()
            trial[block] = wanted[block]
            if np.array_equal(trial, position) or self.is_possible(trial):
                position = trial
            elif len(block) > 1:
                blocks.extend(np.array_split(block, 2))
        return position

    def refuse_pinned(self, states: Matrix) -> None:
        """Raise if a constraint leaves a continuous element no room to move."""
        refuse_pinned(self._target, states, self.is_possible)

    def refuse_frozen(self, states: Matrix, rng: np.random.Generator) -> None:
        """Raise if a constraint keeps discrete elements from values that they could take."""
        graph = self._target.graph
        state = states[-1]
        moved = (states != state).any(axis=0) | (graph.lower == graph.upper)
        for _ in range(_SHUFFLES if self._shuffle else 0):
            if not moved[self.discrete].all():
                state = self.shuffled(state, rng)
                moved |= state != states[-1]
        if len(still := self.discrete[~moved[self.discrete]]):
            refuse_tied(self._target, state, still, self.is_possible, rng)
