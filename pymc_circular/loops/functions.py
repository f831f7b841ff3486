"""Functions of each entry, with the values that NumPy and SciPy give."""

import math
from collections.abc import Callable

from pymc_circular.loops import elementary
from pymc_circular.loops.array import BOOL, FLOAT, Array, apply, entrywise, like, where
from pymc_circular.loops.assembling import folded
from pymc_circular.loops.nodes import External, NoRuleError
from pymc_circular.loops.symbols import special_symbol

FEWEST_FOR_VECTORS = 4  # entries, which fill one instruction
_MOST_FACTORS = 8  # of a power that is multiplied out
_LARGEST_LOG_POWER = 40  # a power by logarithms is off by about so many units in the last place


def external(symbol: str, *operands: Array, has_shortcut: bool = False) -> Array:
    """A function of the C library, or of `symbols`, in double precision."""
    doubles = [x if x.dtype == BOOL and has_shortcut else x.astype(FLOAT) for x in operands]
    return entrywise(lambda shape, x: External(shape, FLOAT, x, symbol, has_shortcut), doubles)


def special(name: str, *operands: Array) -> Array:
    return external(special_symbol(name, len(operands)), *operands)


def _own_if_long(own: Callable[[Array], Array], symbol: str) -> Callable[[Array], Array]:
    return lambda x: own(x) if x.distinct >= FEWEST_FOR_VECTORS else external(symbol, x)


exp = _own_if_long(elementary.exp, "exp")
log = _own_if_long(elementary.log, "log")
log1p = _own_if_long(elementary.log1p, "log1p")
expm1 = _own_if_long(elementary.expm1, "expm1")
tanh = _own_if_long(elementary.tanh, "tanh")
_log1p_of_fraction = _own_if_long(elementary.log1p_of_fraction, "log1p")


def _own_if_positive(own: Callable[[Array], Array], name: str) -> Callable[[Array], Array]:
    def function(x: Array) -> Array:
        if x.distinct < FEWEST_FOR_VECTORS:
            return special(name, x)
        is_usual = (x > 0) & (x < math.inf)
        return external(special_symbol(name, 1), x, is_usual, own(x), has_shortcut=True)

    return function


log_gamma = _own_if_positive(elementary.log_gamma, "gammaln")
digamma = _own_if_positive(elementary.digamma, "psi")


def sigmoid(x: Array) -> Array:
    decay = exp(-abs(x))
    return where(x < 0, decay, 1) * (1 / (1 + decay))


def softplus(x: Array) -> Array:
    return where(x < 0, 0, x) + _log1p_of_fraction(exp(-abs(x)))


def log1mexp(x: Array) -> Array:
    return where(x < -math.log(2), log1p(-exp(x)), log(-expm1(x)))


def sqrt(x: Array) -> Array:
    return apply("sqrt", x.dtype, x)


def sign(x: Array) -> Array:
    if x.dtype.kind in "bu":
        return (x > 0).astype(x.dtype)
    return where(x > 0, 1, where(x < 0, -1, x))


def clip(x: Array, least: Array, most: Array) -> Array:
    return where(x < least, least, where(x > most, most, x))


def rounded(instruction: str, x: Array) -> Array:
    return apply(instruction, x.dtype, x) if x.dtype.kind == "f" else x


def power(base: Array, exponent: Array) -> Array:
    if base.dtype.kind != "f":
        raise NoRuleError("A power of integers may not be exact in floats.")
    if (known := exponent.known) and abs(known) in range(_MOST_FACTORS + 1):
        return folded("product", [base if known > 0 else 1 / base] * int(abs(known)))
    if known and abs(2 * known) in range(_MOST_FACTORS + 1):  # as of a precision or a variance
        return power(sqrt(base), like(exponent, 2 * known))
    if max(base.distinct, exponent.distinct) < FEWEST_FOR_VECTORS:
        return external("pow", base, exponent)
    base, exponent = base.astype(FLOAT), exponent.astype(FLOAT)
    logarithm = exponent * log(base)
    # A whole power may be a count, which must be exact.
    is_usual = (abs(logarithm) < _LARGEST_LOG_POWER) & exponent.differs(rounded("rint", exponent))
    return external("pow", base, exponent, is_usual, exp(logarithm), has_shortcut=True)


def quotient_and_remainder(a: Array, b: Array) -> tuple[Array, Array]:
    """Rounded down, as by `divmod`. For integers both are 0 if `b` is."""
    if a.dtype.kind == "f":
        rest = external("fmod", a, b).astype(a.dtype)
        quotient = where(b.equals(0), a / b, rounded("rint", (a - rest) / b))
    elif a.dtype.kind == "i":
        is_trap = b.equals(0) | b.equals(-1)  # on which a processor may stop
        quotient = where(is_trap, a * b, a / where(is_trap, 1, b))
        rest = where(is_trap, like(a, 0), a - quotient * b)
    else:
        raise NoRuleError(f"There is no division of {a.dtype}.")
    is_over = rest.differs(0) & ((rest < 0) ^ (b < 0))
    return where(is_over, quotient - 1, quotient), where(is_over, rest + b, rest)
