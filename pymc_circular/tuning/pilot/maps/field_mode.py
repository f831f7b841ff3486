"""A mode of a field's hyperparameters under Laplace's approximation, with sites to suit it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pymc_circular.chains.engine.transition import Transition
from pymc_circular.graph.latent.map import FieldMap
from pymc_circular.graph.latent.sites import CLOUD, CLOUD_WIDTH, local_sites
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.tuning.pilot.proposals import Normal
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.steps.design import Design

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
    map: FieldMap
    state: Floats  # with the field in its standard coordinates
    height: float
    factor: Matrix  # of the hyperparameters' covariance

    @property
    def position(self) -> Floats:
        return self.map.to_model(self.state)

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


class Laplace:
    def __init__(self, trials: Trials, design: Design) -> None:
        self._trials = trials
        self._engine = design.target.engine
        self._discrete = Transition(design.discrete_updates)
        self._has_discrete = bool(design.discrete_updates.updates)

    def _densities(self, fitted: FieldMap, states: Matrix) -> tuple[Floats, Matrix]:
        self._engine.raise_if_stopped()
        self._trials.evaluations += len(states)
        return fitted.densities(states)

    def _around(self, fitted: FieldMap, state: Floats, offsets: Matrix) -> Floats:
        states = np.tile(state, (len(offsets), 1))
        states[:, fitted.held] += offsets
        return self._densities(fitted, states)[0]

    def _optimise_field(self, fitted: FieldMap, state: Floats) -> tuple[Floats, float]:
        state = state.copy()
        coordinates = fitted.field.coordinates

        def density(u: Floats) -> tuple[float, Floats]:
            state[coordinates] = u
            lp, gradient = self._densities(fitted, state[None])
            return lp[0], gradient[0, coordinates]

        state[coordinates], height = _maximise(density, state[coordinates])
        return state, height

    def _optimise_hyperparameters(self, fitted: FieldMap, state: Floats) -> tuple[Floats, float]:
        state = state.copy()
        coordinates = fitted.held
        offsets = _DIFFERENCE * np.eye(len(coordinates) + 1, len(coordinates), -1)

        def density(values: Floats) -> tuple[float, Floats]:
            state[coordinates] = values
            lp = self._around(fitted, state, offsets)
            return lp[0], (lp[1:] - lp[0]) / _DIFFERENCE

        if not len(coordinates):
            return state, density(state[coordinates])[0]
        state[coordinates], height = _maximise(density, state[coordinates])
        return state, height

    def _refitted(self, fitted: FieldMap, state: Floats) -> tuple[FieldMap, Floats]:
        """With the sites' curvature at this state, unless that leaves no factor."""
        cloud = np.tile(state, (CLOUD, 1))
        coordinates = fitted.field.coordinates
        noise = CLOUD_WIDTH * self._trials.rng.standard_normal((CLOUD // 2, len(coordinates)))
        cloud[:, coordinates] += np.vstack([noise, -noise])
        positions = fitted.to_model(np.vstack([state, cloud]))
        new = fitted.with_sites(local_sites(fitted, positions))
        found = new.to_state(positions[0])
        return (new, found) if np.isfinite(found).all() else (fitted, state)

    def _polished(self, fitted: FieldMap, state: Floats) -> FieldMode | None:
        """The hyperparameters move only once the field has settled, since its sites are local."""
        for _ in range(self._trials.budget.optimiser_rounds):
            if self._has_discrete:
                position = fitted.to_model(state)
                key = self._trials.key()
                run = self._engine.run(self._discrete, key, position, range(_SWEEPS))
                state = fitted.to_state(run.end)
            fitted, state = self._refitted(fitted, state)
            before = self._densities(fitted, state[None])[0][0]
            state, height = self._optimise_field(fitted, state)
            if height - before < _SETTLED * math.sqrt(len(fitted.field.coordinates)):
                state, height = self._optimise_hyperparameters(fitted, state)
            if not height - before > _SETTLED:
                break
        if not (math.isfinite(height) and self._is_sound(fitted, state, height)):
            return None
        return FieldMode(fitted, state, height, self._spread(fitted, state, height))

    def _is_sound(self, fitted: FieldMap, state: Floats, height: float) -> bool:
        """Whether draws from the approximation lie about as far below the mode as they should."""
        states = np.tile(state, (_SOUNDINGS, 1))
        coordinates = fitted.field.coordinates
        states[:, coordinates] += self._trials.rng.standard_normal((_SOUNDINGS, len(coordinates)))
        falls = height - self._densities(fitted, states)[0]
        return bool(abs(falls).min() < _DEEPEST_FALL * len(coordinates))

    def _spread(self, fitted: FieldMap, state: Floats, height: float) -> Matrix:
        """By differences about one standard deviation wide, which see past a flat top."""
        size = len(fitted.held)
        if not size:
            return np.empty((0, 0))

        def curvature(offsets: Matrix) -> Floats:
            ends = self._around(fitted, state, np.vstack([offsets, -offsets]))
            return (2 * height - ends.reshape(2, -1).sum(axis=0)).clip(0.01, _PENALTY)

        steps = np.full(size, 0.1)
        (rows, columns) = np.tril_indices(size, -1)
        for _ in range(_SCALINGS):
            steps /= curvature(np.diag(steps)) ** 0.4  # a full step can swing to and fro
        axes = np.diag(steps)
        hessian = np.diag(curvature(np.diag(steps)))
        if size > 1:
            both = curvature(axes[rows] + axes[columns]) - curvature(axes[rows] - axes[columns])
            hessian[rows, columns] = both / 4
        values, vectors = np.linalg.eigh(hessian)
        return steps[:, None] * np.linalg.cholesky(
            vectors / abs(values).clip(_FLATTEST) @ vectors.T
        )

    def _is_separate(
        self, state: Floats, others: Sequence[Floats], law: Normal, held: Ints
    ) -> bool:
        offsets = (np.array(others) - state)[:, held]
        whitened = np.linalg.solve(np.linalg.cholesky(law.covariance), offsets.T)
        return bool(np.linalg.norm(whitened, axis=0).min() > _SEPARATION)

    def first_mode(self, blank: FieldMap, starts: Sequence[Floats]) -> FieldMode | None:
        """Under large scales a field can fit noise, so smaller ones are tried too."""
        lowered = np.tile(starts[0], (len(_LOWERINGS), 1))
        modes = list[FieldMode]()
        lowered[:, blank.held] -= np.array(_LOWERINGS)[:, None]
        fewest = 2 if blank.field.site_count and len(blank.held) else 1
        for tries, start in enumerate([*lowered, *starts[1:_FIRST_TRIES]]):
            if modes and tries >= fewest:
                break
            if found := self._mode_from(start, blank):
                modes.append(found)
        return max(modes, key=lambda mode: mode.log_mass, default=None)

    def mode_near(self, position: Floats, main: FieldMap, typical: Floats) -> FieldMode | None:
        """Hyperparameters far out can spoil the approximation; `typical` ones then stand in."""
        nearer = position.copy()
        nearer[main.held] = typical[main.held]
        return self._mode_from(position, main) or self._mode_from(nearer, main)

    def rivals(
        self, main: FieldMap, typical: Floats, law: Normal, starts: Sequence[Floats]
    ) -> list[Floats]:
        """Positions at other modes than the `law`'s, from the hyperparameters of the starts."""
        home = typical.copy()
        home[main.field.coordinates] = 0.0
        home[main.held] = law.centre
        least = self._densities(main, home[None])[0][0] - _NEGLIGIBLE
        found = [home]
        for start in starts[: 2 if self._trials.budget.is_sparing else _STARTS]:
            state = home.copy()
            state[main.held] = start[main.held]
            state, height = self._optimise_hyperparameters(main, state)
            if height > least and self._is_separate(state, found, law, main.held):
                found.append(state)
        return [main.to_model(state) for state in found[1:]]

    def _mode_from(self, position: Floats, fitted: FieldMap) -> FieldMode | None:
        state = fitted.to_state(position)
        return self._polished(fitted, state) if np.isfinite(state).all() else None
