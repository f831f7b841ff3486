"""Models and functions that are derived from the user's model, which is left as it is."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_circular.compiler.function import ModelFunction
from pymc_circular.compiler.interpreter import interpret
from pymc_circular.density.graph import Expression, as_tensor
from pymc_circular.engine.engine import Engine
from pymc_circular.native import Matrix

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


class RowFunction:
    """From such rows to the entries of some expressions, which `build` makes of the variables."""

    def __init__(
        self,
        model: Any,
        posterior: xr.Dataset,
        build: Callable[[list[Expression]], Sequence[Expression]],
    ) -> None:
        first = [posterior[rv.name].isel(chain=0, draw=0).values for rv in model.free_RVs]
        first = [np.array(x, dtype=float) for x in first]
        inputs = [pt.tensor(shape=x.shape, dtype="float64") for x in first]
        outputs = [as_tensor(x) for x in build(inputs)]
        self._interpreted = interpret(inputs, outputs)
        self._inputs = [(x.shape, x.size) for x in first]
        self.first = [np.asarray(x) for x in self._interpreted(*first)]
        ends = np.cumsum([0, *(x.size for x in self.first)]).tolist()
        function = ModelFunction(inputs, outputs, list(map(slice, ends, ends[1:])), False)
        self._engine: Engine | None = Engine([function], 0, np.empty(0, np.int64))
        (compiled,) = self(_flat(first)[None])
        if not np.allclose(compiled, _flat(self.first), _RELATIVE, _ABSOLUTE, equal_nan=True):
            self._engine = None  # PyMC's graph is slow in Python, but it is the definition

    def __call__(self, rows: Matrix) -> Matrix:
        if self._engine:
            return self._engine.call_rows(0, rows)
        shapes, sizes = zip(*self._inputs, strict=True)
        split = (np.split(row, np.cumsum(sizes)[:-1]) for row in rows)
        return np.array([_flat(self._interpreted(*map(np.reshape, x, shapes))) for x in split])


def _flat(arrays: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in arrays], dtype=float)
