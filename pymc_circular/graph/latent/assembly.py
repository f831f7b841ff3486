"""From the forms of the sites to the tables by which compiled code adds up the precision."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_circular.chains.engine.cholesky import Lapack
from pymc_circular.chains.engine.precision import DenseRows, Precision, Products
from pymc_circular.graph.latent.elimination import DENSE_SPEED, eliminate
from pymc_circular.graph.latent.forms import Features, Form, require_room
from pymc_circular.graph.latent.probes import Entries
from pymc_circular.native import Floats, Ints, Matrix

_PRODUCT_WORK = 2  # of one entry of a table, in sparse multiplications


class Sites(NamedTuple):
    """In a field's approximation, slope * r - weight * r² / 2 stands for what follows a site r."""

    weights: Floats
    slopes: Floats
    # Unless it is empty, the mean takes one Newton step, towards where the standardised gradient is
    # this. It then follows the hyperparameters of the sites, such as a Student-t's shape.
    usual_gradient: Floats = np.empty(0)
    # A pair of rows for each array of sites: the log of a factor on its quadratics, and a shift of
    # their centres. Each is linear in the coordinates outside the field, and ends in a constant.
    trends: Matrix | None = None

    @classmethod
    def blank(cls, count: int) -> "Sites":
        return cls(np.ones(count), np.zeros(count))


class Term(NamedTuple):
    """It adds -½ Σ weight × left × right to the log density. A square has no `right`."""

    left: Form
    right: Form | None
    weights: Floats


class Fitted(NamedTuple):
    """An array of sites. Each of these is multiplied by the root of the factor in its trend."""

    form: Form
    one: Form
    shift: Form

    @classmethod
    def of(cls, features: Features, form: Form, atom: int) -> "Fitted":
        """That root is the prepared value numbered `atom`, and the shift is the next."""
        size = form.matrix.shape[0]
        root, shift = (Entries(np.ones(size), np.full(size, atom + k)) for k in range(2))
        one = features.scaled(features.constant(size), root)
        return cls(features.scaled(form, root), one, features.scaled(one, shift))


def _gram(term: Term) -> sparse.coo_array:
    left, right = term.left.matrix, (term.right or term.left).matrix
    if DENSE_SPEED * min(left.nnz, right.nnz) > left.shape[0] * max(left.shape[1], right.shape[1]):
        found = sparse.coo_array(left.toarray().T @ (term.weights[:, None] * right.toarray()))
    else:
        found = (left.T @ (sparse.diags_array(term.weights) @ right)).tocoo()
    return found if term.right else (sparse.triu(found) + sparse.triu(found, 1)).tocoo()


def _used(form: Form) -> Ints:
    return np.unique(form.columns[form.matrix.indices])


def _work(term: Term) -> tuple[float, float]:
    """As a table of products, and as dense rows, which only a square can be."""
    left, right = term.left.matrix, (term.right or term.left).matrix
    pairs = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    pairs = min(pairs, len(np.unique(left.indices)) * float(len(np.unique(right.indices))))
    if term.right or (term.weights < 0).any():
        return _PRODUCT_WORK * pairs, np.inf
    width = float(len(_used(term.left)))
    cells = left.shape[0] * width
    return _PRODUCT_WORK * pairs / 2, cells * (
        1 + width / 2 / DENSE_SPEED
    ) + _PRODUCT_WORK * left.nnz + width**2


