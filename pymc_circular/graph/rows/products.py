"""A product with a matrix of data, as a sum over the few entries in each row that matter.

Dummies are such entries even once they are centred, since each column's usual value is taken out.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from scipy import sparse

from pymc_circular.graph.rows.reading import MULTIPLICATION
from pymc_circular.graph.rows.sharing import FEWEST_ROWS
from pymc_circular.graph.structure.ops import Expression, kind_of
from pymc_circular.native import Floats, Ints, Matrix

_SAMPLED_ROWS = 1001  # from which a column's usual value is judged
_MOST_PADDING = 8  # times the entries of a sparse matrix, to give all rows as many as the fullest
_SPARSE_PRODUCTS = "StructuredDot", "SparseDot", "Dot"


class _Entries(NamedTuple):
    """In the order of their rows."""

    rows: Ints
    columns: Ints
    values: Floats

    def where(self, is_kept: np.ndarray) -> "_Entries":
        return _Entries(*(x[is_kept] for x in self))

    @property
    def most_in_a_row(self) -> int:
        return int(np.bincount(self.rows, minlength=1).max())


def by_index(node: Any) -> Expression | None:
    """A cheaper form of the node's output, if it is such a product."""
    is_sparse = type(node.op).__module__.startswith("pytensor.sparse")
    if not (type(node.op).__name__ in _SPARSE_PRODUCTS if is_sparse else kind_of(node) == "Dot"):
        return None
    left, right = node.inputs
    if isinstance(left, Constant):
        return _product(left.data, right)
    if isinstance(right, Constant) and (found := _product(right.data.T, left.T)) is not None:
        return found.T
    return None


def _product(data: Any, weights: Expression) -> Expression | None:
    is_plain = type(weights.type) is pt.TensorType and weights.ndim in (1, 2)
    if not (is_plain and data.ndim == 2 and data.shape[0] >= FEWEST_ROWS):
        return None
    weights = weights.astype("float64")
    if not sparse.issparse(data):
        return _dense_product(data, weights)
    by_row = sparse.csr_array(data).tocoo()
    entries = _Entries(by_row.row, by_row.col, by_row.data.astype(float))
    is_even = 0 < data.shape[0] * entries.most_in_a_row <= _MOST_PADDING * by_row.nnz
    return _looked_up(entries, data.shape, weights) if is_even else None


def _dense_product(data: Matrix, weights: Expression) -> Expression | None:
    sample = data[np.linspace(0, len(data) - 1, _SAMPLED_ROWS).astype(int)]
    usual = np.sort(sample, axis=0)[_SAMPLED_ROWS // 2].astype(float)
    is_mostly_usual = (sample == usual).mean(axis=0) > 0.5
    if MULTIPLICATION * is_mostly_usual.sum() < 1:
        return None
    rows, columns = np.nonzero((data != usual) & is_mostly_usual)
    entries = _Entries(rows, columns, data[rows, columns] - usual[columns])
    steps = np.zeros(data.shape[1])
    steps[columns] = entries.values
    has_one_step = np.bincount(columns, entries.values != steps[columns], len(steps)) == 0

    # Dummies are kept apart from the other columns, since their rows repeat.
    parts = []
    is_dense = np.ones(len(steps), bool)
    for is_chosen in (is_mostly_usual & has_one_step, is_mostly_usual & ~has_one_step):
        own = entries.where(is_chosen[columns])
        if 0 < own.most_in_a_row < MULTIPLICATION * is_chosen.sum():
            parts.append(_looked_up(own, data.shape, weights))
            is_dense &= ~is_chosen
    if not parts:
        return None
    if (offsets := np.where(is_dense, 0.0, usual)).any():
        parts.append(pt.dot(offsets[None], weights))
    if is_dense.any():
        dense = np.array(data[:, is_dense], float)
        parts.append(pt.dot(dense, weights[np.flatnonzero(is_dense)]))
    return pt.add(0, *parts)


def _looked_up(entries: _Entries, shape: tuple[int, int], weights: Expression) -> Expression:
    """Rows with fewer entries than the fullest look up a weight of zero."""
    count, width = shape
    sizes = np.bincount(entries.rows, minlength=count)
    places = entries.rows, np.arange(len(entries.rows)) - (np.cumsum(sizes) - sizes)[entries.rows]
    columns = np.full((count, sizes.max()), width)
    columns[places] = entries.columns
    steps = np.zeros(width)
    steps[entries.columns] = entries.values
    trailing = (..., *[None] * (weights.ndim - 1))
    if has_one_step := np.array_equal(steps[entries.columns], entries.values):
        weights = weights * steps[trailing]
    found = pt.concatenate([weights, pt.zeros_like(weights[:1])])[pt.constant(columns)]
    if not has_one_step:
        values = np.zeros(columns.shape)
        values[places] = entries.values
        found = found * values[trailing]
    return found.sum(axis=1)
