"""Make Numba's linear algebra return NaN where it would raise."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload


def _fill_with_nan(result: Any) -> None:
    raise NotImplementedError("It exists only in compiled code.")


@overload(_fill_with_nan)
def _compile_fill(result):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    def fill_array(result):  # type: ignore[no-untyped-def]
        result.fill(np.nan)

    def fill_scalar(result):  # type: ignore[no-untyped-def]
        result[()] = np.nan

    def fill_each(result):  # type: ignore[no-untyped-def]
        _fill_with_nan(result[0])
        _fill_with_nan(result[1:])

    if isinstance(result, types.BaseTuple):
        return fill_each if len(result) else lambda result: None
    return fill_array if result.ndim else fill_scalar


def nan_unless_finite(function: Callable[..., Any], must_be_regular: bool) -> Callable[..., Any]:
    """For a function of one matrix. Its result for the identity gives the shapes to fill."""

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def is_regular(matrix: Any) -> bool:
        return np.linalg.slogdet(matrix * 1.0)[0] != 0

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def checked(matrix: Any) -> Any:
        if np.isfinite(matrix).all() and (not must_be_regular or is_regular(matrix)):
            return function(matrix)
        result = function(np.eye(*matrix.shape).astype(matrix.dtype))
        _fill_with_nan(result)
        return result

    return checked
