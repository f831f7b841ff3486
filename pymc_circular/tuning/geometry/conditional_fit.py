"""Fit the conditional laws of a layer's elements, in the form of `engine.conditional`, to scores.

If z is standard normal given its parents, its score is -z. So the sum of the two is a residual
that vanishes at any point at all, and a few poor draws can give an exact fit. Each element's
residuals are made small by the method of Levenberg and Marquardt.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine import conditional as form
from pymc_circular.chains.engine.vectors import copy, dot
from pymc_circular.loops.array import Array, like, where
from pymc_circular.loops.elementary import log1p
from pymc_circular.loops.functions import sqrt
from pymc_circular.native import (
    LANES,
    Entry,
    Floats,
    Ints,
    Matrix,
    Packed,
    compiled,
    lane_total,
    lanewise,
    read_lanes,
    unpack,
    write_lanes,
)

# A warped z may be normal without being standard. The metric sees to that, so these two are fitted
# and then left out of the map.
LOG_PRECISION_OF_Z, SHIFT_OF_Z, ALL_PREDICTORS = range(form.PREDICTORS, form.PREDICTORS + 3)
TAILS = (form.LEFT_TAIL, form.RIGHT_TAIL)
CONSTANT = 0  # the slot that holds ones
EXACT = 1e-16  # a mean loss that is only rounding

# The log power that suits Cauchy tails. None is above 0: beyond the draws, stretching a tail that
# seems light could make it heavy.
_HEAVIEST_TAIL = math.log(0.01)
_OUTLIER = 2.0  # the scale of Cauchy's loss: far down a neck, a first fit misses by thousands
_CAUTION = 0.003  # a ridge, times the squared residuals, for coefficients that they hardly fix
_LONGEST_STEP = 1.5  # in a log: a factor that is thrown far down has no slope to come back by
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-3, 8.0  # the usual ones
_LEAST_DAMPING, _MOST_DAMPING = 1e-11, 10.0  # short steps that still fail show a minimum
_STALLED = 0.005  # a step that lowers the loss by less than this share is the last
_DIFFERENCE = 1e-6  # for the warp's derivatives


class Term(NamedTuple):
    predictor: int
    first: int = CONSTANT  # slots
    second: int = CONSTANT


class Layer(NamedTuple):
    """Standardised draws, a multiple of `LANES` of them. A slot holds each element's parent."""

    table: Matrix  # (coordinate, draw), and then a row of ones and a row of zeros
    scores: Matrix
    elements: Ints
    slots: np.ndarray  # (element, slot): rows of the table

    def part(self, chosen: np.ndarray) -> "Layer":
        return self._replace(elements=self.elements[chosen], slots=self.slots[chosen])

    def at(self, draws: np.ndarray) -> "Layer":
        draws = whole_lanes(np.flatnonzero(draws))
        table, scores = (np.ascontiguousarray(rows[:, draws]) for rows in (self.table, self.scores))
        return self._replace(table=table, scores=scores)

    def features(self, terms: list[Term]) -> np.ndarray:
        """(element, term, draw)"""
        _, first, second = map(list, zip(*terms, strict=True))
        found = self.table[self.slots[:, first]]
        if products := [k for k, slot in enumerate(second) if slot != CONSTANT]:
            found[:, products] *= self.table[self.slots[:, second][:, products]]
        return found


def whole_lanes(rows: np.ndarray) -> np.ndarray:
    return rows[len(rows) % LANES :]


class Fit(NamedTuple):
    terms: list[Term]  # which all elements share
    coefficients: Matrix  # (element, term)
    has_second: np.ndarray  # for each element, whether it has a second normal factor
    loss: Floats  # of each element, when it was last solved

    def with_terms(self, terms: list[Term]) -> "Fit":
        """Terms that are new begin at zero."""
        known = {term: k for k, term in enumerate(self.terms)}
        padded = np.concatenate([self.coefficients, np.zeros((len(self.coefficients), 1))], axis=1)
        columns = padded.take([known.get(term, -1) for term in terms], axis=1)
        return self._replace(terms=terms, coefficients=columns)

    @property
    def has_parents(self) -> bool:
        return any(term.first != CONSTANT for term in self.terms)

    @property
    def is_warped(self) -> bool:
        return Term(form.LEFT_TAIL) in self.terms


class _Problem(NamedTuple):
    table: Matrix
    scores: Matrix
    elements: Ints
    predictors: Ints  # of each term
    parents: Ints  # (element, term, 2), flattened
    has_second: Ints
    is_warped: bool
    means_only: bool  # whether all other coefficients are held
    iterations: int
    coefficients: Matrix  # solved in place
    loss: Floats
    # For each element, or for one after another: the residuals' slope by each predictor, and then
    # the residuals. All are weighted, so that least squares on them is robust.
    slopes: Matrix
    jacobian: Matrix  # the rest is workspace
    information: Matrix
    root: Matrix
    vectors: Matrix


