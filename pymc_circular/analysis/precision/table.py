"""Choose between the plain and the sharpened estimates, and say why."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.analysis.precision.control_variates import Doubt, Fields
from pymc_circular.analysis.precision.estimates import Draws
from pymc_circular.native import Floats, Matrix

FEWEST_DRAWS = 200  # in all: with fewer, fitting costs more than controls gain
_WORTHWHILE = 1.3  # a smaller gain in variance is within the error of measuring it
_CONSISTENT = 5.0  # plain standard errors, beyond which the controls cannot have had mean zero
_LEAST_INDICES = (2.0, 3.0)  # of the tail, for the mean and the sd: under these no error holds
_SLOW_TAIL = 1.5  # a power tail of index a holds 1 / (a - 1) more than its draws show; allow for it
_FEWEST_BEYOND = 20  # draws beyond a quantile, without which its error is a guess


class Rows(NamedTuple):
    values: Matrix
    errors: Matrix
    gain: Floats
    notes: np.ndarray
    ess: Floats  # of the plain mean


def summarise(
    values: Matrix,
    reasons: Sequence[str],
    fields: list[Fields],
    doubt: Doubt | None,
    closed: np.ndarray,
    levels: Sequence[float],
) -> Rows:
    """`reasons` says, for each row of `values`, why it may not be sharpened, or is empty."""
    count, shares = values.shape[1], np.array(levels, dtype=float)
    beyond = np.array([count, count, *(count * np.minimum(shares, 1 - shares))]).round(6)
    is_far = (beyond < _FEWEST_BEYOND) & (np.arange(len(beyond)) >= 2)
    is_finite = np.isfinite(values).all(axis=1)
    reasons = [
        x if ok else "infinite in some draws" for x, ok in zip(reasons, is_finite, strict=True)
    ]
    with np.errstate(all="ignore"):
        draws = Draws(values, closed, levels)
        plain = draws.plain()
        best, errors = plain.values.copy(), plain.errors / np.sqrt(_WORTHWHILE)
        is_heavy, is_sharp = np.zeros((2, *best.shape), dtype=bool)
        index = draws.tail_index()
        is_heavy[:, :2] = index < _LEAST_INDICES
        is_open = ~is_heavy & ~is_far & np.array([not reason for reason in reasons])[:, None]
        unvisited: Floats | float = 0.0
        for each in fields:
            if doubt is None or not is_open.any():
                break
            found = draws.sharpened(each, doubt)
            is_near = np.abs(found.values - plain.values) < _CONSISTENT * plain.errors
            is_better = is_open & is_near & (found.errors < errors)
            best[is_better], errors[is_better] = found.values[is_better], found.errors[is_better]
            is_sharp |= is_better
            unvisited += found.unvisited / len(fields)  # a map brings a tail nearer, but not all in
        errors = np.where(is_sharp, errors, plain.errors)
        gain = np.exp(np.where(is_sharp, 2 * np.log(plain.errors / errors), 0.0).mean(axis=1))
        ess = np.nan_to_num(np.square(plain.values[:, 1] / plain.errors[:, 0]), nan=np.inf)
        errors[:, 1] = np.hypot(errors[:, 1], np.where(is_open[:, 1], unvisited, 0.0))
        errors[:, :2] *= np.maximum(1, _SLOW_TAIL / (index / [1, 2] - 1))
    notes = [
        _note(a, b, is_far, why) for a, b, why in zip(is_sharp, is_heavy, reasons, strict=True)
    ]
    best[:, beyond < 1] = np.nan
    errors[is_heavy | is_far | ~np.isfinite(best)] = np.nan
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        best[row] = errors[row] = np.nan
        notes[row] = f"undefined: NaN in {np.isnan(values[row]).sum()} of {count} draws"
    return Rows(best, errors, gain, np.array(notes, dtype=object), ess)


def _note(is_sharp: np.ndarray, is_heavy: np.ndarray, is_far: np.ndarray, reason: str) -> str:
    far = "; too few draws beyond some quantiles to give an error" * bool(is_far.any())
    if (is_sharp | is_far).all():
        return f"sharpened{far}"
    reason = reason or ("heavy tails" if is_heavy.any() else "the controls did not help")
    if not is_sharp.any():
        return f"plain: {reason}{far}"
    kinds = {
        "mean": is_sharp[0],
        "sd": is_sharp[1],
        "some quantiles": (is_sharp | is_far)[2:].all(),
    }
    left = " and ".join(kind for kind, is_done in kinds.items() if not is_done)
    return f"sharpened, but for {left}: {reason}{far}"
