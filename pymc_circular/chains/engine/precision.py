"""A latent field's Gaussian approximation for given hyperparameters: assembled, then factorised.

The approximation is exp(-½ zᵀQz) for z = (y, Sy, 1). Here y is the field, and the few rows of S
are sums over so many of its elements that they would make Q dense. The block of Q for y alone is
factorised as LLᵀ. The sums change that by a matrix of low rank, to LKKᵀLᵀ, where K is a small
triangular matrix along a few orthonormal directions and the identity across them.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from pymc_circular.chains.engine.cholesky import (
    Lapack,
    Pattern,
    dense_apply,
    dense_factor,
    dense_gram,
    factorise,
    solve,
)
from pymc_circular.chains.engine.vectors import add_scaled, copy, dot
from pymc_circular.native import (
    Floats,
    IntMatrix,
    Ints,
    Matrix,
    addresses_of,
    as_matrix,
    compiled,
    packed_as,
    unpack,
)

# Only a sum may pin the level of an intrinsic field, so without the sums Q can be singular.
_RIDGE = 1e-11
_SPANNED = 1e-12  # what is left of a direction that the others span, relative to its length


class Products(NamedTuple):
    """Each adds a coefficient times two monomials to one place."""

    places: Ints
    left: Ints
    right: Ints
    coefficients: Floats


class DenseRows(NamedTuple):
    """A matrix that changes with the hyperparameters, whose Gram matrix is added to Q."""

    shape: Ints  # columns, and then rows
    entries: Products
    places: Ints  # in Q, of each entry of the Gram matrix


class Precision(NamedTuple):
    lapack: Lapack
    pattern: Pattern
    monomials: IntMatrix  # each is an earlier one times a prepared value; the first is 1
    products: Products
    dense: Annotated[tuple[DenseRows, ...], packed_as(Ints), addresses_of]
    sums: Matrix
    rank: Ints  # twice the number of sums, alone in an array so that it has an address


class Factor(NamedTuple):
    values: Floats  # of L, and then the border
    border: Matrix  # the rows of Q for the sums and for the constant
    directions: Matrix
    core: Floats  # of K, by columns
    centre: Floats  # KᵀLᵀ times the mean


def factor_size(pattern: Pattern, sums: int) -> int:
    order = int(pattern.corner[0])
    size = len(pattern.starts) - 1 + order
    border = (sums + 1) * (size + sums + 1)
    return int(pattern.starts[-1]) + order**2 + border + 2 * sums * (size + 2 * sums) + size


@compiled
def lay_out_factor(precision: Precision, room: Floats) -> Factor:
    (count, size), rank, pattern = precision.sums.shape, precision.rank[0], precision.pattern
    first = pattern.starts[-1] + pattern.corner[0] ** 2
    end = first + (count + 1) * (size + count + 1)
    border, rest = as_matrix(room[first:], count + 1, size + count + 1), room[end + rank * size :]
    directions = as_matrix(room[end:], rank, size)
    return Factor(room[:end], border, directions, rest[: rank**2], rest[rank**2 : rank**2 + size])


@compiled
def _clear(x: Floats) -> None:
    for i in range(len(x)):
        x[i] = 0.0


@compiled
def _add_products(products: Products, monomials: Floats, out: Floats) -> None:
    for e in range(len(products.places)):
        both = monomials[np.uint64(products.left[e])] * monomials[np.uint64(products.right[e])]
        out[np.uint64(products.places[e])] += products.coefficients[e] * both


@compiled
def _assemble(precision: Precision, prepared: Floats, values: Floats, work: Floats) -> None:
    table = precision.monomials
    monomials, work = work[: len(table)], work[len(table) :]
    monomials[0] = 1.0
    for m in range(1, len(table)):
        monomials[m] = monomials[np.uint64(table[m, 0])] * prepared[np.uint64(table[m, 1])]
    _clear(values)
    _add_products(precision.products, monomials, values)
    for b in range(len(precision.dense)):
        block = unpack(precision.dense[b], DenseRows)
        width = block.shape[0]
        rows, gram = work[: width * block.shape[1]], work[width * block.shape[1] :]
        _clear(rows)
        _add_products(block.entries, monomials, rows)
        dense_gram(precision.lapack, block.shape, rows, gram)
        for j in range(width):
            for q in range(np.uint64(j * (width + 1)), np.uint64((j + 1) * width)):
                values[np.uint64(block.places[q])] += gram[q]


@compiled
def _add_ridge(pattern: Pattern, values: Floats) -> None:
    for j in range(len(pattern.starts) - 1):
        values[pattern.starts[j]] *= 1 + _RIDGE
    for j in range(pattern.corner[0]):
        values[pattern.starts[-1] + j * (pattern.corner[0] + 1)] *= 1 + _RIDGE


@compiled
def _orthonormalise(directions: Matrix, shares: Matrix) -> None:
    """By Gram and Schmidt's method, twice over. Row a was the sum of shares[a, b] times row b."""
    for a in range(len(directions)):
        row = directions[a]
        _clear(shares[a])
        before = dot(row, row)
        for _ in range(2):
            for b in range(a):
                share = dot(directions[b], row)
                add_scaled(row, -share, directions[b])
                shares[a, b] += share
        shares[a, a] = length = math.sqrt(dot(row, row))
        scale = 1 / length if length > _SPANNED * math.sqrt(before) else 0.0
        for i in range(len(row)):
            row[i] *= scale
        shares[a, a] *= scale > 0