def _solved(
    fit: Fit, layer: Layer, iterations: int, is_warped: bool, kept: int, means_only: bool = False
) -> _Problem:
    terms, count, draws = np.array(fit.terms), len(fit.terms), layer.table.shape[1]
    problem = _Problem(
        *layer[:3],
        predictors=terms[:, 0].copy(),
        parents=layer.slots[:, terms[:, 1:]].ravel(),
        has_second=fit.has_second.astype(np.int64),
        is_warped=is_warped,
        means_only=means_only,
        iterations=iterations,
        coefficients=fit.coefficients.copy(),
        loss=np.empty(len(layer.elements)),
        slopes=np.empty((kept * (ALL_PREDICTORS + 1), draws)),
        jacobian=np.empty((count, draws)),
        information=np.empty((count, count)),
        root=np.empty((count, count)),
        vectors=np.empty((2, count)),
    )
    packed = Packed(problem)
    solve_elements(packed, packed)
    return problem


def solve(fit: Fit, layer: Layer, iterations: int, means_only: bool = False) -> Fit:
    problem = _solved(fit, layer, iterations, fit.is_warped, 1, means_only)
    return fit._replace(coefficients=problem.coefficients, loss=problem.loss)


def linearise(fit: Fit, layer: Layer, tails: bool = False) -> tuple[Matrix, np.ndarray]:
    """The residuals, and their slopes by each predictor; `tails` asks for a warp's in any case."""
    problem = _solved(fit, layer, 0, tails or fit.is_warped, len(layer.elements))
    rows = problem.slopes.reshape(len(layer.elements), ALL_PREDICTORS + 1, -1)
    rows[~np.isfinite(problem.loss)] = 0.0
    return rows[:, -1], rows[:, :-1]


def robust_loss(residuals: Matrix) -> Matrix:
    """The square of a small residual."""
    return _OUTLIER**2 * np.log1p((residuals / _OUTLIER) ** 2)


def _warped(y: Array, push: Array, power: Array, width: Array) -> tuple[Array, Array, Array]:
    """The residual, and its derivatives by `push` and by the log precision of z."""
    warp = form.warp_at_y(y, power)
    value, score = warp.z / width, (push * warp.slope + warp.curvature) * width
    return value + score, warp.slope * width, value - score


def _linearised(
    p: Sequence[Array], value: Array, score: Array, warp: Sequence[Array] = ()
) -> tuple[Array, ...]:
    """The loss of a draw, or NaN; then the weighted slopes by each predictor, and the residual."""
    law = form.conditional(p)
    y, push = (value - law.mean) * law.precision_root, score * law.scale
    residual, by_y, by_push, by_tail, by_width = y + push, *(like(y, x) for x in (1, 1, 0, 0))
    if warp:
        left, right, width = warp
        power, step = where(y < 0, left, right), _DIFFERENCE * (1 + abs(y))
        residual, by_push, by_width = _warped(y, push, power, width)
        by_y = (_warped(y + step, push, power, width)[0] - residual) / step
        by_tail = (_warped(y, push, power * (1 + _DIFFERENCE), width)[0] - residual) / _DIFFERENCE
        residual += p[SHIFT_OF_Z]
    excess = residual * residual * _OUTLIER**-2
    weight = 1 / sqrt(1 + excess)
    by_mean = -weight * by_y * law.precision_root
    by_precision = weight * (by_y * y - by_push * push) * 0.5
    is_finite = by_mean * by_mean + by_precision * by_precision < math.inf
    by_tails = where(y < 0, by_tail, 0), where(y < 0, 0, by_tail)
    return (
        where(is_finite, _OUTLIER**2 * log1p(excess), math.nan),
        *law.through(by_mean, by_precision),
        *(weight * x for x in (*by_tails, by_width, like(y, 1), residual)),
    )


_linearise_lanes = lanewise(_linearised)


@compiled
def _parents(problem: _Problem, e: int, k: int) -> tuple[int, int]:
    at = 2 * (e * len(problem.predictors) + k)
    return problem.parents[at], problem.parents[at + 1]


