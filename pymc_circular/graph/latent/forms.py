"""Affine functions of the field whose coefficients depend on the hyperparameters.

Such a function is a fixed sparse matrix times *features*. A feature is one column of (y, 1, Sy)
times a monomial in the prepared values. A scale for a whole variable thus adds nothing to the
matrix, whose Gram matrix can be computed once for every value of that scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_circular.graph.latent.probes import CONSTANT, Entries
from pymc_circular.native import Floats, IntMatrix, Ints

MOST_ENTRIES = 20_000_000  # of any one matrix; building it takes about 100 bytes for each
_WIDE = 64  # elements in a sum, from which it is cheaper as a correction of low rank
_MOST_SUMS = 12  # each costs two solves in every factorisation
_CANCELLED = 1e-10  # a running sum relative to its last term


class TooLargeError(Exception):
    """The field's factor, or a matrix on the way to it, would take too much memory."""


def require_room(entries: float) -> None:
    if entries > MOST_ENTRIES:
        raise TooLargeError(
            f"a matrix of {entries:,.0f} entries, where {MOST_ENTRIES:,} is the limit"
        )


def ranges(firsts: Ints, counts: Ints) -> Ints:
    """The ranges of these lengths from these numbers, one after another."""
    require_room(int(counts.sum()))
    return np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def distinct(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct pairs of numbers that are not negative, and which of them each given one is."""
    base = int(second.max(initial=0)) + 1
    keys, which = np.unique(first.astype(np.int64) * base + second, return_inverse=True)
    return keys // base, keys % base, which


class Form(NamedTuple):
    matrix: sparse.csr_array  # a row for each entry, and a column for each feature
    columns: Ints
    monomials: Ints

    @classmethod
    def of(cls, size: int, rows: Ints, columns: Ints, monomials: Ints, values: Floats) -> "Form":
        columns, monomials, features = distinct(columns, monomials)
        matrix = sparse.csr_array((values, (rows, features)), (size, len(columns)))
        matrix.eliminate_zeros()
        return cls(matrix, columns, monomials)

    def terms(self) -> tuple[Ints, Ints, Ints, Floats]:
        """As `of` takes them."""
        found = self.matrix.tocoo()
        return found.row, self.columns[found.col], self.monomials[found.col], found.data

    def take(self, rows: Ints) -> "Form":
        require_room(np.diff(self.matrix.indptr)[rows].sum())
        return self._replace(matrix=self.matrix[np.ravel(rows)])

    def pooled(self, size: int, destinations: Ints) -> "Form":
        """Each row is added to its destination."""
        sources = np.arange(destinations.size)
        gather = np.ones(len(sources)), (destinations.ravel(), sources)
        return self._replace(matrix=sparse.csr_array(gather, (size, len(sources))) @ self.matrix)


def stacked(forms: Sequence[Form]) -> Form:
    parts, firsts = (
        [form.terms() for form in forms],
        np.cumsum([0, *(f.matrix.shape[0] for f in forms)]),
    )
    rows = np.concatenate([part[0] + first for part, first in zip(parts, firsts, strict=False)])
    rest = (np.concatenate(each) for each in list(zip(*parts, strict=True))[1:])
    return Form.of(firsts[-1], rows, *rest)


def added(forms: Sequence[Form]) -> Form:
    size = forms[0].matrix.shape[0]
    return stacked(forms).pooled(size, np.tile(np.arange(size), len(forms)))


def accumulated(form: Form, lines: IntMatrix) -> Form:
    """Running sums along each row of `lines`, which numbers the form's entries."""
    length, found = lines.shape[1], form.take(lines).matrix.tocsc().tocoo()
    group = found.col.astype(np.int64) * len(lines) + found.row // length
    sums = pd.Series(found.data).groupby(group).cumsum().to_numpy()
    is_last = np.append(group[1:] != group[:-1], True)[: len(group)]
    ends = np.where(is_last, (found.row // length + 1) * length, np.roll(found.row, -1))
    counts = (ends - found.row) * (np.abs(sums) > _CANCELLED * np.abs(found.data))
    places = lines.ravel()[ranges(found.row, counts)], np.repeat(found.col, counts)
    return form._replace(matrix=sparse.csr_array((np.repeat(sums, counts), places), found.shape))


class Features:
    """The monomials and the wide sums that all of a field's forms share."""

    def __init__(self, size: int) -> None:
        self.one = size  # the constant's column; those of the sums follow it
        self.monomials = np.zeros((1, 2), np.int64)
        self.sums = np.empty((0, size))

    def constant(self, size: int) -> Form:
        zeros = np.zeros(size, np.int64)
        return Form.of(size, np.arange(size), zeros + self.one, zeros, np.ones(size))

    def scaled(self, form: Form, factors: Entries) -> Form:
        """Each row by its factor."""
        rows, columns, monomials, values = form.terms()
        atoms = factors.atoms.ravel()[rows]
        if (varies := atoms != CONSTANT).any():
            earlier, by, which = distinct(monomials[varies], atoms[varies])
            monomials[varies] = len(self.monomials) + which
            self.monomials = np.vstack([self.monomials, np.column_stack([earlier, by])])
        values = values * factors.multiples.ravel()[rows]
        kept = values != 0
        return Form.of(form.matrix.shape[0], *(x[kept] for x in (rows, columns, monomials, values)))

    def with_sums(self, form: Form) -> Form:
        """With a column of its own for each wide sum, if there are few."""
        if form.matrix.shape[0] > _MOST_SUMS:
            return form
        rows, columns, monomials, values = form.terms()
        group = np.where(columns < self.one, 1 + distinct(rows, monomials)[2], 0)
        wide = 1 + np.flatnonzero(np.bincount(group)[1:] > _WIDE)
        if len(self.sums) + len(wide) > _MOST_SUMS:
            return form
        for members in (np.flatnonzero(group == each) for each in wide):
            row = np.bincount(columns[members], values[members], self.one)
            self.sums = np.vstack([self.sums, row])
            columns[members], values[members] = self.one + len(self.sums), 0.0
            values[members[0]] = 1.0
        kept = values != 0
        return Form.of(form.matrix.shape[0], *(x[kept] for x in (rows, columns, monomials, values)))
