"""Models and functions that are derived from the user's model, which is left as it is."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.compiler.function import ModelFunction
from pymc_circular.compiler.interpreter import interpret
from pymc_circular.compiler.rewrites import without_dims
from pymc_circular.graph.density.agreement import differ
from pymc_circular.graph.density.graph import Expression, as_tensor
from pymc_circular.native import Floats, Matrix

_ENTRIES_AT_ONCE = 2**21
_RELATIVE, _ABSOLUTE = 1e-4, 1e-6  # between a compiled value and PyMC's, float32 included


def variant(model: Any, **attributes: Any) -> Any:
    """It shares the model's graph. PyMC's own copy refuses a model that has initial values."""
    new = object.__new__(type(model))
    is_cache = {"_cache", "_pymc_circular_kept"}.__contains__
    vars(new).update({k: v for k, v in vars(model).items() if not is_cache(k)}, **attributes)
    return new


def as_rows(model: Any, posterior: xr.Dataset) -> Matrix:
    """A row of the free variables' own values for each draw, one chain after another."""
    arrays = [posterior[rv.name].transpose("chain", "draw", ...).values for rv in model.free_RVs]
    return np.hstack([x.reshape(math.prod(x.shape[:2]), -1) for x in arrays], dtype=float)


def value_of(expression: Expression) -> np.ndarray:
    """Of an expression in the data alone."""
    return np.asarray(interpret([], [as_tensor(expression)])()[0])


class RowFunction:
    """From rows that hold the entries of `inputs` to rows that hold those of `outputs`."""

    def __init__(
        self, inputs: Sequence[Expression], outputs: Sequence[Expression], first: Floats
    ) -> None:
        self._interpreted = interpret(inputs, outputs)
        self._shapes = [x.type.shape for x in inputs]
        expected = self._interpret(first)
        self.sizes = [np.size(x) for x in expected]
        ends = np.cumsum([0, *self.sizes]).tolist()
        function = ModelFunction(inputs, outputs, list(map(slice, ends, ends[1:])), False)
        self._engine: Engine | None = Engine([function], 0, np.empty(0, np.int64))
        (compiled,) = self(first[None])
        flat = _flat(expected)
        if differ(compiled, flat, _ABSOLUTE + _RELATIVE * np.nan_to_num(abs(flat), posinf=0)).any():
            self._engine = None  # PyMC's graph is slow in Python, but it is the definition

    def _interpret(self, row: Floats) -> list[np.ndarray]:
        parts = np.split(row, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1])
        return self._interpreted(*map(np.reshape, parts, self._shapes))

    def __call__(self, rows: Matrix) -> Matrix:
        if self._engine:
            return self._engine.call_rows(0, rows)
        return np.array([_flat(self._interpret(row)) for row in rows])


def function_of_draws(
    model: Any, posterior: xr.Dataset, build: Callable[[list[Expression]], Sequence[Expression]]
) -> RowFunction:
    """For `as_rows`. `build` makes its outputs of the free variables' own values."""
    first = posterior.isel(chain=[0], draw=[0])
    shapes = [first[rv.name].transpose("chain", "draw", ...).shape[2:] for rv in model.free_RVs]
    inputs = [pt.tensor(shape=shape, dtype="float64") for shape in shapes]
    outputs = without_dims([as_tensor(x) for x in build(inputs)])
    return RowFunction(inputs, outputs, as_rows(model, first)[0])


def in_blocks(rows: np.ndarray, width: int) -> list[np.ndarray]:
    """To bound the memory of work that takes `width` entries for each row."""
    step = max(_ENTRIES_AT_ONCE // width, 1)
    return [rows[first : first + step] for first in range(0, len(rows), step)]


def thinned(posterior: xr.Dataset, draws: float) -> xr.Dataset:
    """To no fewer draws than that, in all."""
    step = max(int(posterior.sizes["chain"] * posterior.sizes["draw"] / draws), 1)
    return posterior.isel(draw=slice(None, None, step))


def _flat(arrays: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in arrays], dtype=float)