@compiled
def _evaluate(problem: _Problem, e: int, coefficients: Floats, out: Matrix) -> float:
    """The loss. `out` holds the predictors, until each draw's are replaced by their slopes."""
    element, draws = problem.elements[e], problem.table.shape[1]
    for k in range(ALL_PREDICTORS):
        start = -math.inf if k == form.LOG_SECOND and not problem.has_second[e] else 0.0
        for n in range(draws):
            out[k, n] = start
    for k in range(len(coefficients)):
        (i, j), predictor = _parents(problem, e, k), out[problem.predictors[k]]
        a, b, factor = problem.table[i], problem.table[j], coefficients[k]
        for n in range(draws):
            predictor[n] += factor * a[n] * b[n]

    left, right = math.exp(out[form.LEFT_TAIL, 0]), math.exp(out[form.RIGHT_TAIL, 0])
    warp, total = (left, right, math.exp(-out[LOG_PRECISION_OF_Z, 0])), 0.0
    for n in range(0, draws, LANES):
        p = read_lanes(out, 0, n, ALL_PREDICTORS)
        (value,), (score,) = (
            read_lanes(problem.table, element, n, 1),
            read_lanes(problem.scores, element, n, 1),
        )
        if problem.is_warped:
            rows = _linearise_lanes((p, value, score, warp))
        else:
            rows = _linearise_lanes((p, value, score))
        write_lanes(out, 0, n, rows[1:])
        total += lane_total(rows[0])
    return total / draws + EXACT if math.isfinite(total) else math.inf


@compiled
def _normal_equations(problem: _Problem, e: int, slopes: Matrix) -> None:
    jacobian, residuals, descent = problem.jacobian, slopes[ALL_PREDICTORS], problem.vectors[0]
    caution = _CAUTION * dot(residuals, residuals) + EXACT
    for k in range(len(descent)):
        (i, j), predictor = _parents(problem, e, k), problem.predictors[k]
        a, b, column, slope = problem.table[i], problem.table[j], jacobian[k], slopes[predictor]
        for n in range(len(column)):
            column[n] = slope[n] * a[n] * b[n]
        descent[k], at = -dot(column, residuals), problem.coefficients[e, k]
        is_held = problem.means_only != 0 and not form.MEAN <= predictor <= form.MEAN_CROSS
        if form.LEFT_TAIL <= predictor <= form.RIGHT_TAIL:  # it may press on its limit
            is_held |= at <= _HEAVIEST_TAIL if descent[k] < 0 else at >= 0
        if is_held:
            descent[k] = 0.0
            for n in range(len(column)):
                column[n] = 0.0
        for j in range(k + 1):
            problem.information[k, j] = dot(column, jacobian[j])
        problem.information[k, k] += caution


@compiled
def _propose(problem: _Problem, e: int, damping: float, step: Floats) -> None:
    """Fill `step` with the coefficients one damped step on, by Cholesky's method."""
    root = problem.root
    for k in range(len(step)):
        for j in range(k):
            root[k, j] = (problem.information[k, j] - dot(root[k][:j], root[j][:j])) / root[j, j]
        row = root[k][:k]
        root[k, k] = math.sqrt(problem.information[k, k] * (1 + damping) - dot(row, row))
        step[k] = (problem.vectors[0, k] - dot(row, step[:k])) / root[k, k]
    for k in range(len(step) - 1, -1, -1):
        step[k] /= root[k, k]
        for j in range(k):
            step[j] -= root[k, j] * step[k]
    for k in range(len(step)):
        predictor = problem.predictors[k]
        if not form.MEAN <= predictor <= form.MEAN_CROSS:
            step[k] = min(max(step[k], -_LONGEST_STEP), _LONGEST_STEP)
        step[k] += problem.coefficients[e, k]
        if form.LEFT_TAIL <= predictor <= form.RIGHT_TAIL:
            step[k] = min(max(step[k], _HEAVIEST_TAIL), 0.0)


@Entry
def solve_elements(address: int, _: int) -> None:
    problem = unpack(address, _Problem)
    for e in range(len(problem.elements)):
        first = e * (ALL_PREDICTORS + 1) % len(problem.slopes)
        slopes, damping = problem.slopes[first : first + ALL_PREDICTORS + 1], _FIRST_DAMPING
        loss, moved = _evaluate(problem, e, problem.coefficients[e], slopes), True
        for _ in range(problem.iterations):
            if not 2 * EXACT < loss < math.inf or damping > _MOST_DAMPING:
                break
            if moved:
                _normal_equations(problem, e, slopes)
            tried = problem.vectors[1]
            _propose(problem, e, damping, tried)
            before, after = loss, _evaluate(problem, e, tried, slopes)
            moved = after < before
            if moved:
                copy(problem.coefficients[e], tried)
                loss = after
                if after > (1 - _STALLED) * before:
                    break
            damping = (
                max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
                if moved
                else damping * _DAMPING_FACTOR
            )
        problem.loss[e] = loss