class Assembly:
    def __init__(self, features: Features, exact: Sequence[Term], fitted: Sequence[Fitted]) -> None:
        self._features, self._fitted, size = features, fitted, features.one
        terms = [*exact, *(Term(x.form, None, np.ones(x.form.matrix.shape[0])) for x in fitted)]
        works = np.array(list(map(_work, terms))).reshape(-1, 2)
        self._is_dense = (works[:, 1] < works[:, 0]).tolist()
        links, self.dense_size = sparse.csr_array((size, size)), 0
        for term, (work, _), is_dense in zip(terms, works, self._is_dense, strict=True):
            if is_dense:
                width = len(_used(term.left))
                self.dense_size = max(self.dense_size, width * (width + len(term.weights)))
            require_room(self.dense_size if is_dense else work / _PRODUCT_WORK)
            links += self._links(term, is_dense)
        self.elimination = eliminate(links)
        self.work = self.elimination.work + works.min(axis=1).sum()
        count = len(features.sums)
        self.has_links = count > 0 or sparse.triu(links + links.T, 1).count_nonzero() > 0
        # Rows of the border: the sums, and then the constant.
        self._ranks = np.concatenate(
            [self.elimination.places, [size + count], size + np.arange(count)]
        )
        self._exact = list(map(self._table, exact, self._is_dense))

    def _links(self, term: Term, is_dense: bool) -> sparse.csr_array:
        size, found = self._features.one, []
        for form in (term.left, term.right or term.left):
            rows, columns, _, _ = form.terms()
            rows, columns = (x[columns < size] for x in (rows, columns))
            found.append(
                sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(term.weights), size))
            )
        # Where the rows are mostly full, one full row links the same elements much sooner.
        if is_dense or all(2 * x.nnz > x.shape[0] * len(np.unique(x.indices)) for x in found):
            found = [sparse.csr_array(x.sum(axis=0)[None]) for x in found]
        return found[0].T @ found[1]

    def _places(self, first: Ints, second: Ints) -> Ints:
        """Of the entries of Q for these pairs of columns."""
        size, pattern = self._features.one, self.elimination.pattern
        rows, columns = (
            f(self._ranks[first], self._ranks[second]) for f in (np.maximum, np.minimum)
        )
        found = (
            pattern.starts[-1] + pattern.corner[0] ** 2 + (rows - size) * len(self._ranks) + columns
        )
        found[rows < size] = self.elimination.positions(rows[rows < size], columns[rows < size])
        return found

    def _table(self, term: Term, is_dense: bool) -> Products | DenseRows:
        if is_dense:
            rows, columns, monomials, values = term.left.terms()
            used, local = np.unique(columns, return_inverse=True)
            places, values = (
                rows * np.int64(len(used)) + local,
                values * np.sqrt(term.weights)[rows],
            )
            entries = Products(places, monomials, np.zeros_like(monomials), values)
            pairs = np.repeat(used, len(used)), np.tile(used, len(used))
            return DenseRows(
                np.array([len(used), len(term.weights)]), entries, self._places(*pairs)
            )
        left, right, gram = term.left, term.right or term.left, _gram(term)
        first, second = left.columns[gram.row], right.columns[gram.col]
        kept = (first != self._features.one) | (second != self._features.one)
        shares = np.where(first == second, 1.0, 0.5)  # Q is the symmetric part
        found = left.monomials[gram.row], right.monomials[gram.col], shares * gram.data
        return Products(self._places(first[kept], second[kept]), *(x[kept] for x in found))

    def precision(self, sites: Sites) -> Precision:
        tables, first = list(self._exact), 0
        for (form, one, shift), is_dense in zip(
            self._fitted, self._is_dense[len(self._exact) :], strict=True
        ):
            rows = slice(first, first := first + form.matrix.shape[0])
            tables.append(self._table(Term(form, None, sites.weights[rows]), is_dense))
            tables.append(self._table(Term(form, one, -2 * sites.slopes[rows]), False))
            tables.append(self._table(Term(form, shift, -2 * sites.weights[rows]), False))
        none = Products._make([*np.empty((3, 0), np.int64), np.empty(0)])
        products = [none, *(table for table in tables if isinstance(table, Products))]
        sums = np.ascontiguousarray(self._features.sums[:, np.argsort(self.elimination.places)])
        return Precision(
            lapack=Lapack.load(),
            pattern=self.elimination.pattern,
            monomials=self._features.monomials,
            products=Products(*map(np.concatenate, zip(*products, strict=True))),
            dense=tuple(table for table in tables if isinstance(table, DenseRows)),
            sums=sums,
            rank=np.array([2 * len(sums)]),
        )
