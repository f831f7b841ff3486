"""A latent field x in standard coordinates u, for x = m(θ) + L(θ)⁻ᵀu, and the density in those.

Here θ is all the rest of the state, and m and LLᵀ are the mean and precision of a Gaussian
approximation to x given θ. Any m and L are exact, with the log determinant. A context keeps the
factors for two values of θ. Each is a function of θ alone, so what is kept changes no result.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import MODEL_DENSITY, PULL_BACK, TO_MODEL, TO_STATE, Chain
from pymc_circular.chains.engine.cholesky import multiply_transposed, solve, solve_transposed
from pymc_circular.chains.engine.exclusions import note_exclusion
from pymc_circular.chains.engine.precision import (
    Factor,
    Precision,
    apply_core,
    build_factor,
    lay_out_factor,
)
from pymc_circular.chains.engine.rows import Callee
from pymc_circular.chains.engine.vectors import add_scaled, copy, dot
from pymc_circular.native import (
    Entry,
    Floats,
    Ints,
    Matrix,
    address_of,
    as_vector,
    call,
    compiled,
    unpack,
)

CONDITIONAL = MODEL_DENSITY + 1  # a task of its own: all that the conditional density gives
SLOT_HEADER = 2  # whether the slot is in use, and the log determinant
_NOT_YET = math.inf
STEEPEST_TREND = 8.0  # of a shift or the log of a factor, which are extrapolated no further
_LONGEST_CORRECTION = 20.0  # in standard deviations; a far longer Newton step would overshoot


class Basis(NamedTuple):
    """The field is Ty, for a sparse unit triangular T. A cumulative sum of differences is local."""

    coordinates: Ints  # in the state, of each element of x
    places: Ints  # in y, which is in the order of elimination
    starts: Ints  # of each row of T, without its diagonal
    columns: Ints  # in y
    coefficients: Floats


class Approximation(NamedTuple):
    basis: Basis
    precision: Precision
    usual_gradient: Floats
    trends: Matrix  # the last prepared values are their factors' roots, and their shifts
    others: Ints  # the coordinates of θ
    argument_size: int  # of the conditional density
    result_size: int
    slot_size: int


class Context(NamedTuple):
    approximation: int  # its address
    prepare: Callee  # all that depends on θ alone
    # From the position and then that: the gradient in x, the density, the sites and their scores.
    conditional: Callee
    work: Floats


class _Slot(NamedTuple):
    header: Floats
    argument: Floats
    factor: Factor


@compiled
def _holds(approximation: Approximation, room: Floats, position: Floats) -> bool:
    if not room[0]:
        return False
    for k in range(len(approximation.others)):
        i = approximation.others[k]
        if room[SLOT_HEADER + i] != position[i]:
            return False
    return True


@compiled
def _call(callee: Callee, argument: Floats, out: Floats) -> None:
    call(callee.address, (address_of(argument), address_of(out), callee.context))


@compiled
def _follow_trends(approximation: Approximation, argument: Floats) -> None:
    trends, others = approximation.trends, approximation.others
    for g in range(len(trends)):
        total = trends[g, len(others)]
        for k in range(len(others)):
            total += trends[g, k] * argument[others[k]]
        total = min(max(total, -STEEPEST_TREND), STEEPEST_TREND)
        argument[len(argument) - len(trends) + g] = total if g % 2 else math.exp(total / 2)


@compiled
def _slot_for(
    approximation: Approximation, context: Context, position: Floats, own: Floats
) -> _Slot:
    """A new factor never displaces that of the chain's `own` state."""
    first, second = context.work, context.work[approximation.slot_size :]
    is_new = not (_holds(approximation, first, position) or _holds(approximation, second, position))
    if is_new:
        room = second if _holds(approximation, first, own) else first
    else:
        room = first if _holds(approximation, first, position) else second
    end = SLOT_HEADER + approximation.argument_size
    factor = lay_out_factor(approximation.precision, room[end:])
    slot = _Slot(room[:SLOT_HEADER], room[SLOT_HEADER:end], factor)
    if is_new:
        copy(slot.argument[: len(position)], position)
        for i in range(len(approximation.basis.coordinates)):
            slot.argument[approximation.basis.coordinates[i]] = 0.0
        _call(context.prepare, slot.argument, slot.argument[len(position) :])
        _follow_trends(approximation, slot.argument)
        slot.header[0], slot.header[1] = 1.0, _NOT_YET
    return slot


@compiled
def _off_diagonal(basis: Basis, row: int, y: Floats) -> float:
    total = 0.0
    for e in range(np.uint64(basis.starts[row]), np.uint64(basis.starts[row + 1])):
        total += basis.coefficients[e] * y[np.uint64(basis.columns[e])]
    return total


