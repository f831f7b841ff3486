"""Choose between the plain and the sharpened estimates, and say why."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.native import Floats, Matrix
from pymc_circular.precision.estimates import Draws
from pymc_circular.precision.fields import Fields

FEWEST_DRAWS = 200  # in all: with fewer, fitting costs more than controls gain
_WORTHWHILE = 1.3  # a smaller gain in variance is within the error of measuring it
_CONSISTENT = 5.0  # plain standard errors, beyond which the controls cannot have had mean zero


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
    closed: np.ndarray,
    levels: Sequence[float],
) -> Rows:
    """`reasons` says, for each row of `values`, why it may not be sharpened, or is empty."""
    with np.errstate(all="ignore"):
        draws = Draws(values, closed, levels)
        plain = draws.plain()
        best, errors = plain.values.copy(), plain.errors / np.sqrt(_WORTHWHILE)
        is_heavy, is_sharp = np.zeros((2, *best.shape), dtype=bool)
        is_heavy[:, :2] = draws.too_heavy()
        is_open = ~is_heavy & np.array([not reason for reason in reasons])[:, None]
        for each in fields if is_open.any() else ():
            found = draws.sharpened(each)
            is_near = np.abs(found.values - plain.values) < _CONSISTENT * plain.errors
            is_better = is_open & is_near & (found.errors < errors)
            best[is_better], errors[is_better] = found.values[is_better], found.errors[is_better]
            is_sharp |= is_better
        errors = np.where(is_sharp, errors, plain.errors)
        gain = np.exp(np.where(is_sharp, 2 * np.log(plain.errors / errors), 0.0).mean(axis=1))
        ess = np.nan_to_num(np.square(plain.values[:, 1] / plain.errors[:, 0]), nan=np.inf)
    notes = [_note(*each) for each in zip(is_sharp, is_heavy, reasons, strict=True)]
    return Rows(best, errors, gain, np.array(notes, dtype=object), ess)


def _note(is_sharp: np.ndarray, is_heavy: np.ndarray, reason: str) -> str:
    if is_sharp.all():
        return "sharpened"
    reason = reason or ("heavy tails" if is_heavy.any() else "the controls did not help")
    if not is_sharp.any():
        return f"plain: {reason}"
    kinds = {"mean": is_sharp[0], "sd": is_sharp[1], "some quantiles": is_sharp[2:].all()}
    left = " and ".join(kind for kind, is_done in kinds.items() if not is_done)
    return f"sharpened, but for {left}: {reason}"
