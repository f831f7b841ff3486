"""exp, log and log1p in plain arithmetic, within two units in the last place.

A loop that calls the C library takes one element at a time. These have no call, table or branch,
so the compiler can take several at once.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

_HELPER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# They lean on the order of their operations, so the caller's fast maths must not reach them.
_inlined: Callable[..., Any] = numba.njit(fastmath={"contract"}, forceinline=True, **_HELPER)


def _bits_of(x: float) -> int:
    return int(np.float64(x).view(np.int64))


_FRACTION_BITS, _BIAS = 52, 1023
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS  # a sum with it holds a whole number in its last bits
_ROUNDER_BITS, _ROOT_HALF_BITS = _bits_of(_ROUNDER), _bits_of(math.sqrt(0.5))
# log 2 in two parts. The first is short, so its product with an exponent is exact.
_LOG2_HEAD, _LOG2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_UNDERFLOW, _OVERFLOW = -746.0, 710.0
_LEAST_NORMAL, _LIFT = 2.0**-1022, 54  # so many doublings make any subnormal number normal
# Taylor series, as far as rounding lets them matter: exp within ±½ log 2, and 2 artanh within ±0.18
_EXP = tuple(1 / math.factorial(power) for power in range(2, 14))
_ARTANH = tuple(2 / power for power in range(3, 27, 2))


@_inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Of twelve terms, by Estrin's scheme, whose parts do not wait for each other."""
    square = x * x
    fourth = square * square
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square
    return low + (middle + high * fourth) * fourth


@_inlined
def exp(x: float) -> float:
    x = _UNDERFLOW if x < _UNDERFLOW else x
    x = _OVERFLOW if x > _OVERFLOW else x
    rounded = x * (1 / math.log(2)) + _ROUNDER
    doublings = rounded - _ROUNDER
    rest = x - doublings * _LOG2_HEAD - doublings * _LOG2_TAIL
    # The power of two comes in halves, since near either end it is not a normal number.
    exponents = np.float64(rounded).view(np.int64) - _ROUNDER_BITS + 2 * _BIAS
    half = exponents >> 1
    first = np.int64(half << _FRACTION_BITS).view(np.float64)
    second = np.int64((exponents - half) << _FRACTION_BITS).view(np.float64)
    return (1 + (rest + rest * rest * _polynomial(_EXP, rest))) * first * second


@_inlined
def _log_from_parts(doublings: float, excess: float) -> float:
    """Of 2**doublings * (1 + excess), where the second factor is within √2 of 1."""
    ratio = excess / (2 + excess)
    square = ratio * ratio
    small = doublings * _LOG2_TAIL - ratio * (excess - square * _polynomial(_ARTANH, square))
    return doublings * _LOG2_HEAD + (excess + small)


@_inlined
def log(x: float) -> float:
    is_subnormal = x < _LEAST_NORMAL
    bits = np.float64(x * (2.0**_LIFT if is_subnormal else 1.0)).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    excess = np.int64(bits - (exponent << _FRACTION_BITS)).view(np.float64) - 1
    doublings = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    doublings -= float(_LIFT) if is_subnormal else 0.0
    value = _log_from_parts(doublings, excess)
    value = value if x < math.inf else x
    return value if x > 0 else -math.inf if x == 0 else math.nan


@_inlined
def log1p(x: float) -> float:
    total = 1 + x
    lost = (x - (total - 1)) / total
    return log(total) + (lost if abs(lost) < 1 else 0.0)


@_inlined
def decay(x: float) -> float:
    return exp(-abs(x))


@_inlined
def log1p_of_fraction(x: float) -> float:
    """Between 0 and 1, in under half the time."""
    is_halved = x > math.sqrt(2) - 1
    excess = (x - 1) / 2 if is_halved else x
    return _log_from_parts(1.0 if is_halved else 0.0, excess)


@functools.cache
def over_array(name: str) -> Callable[[np.ndarray], np.ndarray]:
    """In a loop of its own, since one call or scattered write would keep a shared one serial."""
    function = globals()[name]

    @numba.njit(fastmath={"contract"}, **_HELPER)
    def apply(x: np.ndarray) -> np.ndarray:
        entries, out = np.ascontiguousarray(x).reshape(-1), np.empty(x.size)
        for i in range(len(out)):
            out[i] = function(entries[i])
        return out.reshape(x.shape)

    return apply
