"""Operations that fail for numerical reasons give NaN, as the rest of arithmetic does.

An exception in compiled code frees none of the arrays in use, and takes every output with it. NaN
makes a density a rejection, and spoils only the Deterministics that depend on it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.logprob.utils import ParameterValueError

from pymc_circular.native import Floats
from pymc_circular.native.matrices import nan_unless_finite

Funcified = tuple[Callable[..., Any], str | None]  # a Numba function, and its key in the cache

# Numba's versions of these raise at an entry that is not finite; the first also if it is singular.
_RAISING = ("MatrixInverse", "MatrixPinv", "Det", "SLogDet", "SVD", "Eig", "Eigh", "Expm")


class UndefinedError(ArithmeticError):
    """A numerical failure spoilt all the outputs of a function that must not lose any."""

    def __init__(self, argument: Floats) -> None:
        super().__init__(argument)
        self.argument = argument


def is_numerical(error: BaseException, in_python: bool) -> bool:
    """Whether it means only that a value is undefined here, rather than that the code is wrong."""
    if isinstance(
        error, np.linalg.LinAlgError | OverflowError | FloatingPointError | ParameterValueError
    ):
        return True
    if isinstance(error, ValueError):  # SciPy's `check_finite`, which PyMC also counts
        return "must not contain infs or nans" in str(error).lower()
    return isinstance(error, ZeroDivisionError) and not in_python


def without_raising(
    op: Any, node: Any, runs_in_python: bool, funcify: Callable[[Any], Funcified]
) -> Funcified:
    """PyTensor's own translation of an Op, made safe."""
    if runs_in_python:
        return funcify(_ForgivingOp(op))
    function, key = funcify(op)
    name = type(op).__name__
    if name not in _RAISING or len(node.inputs) > 1:
        return function, key
    return nan_unless_finite(function, name == "MatrixInverse"), key and f"{key}_nan"


class _ForgivingOp:
    """Stands for a Python Op. Until it has seen the outputs' shapes, it has to let errors pass."""

    def __init__(self, op: Any) -> None:
        self._op = op
        self._shapes: list[tuple[int, ...]] = []

    def __str__(self) -> str:
        return str(self._op)

    def perform(self, node: Any, inputs: Any, outputs: list[list[Any]]) -> None:
        try:
            self._op.perform(node, inputs, outputs)
        except Exception as error:
            shapes: list[Any] = self._shapes or [
                getattr(x.type, "shape", (None,)) for x in node.outputs
            ]
            can_be_nan = all(str(getattr(x, "dtype", "")).startswith("float") for x in node.outputs)
            if not is_numerical(error, in_python=True) and not any(map(_holds_nan, inputs)):
                raise
            if not can_be_nan or any(None in shape for shape in shapes):
                raise FloatingPointError from error
            for cell, variable, shape in zip(outputs, node.outputs, shapes, strict=True):
                cell[0] = np.full(shape, np.nan, dtype=variable.dtype)
        else:
            for cell, variable in zip(outputs, node.outputs, strict=True):
                if np.isscalar(cell[0]) and hasattr(variable.type, "ndim"):
                    cell[0] = np.asarray(cell[0], dtype=variable.dtype)  # Numba takes only arrays
            self._shapes = self._shapes or [np.shape(cell[0]) for cell in outputs]


def _holds_nan(value: Any) -> bool:
    """An earlier failure then explains the error, whatever its kind."""
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and bool(np.isnan(value).any())
