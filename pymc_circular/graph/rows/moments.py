"""Stand-ins for a cell's rows, if a term is quadratic in the data that vary within the cell.

Its total then depends only on their number, mean and covariance. So the corners of a simplex that
has the same mean and covariance give the same total, and they are one more than the columns.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from pymc_circular.graph.rows.cells import Cells
from pymc_circular.native import Floats, Ints, Matrix


class StandIns(NamedTuple):
    rows: Ints  # for each, a row of its cell
    values: Matrix
    weights: Floats


def stand_in_count(cells: Cells, columns: int) -> int:
    return int(np.minimum(cells.sizes, columns + 1).sum())


def stand_ins(cells: Cells, table: Matrix) -> StandIns:
    """A cell that has no more rows than it would have corners keeps them."""
    corners = table.shape[1] + 1
    is_large = cells.sizes > corners
    is_replaced = is_large[cells.labels]
    kept = np.flatnonzero(~is_replaced)
    replaced = np.flatnonzero(is_replaced)
    by_cell = replaced[np.argsort(cells.labels[replaced], kind="stable")]
    sizes = cells.sizes[is_large]
    means, factors = _means_and_factors(np.array(table[by_cell].T, float, order="C"), sizes)
    offsets = np.einsum("kc,nkj->ncj", helmert(corners), factors)
    values = means[:, None] + np.sqrt(corners / sizes)[:, None, None] * offsets
    return StandIns(
        rows=np.r_[kept, np.repeat(cells.firsts[is_large], corners)],
        values=np.vstack([table[kept], values.reshape(-1, corners - 1)]),
        weights=np.r_[np.ones(len(kept)), np.repeat(sizes / corners, corners)],
    )


def _means_and_factors(columns: Matrix, sizes: Ints) -> tuple[Matrix, np.ndarray]:
    """Of each cell; a factor is the triangle of the centred columns' QR decomposition.

    Modified Gram-Schmidt loses no digits to collinear columns, and treats all cells at once.
    """
    starts = np.cumsum(sizes) - sizes
    means = np.zeros((len(sizes), len(columns)))
    factors = np.zeros((len(sizes), len(columns), len(columns)))
    for k, column in enumerate(columns):
        for _ in range(2):  # the second removes what rounding left of the mean
            mean = np.add.reduceat(column, starts) / sizes
            column -= np.repeat(mean, sizes)
            means[:, k] += mean
        for j, earlier in enumerate(columns[:k]):
            factors[:, j, k] = np.add.reduceat(earlier * column, starts)
            column -= np.repeat(factors[:, j, k], sizes) * earlier
        factors[:, k, k] = lengths = np.sqrt(np.add.reduceat(column**2, starts))
        column /= np.repeat(np.where(lengths > 0, lengths, 1.0), sizes)
    return means, factors
