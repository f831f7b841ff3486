"""Apply a transport and its gradient in compiled code, to several elements at a time."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine import conditional as form
from pymc_circular.chains.engine.chain import (
    MODEL_DENSITY,
    STATE_DENSITY,
    TO_MODEL,
    TO_STATE,
    Chain,
    current_density,
    model_density,
)
from pymc_circular.chains.engine.conditional import LOG_SECOND, MEAN_SECOND, PREDICTORS
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.loops.array import Array, like, where
from pymc_circular.loops.elementary import exp, log
from pymc_circular.native import (
    LANES,
    Entry,
    Floats,
    IntMatrix,
    Ints,
    Lanes,
    Matrix,
    as_vector,
    compiled,
    gather_lanes,
    isolated,
    lane_total,
    lanewise,
    read_lanes,
    unpack,
    write_lanes,
)

# A block's rows of the tape hold its predictors and its given values. Placing replaces them by the
# position's derivatives by the predictors, and by these.
_SLOPE, _CURVATURE, _VALUE, _LOG_SLOPE, _ROWS = range(8, 13)
_GIVEN_ROWS = _VALUE + 1
# A scale this far below its mean is lost to rounding, and the density in z would be level there.
_RESOLUTION = 1e-13
# The density there, or on overflow. A wall would cut off mass in silence; a cliff is a divergence.
_UNRESOLVED = -1e9


class Blocks(NamedTuple):
    """Up to `LANES` elements each, of which none is another's parent. They share their terms."""

    elements: IntMatrix  # (block, lane); one that is not full repeats its last element
    weights: Matrix  # (block, lane): 1, or 0 for a repeat
    is_warped: Ints
    constants: Matrix  # a row for each predictor of each block
    bounds: Ints  # of each block's terms
    terms: IntMatrix  # a predictor and two parents; one past the last coordinate stands for none
    coefficients: Matrix  # (term, lane)
    centre: Floats


class Workspace(NamedTuple):
    blocks: Blocks
    position: Floats  # in the model's coordinates, and then the log Jacobian
    tape: Matrix


def new_tape(blocks: int) -> Matrix:
    return isolated(blocks * _ROWS * LANES).reshape(-1, LANES)


def _placed(p: Sequence[Array], forwards: bool, is_warped: bool) -> tuple[Array, ...]:
    law, given = form.conditional(p), p[_VALUE]
    y = given if forwards else (given - law.mean) * law.precision_root
    warp = form.Warp(y, y, like(y, 1), like(y, 0))
    if is_warped:
        tail = where(y < 0, p[form.LEFT_TAIL], p[form.RIGHT_TAIL])
        bent = (form.warp_at_z if forwards else form.warp_at_y)(y, exp(tail))
        warp = form.Warp(*(where(tail.equals(0), *pair) for pair in zip(warp, bent, strict=True)))
    offset, slope = law.scale * warp.y, law.scale * warp.slope
    return (
        *law.through(like(y, 1), offset * -0.5),
        slope,
        warp.curvature,
        law.mean + offset if forwards else warp.z,
        where(law.scale > _RESOLUTION * abs(law.mean), log(slope), -math.inf),
    )


_forwards, _forwards_warped, _backwards, _backwards_warped = (
    lanewise(functools.partial(_placed, forwards=forwards, is_warped=is_warped))
    for forwards in (True, False)
    for is_warped in (False, True)
)


@lanewise
def _add_term(so_far: Array, coefficient: Array, factor: Array) -> tuple[Array]:
    return (so_far + coefficient * factor,)


@lanewise
def _push(
    gradient: Array, slope: Array, coefficient: Array, own: tuple[Array, ...]
) -> tuple[Array]:
    """`own` make up the log Jacobian's derivative by the predictor."""
    constant, weight, second_share = own
    return ((gradient * slope + constant + weight * second_share) * coefficient,)


@compiled
def _factor(centre: Floats, position: Floats, parent: int) -> float:
    at = np.uint64(parent)
    return position[at] - centre[at] if parent < len(centre) else 1.0


