"""The order in which a field's elements are eliminated, and the pattern of the factor."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pymc_circular.chains.engine.cholesky import Pattern
from pymc_circular.graph.latent.forms import require_room
from pymc_circular.native import Ints

_CROWDED = 10  # times the root of the size: an element with so many neighbours goes last, as in AMD
DENSE_SPEED = 10  # how many times as fast LAPACK does a multiplication as a sparse loop
_SOLVES, _DENSE_SOLVE_SPEED = 8, 3  # for each factorisation, roughly


class Elimination(NamedTuple):
    places: Ints  # of each element in the order
    pattern: Pattern
    work: float  # of one factorisation with its solves, in sparse multiplications

    def positions(self, rows: Ints, columns: Ints) -> Ints:
        """Among the factor's values, of entries on or below the diagonal."""
        starts, size = self.pattern.starts, len(self.places)
        count = len(starts) - 1
        found = starts[-1] + (columns - count) * (size - count) + rows - count
        keys = np.repeat(np.arange(count), np.diff(starts)) * size + self.pattern.rows
        is_sparse = columns < count
        found[is_sparse] = keys.searchsorted(columns[is_sparse] * size + rows[is_sparse])
        return found


def _ordering(links: sparse.csr_array) -> Ints:
    """By SuperLU's minimum degree. An incomplete factor gives that without filling memory."""
    size = links.shape[0]
    is_crowded = np.diff(links.indptr) > min(_CROWDED * math.sqrt(size), size / 2)
    rest = np.flatnonzero(~is_crowded)
    if len(rest):
        dominant = sparse.csc_array(links[rest][:, rest] + 2 * size * sparse.eye_array(len(rest)))
        dominant.indices, dominant.indptr = (
            x.astype(np.intc) for x in (dominant.indices, dominant.indptr)
        )
        options = {"SymmetricMode": True}
        found = spilu(dominant, 1.0, 1.0, None, "MMD_AT_PLUS_A", 0.0, options=options)
        rest = rest[np.argsort(found.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_crowded)])


def _filled_columns(links: sparse.csr_array) -> list[Ints]:
    """The rows of each column of the factor, up to the first after which all are full."""
    size, upper = (
        links.shape[0],
        sparse.triu(links + sparse.eye_array(links.shape[0]), format="csr"),
    )
    columns, inherited, total = [], [[] for _ in range(size)], 0  # type: ignore[var-annotated]
    for j in range(size):
        rows = np.unique(
            np.concatenate([upper.indices[upper.indptr[j] : upper.indptr[j + 1]], *inherited[j]])
        )
        if len(rows) == size - j:
            break
        columns.append(rows)
        require_room(total := total + len(rows))
        if len(rows) > 1:
            inherited[rows[1]].append(rows[1:])
    return columns


def eliminate(links: sparse.csr_array) -> Elimination:
    """For a matrix with entries where `links`, or its transpose, has them."""
    links = sparse.csr_array((links + links.T).astype(bool).astype(float))
    size, order = links.shape[0], _ordering(links)
    columns = _filled_columns(links[order][:, order])
    counts = np.array(list(map(len, columns)), np.int64)
    corners = size - np.arange(len(columns) + 1.0)
    work = np.append(0, np.cumsum(counts**2 / 2 + _SOLVES * counts))
    work += corners**3 / 6 / DENSE_SPEED + _SOLVES * corners**2 / 2 / _DENSE_SOLVE_SPEED
    count = int(work.argmin())
    starts = np.append(0, np.cumsum(counts[:count]))
    require_room(starts[-1] + (size - count) ** 2)
    rows = np.concatenate([np.empty(0, np.int64), *columns[:count]])
    below = np.delete(np.arange(len(rows)), starts[:-1])
    below = below[np.argsort(rows[below], kind="stable")]
    updates = np.column_stack([below, np.repeat(starts[1:], counts[:count])[below]])
    update_starts = rows[below].searchsorted(np.arange(size + 1))
    pattern = Pattern(starts, rows, update_starts, updates, np.array([size - count]))
    return Elimination(np.argsort(order), pattern, float(work[count]))
