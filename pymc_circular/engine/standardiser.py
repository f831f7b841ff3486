"""A latent field's standard coordinates, from Python."""

import math

import numpy as np

from pymc_circular.engine.chain import STANDARD_DENSITY
from pymc_circular.engine.engine import Engine, Sites
from pymc_circular.engine.runs import Key
from pymc_circular.engine.standardising import CONDITIONAL, TO_MODEL, TO_STANDARD, standardise
from pymc_circular.native import Floats, Matrix, data_address


class Standardiser:
    """Where there is no factor, its results are NaN."""

    def __init__(self, engine: Engine, sites: Sites) -> None:
        assert engine.field is not None
        self._engine, self._approximation = engine, engine.field.approximation(sites)
        self.sites, self.evaluations = sites, 0
        self._width = max(engine.size + 1, engine.field.functions[-1].size)

    def _apply(self, task: int, given: Floats | Matrix) -> tuple[Matrix, Matrix]:
        rows = np.array(given, np.float64, order="C", ndmin=2)
        out, entry = np.zeros((len(rows), self._width)), standardise.load().ctypes
        chain, packed = self._engine.borrow(rows[0], Key(0, 0), 0)
        chain.status["approximation"] = self._approximation.address
        for row, result in zip(rows, out, strict=True):
            chain.status["argument"], chain.status["result"] = map(data_address, (row, result))
            entry(task, packed.address)
        self._engine.raise_if_stopped()
        self.evaluations += len(rows)
        self._engine.give_back((chain, packed))
        return rows, out

    def _convert(self, task: int, given: Floats | Matrix) -> np.ndarray:
        rows, out = self._apply(task, given)
        rows[np.isnan(out[:, 0])] = math.nan
        return rows.reshape(np.shape(given))

    def to_state(self, positions: Floats | Matrix) -> np.ndarray:
        return self._convert(TO_STANDARD, positions)

    def to_model(self, states: Floats | Matrix) -> np.ndarray:
        return self._convert(TO_MODEL, states)

    def densities(self, states: Floats | Matrix) -> tuple[Floats, Matrix]:
        """In standard coordinates, with the gradients in the field's."""
        out, size = self._apply(STANDARD_DENSITY, states)[1], self._engine.size
        return np.where(np.isfinite(out[:, size]), out[:, size], -math.inf), out[:, :size]

    def conditionals(self, positions: Matrix) -> Matrix:
        """All that the conditional density's function gives, in the model's coordinates."""
        return self._apply(CONDITIONAL, positions)[1]
