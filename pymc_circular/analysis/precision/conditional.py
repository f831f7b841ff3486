"""The mean and sd of a summed-out element, from its conditional moments in place of its draws."""

import numpy as np

from pymc_circular.analysis.precision.control_variates import Doubt, Fields
from pymc_circular.analysis.precision.table import Rows, summarise
from pymc_circular.native import Matrix

_ROUNDING = 1e-12  # of a probability that was computed from log densities


def with_moments(
    rows: Rows,
    means: Matrix,
    variances: Matrix,
    fields: list[Fields],
    doubt: Doubt | None,
    closed: np.ndarray,
) -> Rows:
    """`rows` summarise the draws; `means` and `variances` are given the rest of each draw."""
    squares = variances + np.square(means - means.mean(axis=1, keepdims=True))
    first, second = (
        summarise(x, [""] * len(x), fields, doubt, closed, []) for x in (means, squares)
    )
    mean = first.values[:, 0]
    with np.errstate(all="ignore"):
        sd = np.sqrt((second.values[:, 0] - np.square(mean - means.mean(axis=1))).clip(0))
        of_variance = np.hypot(second.errors[:, 0], 2 * np.square(first.errors[:, 0]))
        of_sd = np.sqrt(sd**2 + of_variance) - sd
        found = np.column_stack([first.errors[:, 0], of_sd]) + _ROUNDING
        # Draws that never changed claim an error of 0, which says nothing of a rare value.
        is_better = (found < rows.errors[:, :2]) | (rows.values[:, 1:2] == 0)
        ratios = np.where(is_better, np.fmax(rows.errors[:, :2] / found, 1.0), 1.0)
    values, errors = rows.values.copy(), rows.errors.copy()
    np.copyto(values[:, :2], np.column_stack([mean, sd]), where=is_better)
    np.copyto(errors[:, :2], found, where=is_better)
    gain = rows.gain * np.square(ratios).prod(axis=1) ** (1 / values.shape[1])
    which = np.array(["", "mean", "sd", "mean and sd"], dtype=object)[is_better @ [1, 2]]
    notes = np.where(is_better.any(axis=1), which + " from conditional probabilities", rows.notes)
    return Rows(values, errors, gain, notes, rows.ess)
