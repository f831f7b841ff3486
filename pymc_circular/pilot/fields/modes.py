"""Find the modes of the hyperparameters under Laplace's approximation, and of the field."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pymc_circular.engine.engine import Sites, Transition
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.execution.scheduler import Job
from pymc_circular.latent.field import LatentField
from pymc_circular.latent.sites import CLOUD, CLOUD_WIDTH, local_sites
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.search.modes import Mode, hopeless_margin, worth_visiting
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pilot.witnesses import unmet
from pymc_circular.steps.design import Design

_STARTS = 10  # a mode that attracts a third of them is missed in one run of fifty
_SETTLED = 0.5  # nats gained in a round of sites, field and hyperparameters
_FLAT, _STALLED = 0.02, 1e-3  # the gradient, and the nats gained, at which an optimisation ends
_ITERATIONS = 30  # of one optimisation; the next begins with better sites
_DIFFERENCE = 1e-5
_SCALINGS = 5  # of the differences that give the hyperparameters' curvature
_FLATTEST = 0.02  # an eigenvalue of that, relative to the curvature along the axes
_SEPARATION = 3.0  # in standard deviations, between two modes
_NEGLIGIBLE = 12.0  # in log mass, with room for the error of the approximation
_SOUNDINGS, _DEEPEST_FALL = 4, 5  # in nats for each element, where a Gaussian falls by a half
_LOWERINGS = 0.0, 2.0, 4.0  # of every hyperparameter, from the first start
_FIRST_TRIES = 3  # starts, after which a field with no sound mode is given up
_SWEEPS = 3  # of the discrete updates in each round
_PENALTY = 100.0  # nats; a line search cannot step back from a far greater loss


@dataclass(frozen=True, eq=False)
class FieldMode:
    standardiser: Standardiser
    state: Floats  # with the field in its standard coordinates
    height: float
    factor: Matrix  # of the hyperparameters' covariance

    @property
    def position(self) -> Floats:
        return self.standardiser.to_model(self.state)

    @property
    def log_mass(self) -> float:
        return self.height + float(np.log(np.diag(self.factor)).sum())


def _maximise(
    function: Callable[[Floats], tuple[float, Floats]], start: Floats
) -> tuple[Floats, float]:
    """Returns the best point that it saw, and the value there."""
    best: list[Any] = [start, -math.inf]
    reached = [-math.inf]

    def loss(x: Floats) -> tuple[float, Floats]:
        value, gradient = function(x)
        worst = best[1] - _PENALTY - abs(best[1]) / 100
        if not (worst < value < math.inf and np.isfinite(gradient).all()):
            return np.nan_to_num(-worst), np.zeros(len(x))
        if value > best[1]:
            best[:] = x.copy(), value
        return -value, -gradient

    def check(_: Floats) -> None:
        if best[1] - reached[-1] < _STALLED:
            raise StopIteration
        reached.append(best[1])

    options = {"maxiter": _ITERATIONS, "gtol": _FLAT, "ftol": 0.0}
    with np.errstate(all="ignore"):
        minimize(loss, start, jac=True, method="L-BFGS-B", callback=check, options=options)
    return best[0], best[1]


class ModeSearch:
    def __init__(self, trials: Trials, design: Design, field: LatentField) -> None:
        self._trials, self._field, self._engine = trials, field, design.target.engine
        self._discrete = Transition(design.discrete_updates)
        self._has_discrete = bool(design.discrete_updates.updates)
        self.hyperparameters = field.hyperparameters

    def _densities(self, standardiser: Standardiser, states: Matrix) -> tuple[Floats, Matrix]:
        self._trials.evaluations += len(states)
        return standardiser.densities(states)

    def _around(self, standardiser: Standardiser, state: Floats, offsets: Matrix) -> Floats:
        states = np.tile(state, (len(offsets), 1))
        states[:, self.hyperparameters] += offsets
        return self._densities(standardiser, states)[0]

    def _optimise_field(self, standardiser: Standardiser, state: Floats) -> tuple[Floats, float]:
        state, coordinates = state.copy(), self._field.coordinates

        def density(u: Floats) -> tuple[float, Floats]:
            state[coordinates] = u
            lp, gradient = self._densities(standardiser, state[None])
            return lp[0], gradient[0, coordinates]

        state[coordinates], height = _maximise(density, state[coordinates])
        return state, height

    def _optimise_hyperparameters(
        self, standardiser: Standardiser, state: Floats
    ) -> tuple[Floats, float]:
        state, coordinates = state.copy(), self.hyperparameters
        offsets = _DIFFERENCE * np.eye(len(coordinates) + 1, len(coordinates), -1)

        def density(values: Floats) -> tuple[float, Floats]:
            state[coordinates] = values
            lp = self._around(standardiser, state, offsets)
            return lp[0], (lp[1:] - lp[0]) / _DIFFERENCE

        if not len(coordinates):
            return state, density(state[coordinates])[0]
        state[coordinates], height = _maximise(density, state[coordinates])
        return state, height

    def _refitted(self, standardiser: Standardiser, state: Floats) -> tuple[Standardiser, Floats]:
        """With the sites' curvature at this state, unless that leaves no factor."""
        cloud, coordinates = np.tile(state, (CLOUD, 1)), self._field.coordinates
        noise = CLOUD_WIDTH * self._trials.rng.standard_normal((CLOUD // 2, len(coordinates)))
        cloud[:, coordinates] += np.vstack([noise, -noise])
        positions = standardiser.to_model(np.vstack([state, cloud]))
        new = Standardiser(self._engine, local_sites(self._field, standardiser, positions))
        found = new.to_state(positions[0])
        return (new, found) if np.isfinite(found).all() else (standardiser, state)

    def _polished(self, standardiser: Standardiser, state: Floats) -> FieldMode | None:
        """The hyperparameters move only once the field has settled, since its sites are local."""
        for _ in range(self._trials.budget.optimiser_rounds):
            if self._has_discrete:
                position, key = standardiser.to_model(state), self._trials.key()
                run = self._engine.run(self._discrete, key, position, range(_SWEEPS))
                state = standardiser.to_state(run.end)
            standardiser, state = self._refitted(standardiser, state)
            before = self._densities(standardiser, state[None])[0][0]
            state, height = self._optimise_field(standardiser, state)
            if height - before < _SETTLED * math.sqrt(len(self._field.coordinates)):
                state, height = self._optimise_hyperparameters(standardiser, state)
            if not height - before > _SETTLED:
                break
        if not (math.isfinite(height) and self._is_sound(standardiser, state, height)):
            return None
        return FieldMode(standardiser, state, height, self._spread(standardiser, state, height))

    def _is_sound(self, standardiser: Standardiser, state: Floats, height: float) -> bool:
        """Whether draws from the approximation lie about as far below the mode as they should."""
        states, coordinates = np.tile(state, (_SOUNDINGS, 1)), self._field.coordinates
        states[:, coordinates] += self._trials.rng.standard_normal((_SOUNDINGS, len(coordinates)))
        falls = height - self._densities(standardiser, states)[0]
        return bool(abs(falls).min() < _DEEPEST_FALL * len(coordinates))

    def _spread(self, standardiser: Standardiser, state: Floats, height: float) -> Matrix:
        """By differences about one standard deviation wide, which see past a flat top."""
        size = len(self.hyperparameters)
        if not size:
            return np.empty((0, 0))

        def curvature(offsets: Matrix) -> Floats:
            ends = self._around(standardiser, state, np.vstack([offsets, -offsets]))
            return (2 * height - ends.reshape(2, -1).sum(axis=0)).clip(0.01, _PENALTY)

        steps, (rows, columns) = np.full(size, 0.1), np.tril_indices(size, -1)
        for _ in range(_SCALINGS):
            steps /= curvature(np.diag(steps)) ** 0.4  # a full step can swing to and fro
        axes, hessian = np.diag(steps), np.diag(curvature(np.diag(steps)))
        if size > 1:
            both = curvature(axes[rows] + axes[columns]) - curvature(axes[rows] - axes[columns])
            hessian[rows, columns] = both / 4
        values, vectors = np.linalg.eigh(hessian)
        return steps[:, None] * np.linalg.cholesky(
            vectors / abs(values).clip(_FLATTEST) @ vectors.T
        )

    def _is_new(
        self, standardiser: Standardiser, state: Floats, modes: Sequence[FieldMode]
    ) -> bool:
        position, coordinates = standardiser.to_model(state), self._field.coordinates
        for mode in modes:
            offset = mode.standardiser.to_state(position) - mode.state
            apart = np.linalg.solve(mode.factor, offset[self.hyperparameters])
            if not max(np.linalg.norm(apart), np.linalg.norm(offset[coordinates])) > _SEPARATION:
                return False
        return True

    def _rivals(self, main: FieldMode, start: Floats) -> Iterator[tuple[Floats, float]]:
        """With the main mode's sites, from the start's hyperparameters and then from its field."""
        state, standardiser = main.state.copy(), main.standardiser
        state[self.hyperparameters] = start[self.hyperparameters]
        yield self._optimise_hyperparameters(standardiser, state)
        if self._field.site_count:
            position = main.state.copy()
            position[self._field.coordinates] = start[self._field.coordinates]
            yield self._optimise_field(standardiser, standardiser.to_state(position))

    def _first_modes(self, starts: Sequence[Floats]) -> list[FieldMode]:
        """From blank sites. Under large scales a field can fit noise, so smaller ones are tried."""
        blank, modes = (
            Standardiser(self._engine, Sites.blank(self._field.site_count)),
            list[FieldMode](),
        )
        lowered = np.tile(starts[0], (len(_LOWERINGS), 1))
        lowered[:, self.hyperparameters] -= np.array(_LOWERINGS)[:, None]
        fewest = 2 if self._field.site_count and len(self.hyperparameters) else 1
        for tries, start in enumerate([*lowered, *starts[1:_FIRST_TRIES]]):
            if modes and tries >= fewest:
                break
            if found := self._mode_from(start, blank):
                modes.append(found)
        modes.sort(key=lambda mode: -mode.log_mass)
        return modes[:1]  # the search from other starts finds any true rival again

    def modes(self, starts: Sequence[Floats]) -> list[FieldMode]:
        """The heaviest first; none if no start leads to a sound approximation."""
        modes = self._first_modes(starts)
        for start in starts[: 2 if self._trials.budget.is_sparing else _STARTS] if modes else ():
            main = modes[0]
            for state, height in self._rivals(main, start):
                if height > main.height - _NEGLIGIBLE and self._is_new(
                    main.standardiser, state, modes
                ):
                    found = self._polished(main.standardiser, state)
                    if found and self._is_new(found.standardiser, found.state, modes):
                        modes.append(found)
            modes.sort(key=lambda mode: -mode.log_mass)
        return self._weighty(modes)

    def _weighty(self, modes: list[FieldMode]) -> list[FieldMode]:
        """The heaviest first. Laplace's approximation leaves out any discrete elements' entropy."""
        modes = sorted(modes, key=lambda mode: -mode.log_mass)
        margin = hopeless_margin(len(self._field.others)) if self._has_discrete else _NEGLIGIBLE
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - margin]

    def with_witnesses(
        self, modes: list[FieldMode], tuning: Tuning, found: Sequence[Mode], best: Mode
    ) -> Job[tuple[list[FieldMode], list[Floats]]]:
        """Account for what was `found` in the model's coordinates, by a tuning for these `modes`.

        Returns the modes with any that this adds, and the positions that are left unexplained.
        """
        witnesses, wider = worth_visiting(found, best)[0], [*modes]
        least, doubtful = best.log_mass - hopeless_margin(len(best.position)), []
        for number in (yield from unmet(self._trials, tuning, [x.position for x in witnesses])):
            witness = witnesses[number]
            mode = self._mode_of(witness.position, modes[0])
            if mode and self._is_new(mode.standardiser, mode.state, wider):
                wider.append(mode)
            elif mode and self._has_discrete:  # in which alone it may differ
                doubtful.append(mode.position)
            elif not mode and witness.log_mass > least:
                doubtful.append(witness.position)
        apart = yield from unmet(self._trials, tuning, doubtful)
        return self._weighty(wider), [doubtful[number] for number in apart]

    def _mode_of(self, witness: Floats, main: FieldMode) -> FieldMode | None:
        """Hyperparameters far out can spoil the approximation; the main ones then stand in."""
        nearer = witness.copy()
        nearer[self.hyperparameters] = main.state[self.hyperparameters]
        standardiser = main.standardiser
        return self._mode_from(witness, standardiser) or self._mode_from(nearer, standardiser)

    def _mode_from(self, position: Floats, standardiser: Standardiser) -> FieldMode | None:
        state = standardiser.to_state(position)
        return self._polished(standardiser, state) if np.isfinite(state).all() else None
