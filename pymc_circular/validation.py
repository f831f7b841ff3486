"""Checks of single arguments, with messages that name them."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

# Far beyond any use, so that a slip is refused before it takes days or all the memory.
LIMITS = {
    "chains": 10**4,
    "starts": 10**5,
    "thin": 10**8,
    "max_coalescence": 10**8,
    "target_ess": 10**9,
    "cores": 2**10,
    "blas_cores": 2**10,
}


def suggestion(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer; got {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    _check_limit(name, value)
    return int(value)


def _check_limit(name: str, value: Any) -> None:
    if value > LIMITS.get(name, math.inf):
        raise ValueError(f"`{name}` must be at most {LIMITS[name]:,}; got {value}.")


def optional_number(name: str, value: Any, least: int = 1) -> int | None:
    return None if value is None else whole_number(name, value, least)


def one_of(name: str, value: Any, options: Collection[Any]) -> Any:
    if not any(value is option or (type(value) is str and value == option) for option in options):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def probability(name: str, value: Any) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"`{name}` must be a number between 0 and 1; got {value!r}.")
    return None if value is None else float(value)


def positive(name: str, value: Any, otherwise: str = " to tune it") -> float | None:
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 < value < math.inf):
        raise ValueError(f"`{name}` must be a positive number, or None{otherwise}; got {value!r}.")
    _check_limit(name, value)
    return float(value)