@compiled
def _factorise_sums(precision: Precision, factor: Factor, work: Floats) -> float:
    """The sums add SᵀDS + SᵀB + BᵀS, where B and D are their rows of the border."""
    (count, size), rank, border = precision.sums.shape, precision.rank[0], factor.border
    for a in range(rank):
        copy(factor.directions[a], precision.sums[a] if a < count else border[a - count])
        solve(precision.lapack, precision.pattern, factor.values, factor.directions[a])
    shares = as_matrix(work[1:], rank, rank)
    _orthonormalise(factor.directions, shares)
    for i in range(rank):
        for j in range(rank):
            total = 1.0 if i == j else 0.0
            for a in range(count):
                total += shares[a, i] * shares[count + a, j] + shares[count + a, i] * shares[a, j]
                for b in range(count):
                    total += shares[a, i] * border[max(a, b), size + min(a, b)] * shares[b, j]
            factor.core[i * rank + j] = total
    return dense_factor(precision.lapack, precision.rank, factor.core, work)


@compiled
def apply_core(
    precision: Precision, factor: Factor, routine: int, transposed: int, x: Floats, work: Floats
) -> None:
    """Solve with K or multiply by it, in place."""
    rank = precision.rank[0]
    for a in range(rank):
        work[a] = work[rank + a] = dot(factor.directions[a], x)
    dense_apply(precision.lapack, routine, transposed, precision.rank, factor.core, work)
    for a in range(rank):
        add_scaled(x, work[a] - work[rank + a], factor.directions[a])


@compiled
def build_factor(precision: Precision, prepared: Floats, factor: Factor, work: Floats) -> float:
    """Returns the log determinant of LK, which is not finite if there is no factor."""
    (count, size), lapack, centre = precision.sums.shape, precision.lapack, factor.centre
    _assemble(precision, prepared, factor.values, work)
    if count:
        _add_ridge(precision.pattern, factor.values)
    log_determinant = factorise(lapack, precision.pattern, factor.values, work)
    if not math.isfinite(log_determinant):
        return math.nan
    log_determinant += _factorise_sums(precision, factor, work)
    for i in range(size):
        centre[i] = -factor.border[count, i]
    for a in range(count):
        add_scaled(centre, -factor.border[count, size + a], precision.sums[a])
    solve(lapack, precision.pattern, factor.values, centre)
    apply_core(precision, factor, lapack.trsv, np.int64(0), centre, work)
    return log_determinant if math.isfinite(dot(centre, centre)) else math.nan
