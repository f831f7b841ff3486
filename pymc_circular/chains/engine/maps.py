"""A map is a fixed change of coordinates, from a chain's state to the model's position.

Any map leaves the sampler exact, since the density of the state carries its log Jacobian. Nothing
outside a map's own files knows which kind it is.
"""

from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import DENSITY, PULL_BACK, TO_MODEL, TO_STATE
from pymc_circular.native import (
    Entry,
    Floats,
    Ints,
    Matrix,
    Packed,
    address_of,
    call,
    unpack,
)

_NO_COORDINATES = np.empty(0, dtype=np.int64)


class Map:
    """Conversions take one row or several. A kind is also a named tuple of what is stored of it.

    These defaults are the identity's.
    """

    # Whether a chain's state may stay in these coordinates. That saves a round trip, which would
    # blur a grid. It needs the same map in every installation, and beside any discrete update.
    keeps_state: ClassVar[bool] = True
    # Of (task, context, chain, argument, result), for the tasks in `chain.py`.
    entry: ClassVar[Entry | None] = None

    @property
    def held(self) -> Ints:
        """Continuous coordinates that it leaves as they are, and in which it gives no gradient."""
        return _NO_COORDINATES

    @property
    def attributes(self) -> dict[str, str]:
        """What a result says of it."""
        return {}

    def to_model(self, states: Matrix) -> Matrix:
        return states

    def to_state(self, positions: Matrix) -> Matrix:
        return self.from_model(positions)[0]

    def from_model(self, positions: Matrix) -> tuple[Matrix, Floats]:
        """The states, and what the map adds to the model's log density at each."""
        return positions, np.zeros(positions.shape[:-1])

    def pull_back(self, positions: Matrix, gradients: Matrix) -> tuple[Matrix, Matrix]:
        """The states, and the density's gradients there. The last column is its value."""
        return positions, gradients

    def evaluate(self, engine: Any, positions: Matrix) -> tuple[Matrix, Matrix]:
        """The same, where the model's gradients are not known yet."""
        return self.pull_back(positions, engine.call_rows(DENSITY, positions))

    def log_densities(self, engine: Any, positions: Matrix) -> Floats:
        """The model's own, by the quickest way that the map knows."""
        return engine.call_rows(DENSITY, positions)[:, -1]

    def within_reach(self, seen: Matrix, anchors: Matrix, states: Matrix) -> Matrix:
        """`states`, drawn towards their `anchors` where it holds only near those it has `seen`."""
        return states

    def work(self, evaluation: float, steps: float, proposals: int) -> float:
        """Of so many steps of a trajectory, and proposals for what it reads, in those units."""
        return (steps + proposals) * evaluation

    def forms(self) -> list[Any]:
        """Any density that it computes for itself, to be compared with the model's."""
        return []

    def for_model(self, graph: Any, positions: Matrix, built: dict[Any, Any]) -> "Map":
        """Made ready after being stored. `built` is shared with the other maps of its tuning."""
        return self

    def load(self) -> None:
        """Compile whatever it needs, on this thread."""

    def new_context(self) -> Packed:
        """Its settings and workspace, for one caller at a time."""
        raise NotImplementedError

    @cached_property
    def idle(self) -> list[Packed]:
        return []

    def borrow_context(self) -> Packed:
        """For the caller alone, until it is put back among the `idle`."""
        try:
            return self.idle.pop()
        except IndexError:
            return self.new_context()

    def __getstate__(self) -> dict[str, Any] | None:
        """Addresses do not travel."""
        return None


class _NoFields(NamedTuple):
    pass


class Identity(_NoFields, Map):
    """The model's own coordinates. It is the only map that is false."""


IDENTITY = Identity()


class _Rows(NamedTuple):
    function: int
    task: int
    arguments: Matrix
    results: Matrix


@Entry
def _apply_to_rows(settings: int, context: int) -> None:
    rows = unpack(settings, _Rows)
    for n in range(len(rows.arguments)):
        argument = address_of(rows.arguments[n])
        result = address_of(rows.results[n])
        call(rows.function, (rows.task, context, np.int64(0), argument, result))


class CompiledMap(Map):
    """It needs only an `entry` and a `new_context`. Where it is undefined, its rows are NaN."""

    entry: ClassVar[Entry]

    def load(self) -> None:
        self.entry.load()
        _apply_to_rows.load()

    def apply(self, task: int, given: Matrix, results: Matrix) -> Matrix:
        """With no chain. It fills in the `results`, and returns the rows as the task left them."""
        rows = np.array(given, np.float64, order="C", ndmin=2)
        context = self.borrow_context()
        _apply_to_rows(Packed(_Rows(self.entry.load().address, task, rows, results)), context)
        self.idle.append(context)
        return rows

    def _convert(self, task: int, given: Matrix) -> tuple[Matrix, Floats]:
        flat = np.reshape(given, (-1, np.shape(given)[-1]))
        log_jacobians = np.zeros((len(flat), 1))
        rows = self.apply(task, flat, log_jacobians)
        rows[np.isnan(log_jacobians[:, 0])] = np.nan
        return rows.reshape(np.shape(given)), log_jacobians.reshape(np.shape(given)[:-1])

    def to_model(self, states: Matrix) -> Matrix:
        return self._convert(TO_MODEL, states)[0]

    def from_model(self, positions: Matrix) -> tuple[Matrix, Floats]:
        return self._convert(TO_STATE, positions)

    def pull_back(self, positions: Matrix, gradients: Matrix) -> tuple[Matrix, Matrix]:
        pulled = np.array(gradients, np.float64, order="C")
        return self.apply(PULL_BACK, positions, pulled), pulled


def with_normal_scores(states: Matrix, gradients: Matrix, held: Ints) -> Matrix:
    """In the `held` coordinates, those of the normal law that fits the states best."""
    if not len(held):
        return gradients
    # From the first row, so that a coordinate which never moved has offsets of exactly zero.
    offsets = states[:, held] - states[0, held]
    offsets -= offsets.mean(axis=0)
    filled = gradients.copy()
    spread = np.where(offsets.any(axis=0), offsets.std(axis=0), 1.0)
    offsets = np.nan_to_num(offsets / spread)
    precision = np.linalg.pinv(offsets.T @ offsets / len(offsets), hermitian=True)
    filled[:, held] = -offsets @ precision / spread
    return filled
