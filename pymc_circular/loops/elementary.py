"""Functions of float64 arrays in plain arithmetic.

A loop that calls the C library takes one entry at a time. These have no call, table or branch, so
the compiler can take several at once. exp, log and log1p are within two units in the last place.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_circular.loops.array import FLOAT, INTEGER, Array, where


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
_EXP = [1 / math.factorial(power) for power in range(2, 14)]
_ARTANH = [2 / power for power in range(3, 27, 2)]
_COSINE, _SINE = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(9)] for odd in (0, 1))
# Stirling's series with these Bernoulli numbers is exact to rounding from `_SHIFT` on.
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6}
_SHIFT = 10


def _polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """By Estrin's scheme, whose parts do not wait for each other."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd_one = coefficients[len(coefficients) // 2 * 2 :]
        coefficients, x = [*(high * x + low for low, high in pairs), *odd_one], x * x
    return coefficients[0]


def _expm1_near_zero(x: Array) -> Array:
    return x + x * x * _polynomial(_EXP, x)


def exp(x: Array) -> Array:
    x = where(x < _UNDERFLOW, _UNDERFLOW, x)
    x = where(x > _OVERFLOW, _OVERFLOW, x)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    doublings = rounded - _ROUNDER
    rest = x - doublings * _LOG2_HEAD - doublings * _LOG2_TAIL
    # The power of two comes in halves, since near either end it is not a normal number.
    exponents = rounded.view(INTEGER) - (_ROUNDER_BITS - 2 * _BIAS)
    half = exponents >> 1
    first, second = ((part << _FRACTION_BITS).view(FLOAT) for part in (half, exponents - half))
    return (1 + _expm1_near_zero(rest)) * first * second


def expm1(x: Array) -> Array:
    return where(abs(x) < math.log(2) / 2, _expm1_near_zero(x), exp(x) - 1)


def tanh(x: Array) -> Array:
    shortfall = expm1(-2 * abs(x))
    return where(x < 0, shortfall, -shortfall) / (2 + shortfall)


def _log_from_parts(doublings: Array, excess: Array) -> Array:
    """Of 2**doublings * (1 + excess), where the second factor is within √2 of 1."""
    ratio = excess / (2 + excess)
    square = ratio * ratio
    small = doublings * _LOG2_TAIL - ratio * (excess - square * _polynomial(_ARTANH, square))
    return doublings * _LOG2_HEAD + (excess + small)


def log(x: Array) -> Array:
    is_subnormal = x < _LEAST_NORMAL
    bits = (x * where(is_subnormal, 2.0**_LIFT, 1.0)).view(INTEGER)
    exponent = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    excess = (bits - (exponent << _FRACTION_BITS)).view(FLOAT) - 1
    doublings = (exponent + _ROUNDER_BITS).view(FLOAT) - _ROUNDER - where(is_subnormal, _LIFT, 0)
    value = where(x < math.inf, _log_from_parts(doublings, excess), x)
    return where(x > 0, value, where(x.equals(0), -math.inf, math.nan))


def log1p(x: Array) -> Array:
    total = 1 + x
    lost = (x - (total - 1)) / total
    return log(total) + where(abs(lost) < 1, lost, 0)


def log1p_of_fraction(x: Array) -> Array:
    """Between 0 and 1, in under half the time."""
    is_halved = x > math.sqrt(2) - 1
    return _log_from_parts(where(is_halved, 1, 0), where(is_halved, (x - 1) * 0.5, x))


def cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """Within ±π, to about 1e-15."""
    quarter = angle * 0.25
    square = quarter * quarter
    cosine, sine = _polynomial(_COSINE, square), quarter * _polynomial(_SINE, square)
    for _ in range(2):
        cosine, sine = (cosine - sine) * (cosine + sine), 2 * cosine * sine
    return cosine, sine


def _shifted(x: Array) -> tuple[Array, Array, Array]:
    """An argument for Stirling's series; the ratio of Γ there to Γ(x); and that ratio's slope."""
    is_small = x < _SHIFT
    # (x + k)(x + n - 1 - k) differs from the outermost such pair by a constant.
    outer = x * (x + (_SHIFT - 1))
    product, slope = outer, where(is_small, 1, 0)
    for k in range(1, _SHIFT // 2):
        pair = outer + k * (_SHIFT - 1 - k)
        product, slope = product * pair, slope * pair + product
    slope = where(is_small, slope * (2 * x + (_SHIFT - 1)), 0)
    return where(is_small, x + _SHIFT, x), where(is_small, product, 1), slope


def log_gamma(x: Array) -> Array:
    """Of positive finite numbers. Its error is about 1e-14 where its value is near zero."""
    far, ratio, _ = _shifted(x)
    inverse = 1 / far
    series = _polynomial([b / (n * (n - 1)) for n, b in _BERNOULLI.items()], inverse * inverse)
    constant = math.log(2 * math.pi / math.e) / 2
    return (far - 0.5) * (log(far) - 1) - log(ratio) + (constant + inverse * series)


def digamma(x: Array) -> Array:
    """Of positive finite numbers."""
    far, ratio, slope = _shifted(x)
    inverse = 1 / far
    series = _polynomial([b / n for n, b in _BERNOULLI.items()], inverse * inverse)
    return log(far) - slope / ratio - inverse * (0.5 + inverse * series)