@compiled
def _standardise(approximation: Approximation, factor: Factor, x: Floats, work: Floats) -> None:
    basis, precision = approximation.basis, approximation.precision
    y, lapack = work[: len(basis.places)], precision.lapack
    for i in range(len(y)):
        y[basis.places[i]] = x[basis.coordinates[i]] - _off_diagonal(basis, i, y)
    multiply_transposed(lapack, precision.pattern, factor.values, y)
    apply_core(precision, factor, lapack.trmv, np.int64(1), y, work[len(y) :])
    for i in range(len(y)):
        x[basis.coordinates[i]] = y[i] - factor.centre[i]


@compiled
def _place(
    approximation: Approximation, factor: Factor, u: Floats, out: Floats, work: Floats
) -> None:
    basis, precision = approximation.basis, approximation.precision
    y, lapack = work[: len(basis.places)], precision.lapack
    for i in range(len(y)):
        y[i] = u[np.uint64(basis.coordinates[i])]
    add_scaled(y, 1.0, factor.centre)
    apply_core(precision, factor, lapack.trsv, np.int64(1), y, work[len(y) :])
    solve_transposed(lapack, precision.pattern, factor.values, y)
    for i in range(len(y)):
        found = y[np.uint64(basis.places[i])] + _off_diagonal(basis, i, y)
        out[np.uint64(basis.coordinates[i])] = found


@compiled
def _pull_back(
    approximation: Approximation, factor: Factor, gradient: Floats, out: Floats, work: Floats
) -> None:
    basis, precision = approximation.basis, approximation.precision
    y, lapack = work[: len(basis.places)], precision.lapack
    for i in range(len(y)):
        y[np.uint64(basis.places[i])] = gradient[i]
        for e in range(np.uint64(basis.starts[i]), np.uint64(basis.starts[i + 1])):
            y[np.uint64(basis.columns[e])] += basis.coefficients[e] * gradient[i]
    solve(lapack, precision.pattern, factor.values, y)
    apply_core(precision, factor, lapack.trsv, np.int64(0), y, work[len(y) :])
    for i in range(len(y)):
        out[np.uint64(basis.coordinates[i])] = y[i]


@compiled
def _correct_mean(
    approximation: Approximation, context: Context, slot: _Slot, result: Floats, work: Floats
) -> None:
    coordinates, centre, x = approximation.basis.coordinates, slot.factor.centre, slot.argument
    for i in range(len(coordinates)):
        x[coordinates[i]] = 0.0
    _place(approximation, slot.factor, x, x, work)
    _call(context.conditional, x, result)
    _pull_back(approximation, slot.factor, result, x, work)
    step = work[: len(coordinates)]
    add_scaled(step, -1.0, approximation.usual_gradient)
    squares = dot(step, step)
    if math.isfinite(squares):
        add_scaled(centre, (1 + (squares / _LONGEST_CORRECTION**2) ** 2) ** -0.25, step)


@Entry
def standardise(task: int, address: int, chain_address: int, given: int, found: int) -> None:
    """The gradient in θ is given as 0."""
    context = unpack(address, Context)
    approximation = unpack(context.approximation, Approximation)
    count = len(approximation.basis.places)
    size = count + len(approximation.others)
    argument, out = (
        as_vector(given, size),
        as_vector(found, max(size + 1, approximation.result_size)),
    )
    result = context.work[2 * approximation.slot_size :]
    work = result[approximation.result_size :]
    own = unpack(chain_address, Chain).state if chain_address else argument
    slot = _slot_for(approximation, context, argument, own)
    if task in (MODEL_DENSITY, CONDITIONAL):
        copy(slot.argument[:size], argument)
        _call(context.conditional, slot.argument, result)
        if task == CONDITIONAL:
            copy(out[: approximation.result_size], result)
        else:
            out[0] = result[count]
        return
    if slot.header[1] == _NOT_YET:
        prepared = slot.argument[size:]
        slot.header[1] = build_factor(approximation.precision, prepared, slot.factor, work)
        if len(approximation.usual_gradient) and not math.isnan(slot.header[1]):
            _correct_mean(approximation, context, slot, result, work)
    log_determinant = slot.header[1]
    out[0 if task in (TO_MODEL, TO_STATE) else size] = -log_determinant
    if math.isnan(log_determinant):
        return
    if task == TO_MODEL:
        _place(approximation, slot.factor, argument, argument, work)
    elif task in (TO_STATE, PULL_BACK):
        _standardise(approximation, slot.factor, argument, work)
    if task in (TO_MODEL, TO_STATE):
        return
    _place(approximation, slot.factor, argument, slot.argument, work)
    _call(context.conditional, slot.argument, result)
    if chain_address and not math.isfinite(result[count]):
        note_exclusion(unpack(chain_address, Chain).exclusions, slot.argument)
    for i in approximation.others:
        out[i] = 0.0
    _pull_back(approximation, slot.factor, result, out, work)
    out[size] = result[count] - log_determinant