@compiled
def _place(work: Workspace, state: Floats, forwards: bool) -> None:
    """Fill the tape, and either the position from `state` or `state` from the position."""
    blocks, position, tape, log_jacobian = work.blocks, work.position, work.tape, 0.0
    given, found = (state, position) if forwards else (position, state)
    for b in range(len(blocks.elements)):
        top, elements = b * _ROWS, blocks.elements[b]
        write_lanes(tape, top, 0, read_lanes(blocks.constants, b * PREDICTORS, 0, PREDICTORS))
        write_lanes(tape, top + _VALUE, 0, (gather_lanes(given, elements),))
        for t in range(np.uint64(blocks.bounds[b]), np.uint64(blocks.bounds[b + 1])):
            row, factor = (
                top + blocks.terms[t, 0],
                _factor(blocks.centre, position, blocks.terms[t, 1]),
            )
            factor *= _factor(blocks.centre, position, blocks.terms[t, 2])
            terms = read_lanes(tape, row, 0, 1) + read_lanes(blocks.coefficients, t, 0, 1)
            write_lanes(tape, row, 0, _add_term((terms[0], terms[1], factor)))
        p = (read_lanes(tape, top, 0, _GIVEN_ROWS),)
        if blocks.is_warped[b]:
            rows = _forwards_warped(p) if forwards else _backwards_warped(p)
        else:
            rows = _forwards(p) if forwards else _backwards(p)
        write_lanes(tape, top, 0, rows)
        _scatter(found, elements, rows[_VALUE])
        log_jacobian += _total(rows[_LOG_SLOPE], blocks, b)
    position[len(position) - 1] = log_jacobian


@compiled
def _scatter(out: Floats, places: Ints, values: Lanes) -> None:
    for lane in range(LANES):
        out[np.uint64(places[lane])] = values[lane]


@lanewise
def _unless_repeated(value: Array, weight: Array) -> tuple[Array]:
    return (where(weight > 0, value, 0),)


@compiled
def _total(values: Lanes, blocks: Blocks, b: int) -> float:
    (each,) = _unless_repeated((values, read_lanes(blocks.weights, b, 0, 1)[0]))
    return lane_total(each)


@compiled
def _pull_back(work: Workspace, gradient: Floats) -> None:
    blocks, position, tape = work.blocks, work.position, work.tape
    for b in range(len(blocks.elements) - 1, -1, -1):
        top, elements = b * _ROWS, blocks.elements[b]
        by_position = gather_lanes(gradient, elements)
        (share,) = read_lanes(tape, top + MEAN_SECOND, 0, 1)
        for t in range(np.uint64(blocks.bounds[b]), np.uint64(blocks.bounds[b + 1])):
            k, first, second = blocks.terms[t, 0], blocks.terms[t, 1], blocks.terms[t, 2]
            own = -0.5 * (k < LOG_SECOND), 0.5 * (k < LOG_SECOND) - 0.5 * (k == LOG_SECOND), share
            rows = read_lanes(tape, top + k, 0, 1) + read_lanes(blocks.coefficients, t, 0, 1)
            push = _total(_push((by_position, rows[0], rows[1], own))[0], blocks, b)
            gradient[np.uint64(first)] += push * _factor(blocks.centre, position, second)
            if second < len(blocks.centre):
                gradient[np.uint64(second)] += push * _factor(blocks.centre, position, first)
        slope, curvature = read_lanes(tape, top + _SLOPE, 0, 2)
        (by_state,) = _add_term((curvature, slope, by_position))
        _scatter(gradient, elements, by_state)
    gradient[len(gradient) - 1] += position[len(position) - 1]


@Entry
def transport(task: int, context: int, chain_address: int, argument: int, result: int) -> None:
    work = unpack(context, Workspace)
    size = len(work.position) - 1
    point, out = as_vector(argument, size), as_vector(result, size + 1)
    if task == MODEL_DENSITY:
        out[0] = current_density(unpack(chain_address, Chain))
        return
    copy(work.position[:size], point)
    _place(work, point, np.bool_(task in (TO_MODEL, STATE_DENSITY)))
    if task == TO_MODEL:
        copy(point, work.position)
    if task in (TO_MODEL, TO_STATE):
        out[0] = work.position[size]
        return
    if task == STATE_DENSITY:
        model_density(unpack(chain_address, Chain), work.position, out)
    _pull_back(work, out)
    if task == STATE_DENSITY and not math.isfinite(work.position[size]):
        out[size] = _UNRESOLVED
