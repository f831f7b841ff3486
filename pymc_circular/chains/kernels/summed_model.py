"""The functions of a sum over discrete elements.

One compiled function of the model gives the table of log factors, and another the gradient of the
table's weighted total. Elimination lies between them. A count is summed over the first of its
windows that covers its range and leaves a negligible remainder. Beyond them all, a coarse grid
stands in, and a draw there is marked as cut. The result depends on the position alone.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import Chain
from pymc_circular.chains.engine.rows import Callee
from pymc_circular.chains.engine.stream import fill_uniform
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.chains.kernels.coarse_grid import OFFSET, STRIDE, cover, farthest, refine
from pymc_circular.chains.kernels.elimination import (
    Beliefs,
    Elimination,
    draw,
    is_whole,
    log_total,
    marginal,
    weigh,
)
from pymc_circular.native import (
    Entry,
    Floats,
    Ints,
    Matrix,
    address_of,
    addresses_of,
    as_vector,
    call,
    compiled,
    packed_as,
    unpack,
)

# What a function gives:
TOTAL = 0  # from the factors' other variables, its parents: the gradient, and the log of the sum
# The rest take the position of all the variables that are left.
POSITION = 1  # the whole model's position, and the log probability of its drawn part
MARGINALS = 2  # a row of probabilities for each element
RECORD = 3  # a function of the whole position, for which values are drawn

_REFINEMENTS = 12  # of the coarse grid; each changes its stride severalfold


class Window(NamedTuple):
    """The sum over one range of values."""

    table: Callee
    gradient: Callee
    argument: Floats  # of both: the parents, any grid, and then the beliefs' weights
    grid: Matrix  # it has no columns, unless the window is the coarse one
    counts: Floats  # of the values of each variable that has a range
    plan: Elimination
    beliefs: Beliefs


class SummedModel(NamedTuple):
    task: int
    windows: Annotated[Any, packed_as(Ints), addresses_of]
    exact_windows: int  # any further one is coarse
    range_function: Callee
    ranges: Floats  # that it gives
    spans: Floats  # of the elements, from the least value to the greatest
    inner: Callee  # the function of the whole position
    kept: Ints  # the places in the whole position of the state's coordinates
    summed: Ints  # and those of the elements; any further elements are auxiliary
    parents: Ints  # and those of the parents
    lower: Floats  # of the elements
    width: int  # of a row of marginals
    uniforms: Floats
    values: Floats
    whole: Floats
    given: Floats  # the parents' values
    outcome: Floats  # the number of the window that was used, the sum, and whether nothing was cut


class _Clock(NamedTuple):
    seed: np.int64
    stream: np.int64
    time: np.int64
    update: np.int64


@compiled
def _call(callee: Callee, argument: int, out: int) -> None:
    call(callee.address, (argument, out, callee.context))


@compiled
def _sum_over(model: SummedModel, window: Window, position: Floats) -> float:
    copy(window.argument[: len(position)], position)
    _call(window.table, address_of(window.argument), address_of(window.beliefs.logs))
    lp = log_total(window.plan, window.beliefs)
    if len(window.plan.windowed) or model.task == TOTAL or model.task == MARGINALS:
        weigh(window.plan, window.beliefs)
    return lp


@compiled
def _coarse_sum(model: SummedModel, window: Window, position: Floats, reach: float) -> float:
    cover(window.plan, window.grid, model.spans, reach)
    lp = _sum_over(model, window, position)
    for _ in range(_REFINEMENTS):
        if not refine(window.plan, window.beliefs, window.grid, model.spans):
            break
        lp = _sum_over(model, window, position)
    for stride in window.grid[STRIDE]:
        lp += math.log(stride)
    return lp


@compiled
def _hold(model: SummedModel, number: int, lp: float, is_done: bool) -> None:
    model.outcome[0], model.outcome[1], model.outcome[2] = number, lp, is_done


@compiled
def _sum(model: SummedModel, position: Floats) -> None:
    if len(model.ranges):
        _call(model.range_function, address_of(position), address_of(model.ranges))
    lp, reach = -math.inf, 0.0
    for number in range(model.exact_windows):
        window, is_covered = unpack(model.windows[number], Window), True
        for k in range(len(model.ranges)):
            is_covered &= model.ranges[k] <= window.counts[k]
            reach = max(reach, window.counts[k], model.ranges[k])
        if not is_covered and number + 1 < model.exact_windows:
            continue
        lp, is_done = _sum_over(model, window, position), True
        if len(window.plan.windowed):
            is_done = lp > -math.inf and is_whole(window.plan, window.beliefs)
        _hold(model, number, lp, is_done)
        if is_done and is_covered:
            return
    if len(model.windows) > model.exact_windows:
        window = unpack(model.windows[-1], Window)
        coarse = _coarse_sum(model, window, position, reach)
        largest, is_beyond = farthest(window.plan, window.beliefs, window.grid), False
        for count in window.counts:
            is_beyond |= largest >= count
        if not is_beyond:
            return
        # Either may have missed a peak that the other holds.
        number = model.exact_windows if coarse > lp else model.exact_windows - 1
        _hold(model, number, coarse if coarse > lp else lp, False)


@compiled
def _draw(model: SummedModel, window: Window, chain_address: int) -> float:
    clock = _Clock(np.int64(0), np.int64(0), np.int64(0), np.int64(0))
    if chain_address:
        status = unpack(chain_address, Chain).status
        clock = _Clock(status.seed, status.stream, status.time, status.update)
    fill_uniform(clock, np.int64(1), model.uniforms)
    log_chance = draw(window.plan, window.beliefs, model.uniforms, model.values)
    for i in range(len(model.summed)):
        value = model.values[i]
        if window.grid.shape[1]:
            value = min(window.grid[OFFSET, i] + value * window.grid[STRIDE, i], model.spans[i])
        model.whole[model.summed[i]] = model.lower[i] + value
    return log_chance


@compiled
def _write_marginals(model: SummedModel, window: Window, out: Floats) -> None:
    plan = window.plan
    for place in range(len(plan.elements)):
        element, number = plan.elements[place, 0], plan.elements[place, 1]
        if element < len(model.summed):
            for k in range(plan.batches[number, 0]):
                out[element * model.width + k] = marginal(plan, window.beliefs, place, k)


@Entry
def evaluate(argument: int, out: int, context: int, chain_address: int) -> None:
    """A draw takes its random numbers from the chain's place in the stream, if there is a chain."""
    model = unpack(context, SummedModel)
    given = as_vector(argument, len(model.parents))
    if model.task != TOTAL:
        position, given = as_vector(argument, len(model.kept)), model.given
        for i in range(len(model.kept)):
            model.whole[model.kept[i]] = position[i]
        for i in range(len(given)):
            given[i] = model.whole[model.parents[i]]
    _sum(model, given)
    window = unpack(model.windows[int(model.outcome[0])], Window)
    lp, is_done = model.outcome[1], model.outcome[2] > 0
    if model.task == TOTAL:
        if window.gradient.address:
            _call(window.gradient, address_of(window.argument), out)
        as_vector(out, len(given) + 1)[len(given)] = lp
    elif model.task == MARGINALS:
        _write_marginals(model, window, as_vector(out, len(model.summed) * model.width))
    else:
        log_chance = _draw(model, window, chain_address)
        log_chance = log_chance if is_done else math.nan  # so that the run can say so
        if model.task == POSITION:
            found = as_vector(out, len(model.whole) + 1)
            copy(found[: len(model.whole)], model.whole)
            found[len(model.whole)] = log_chance
        else:
            _call(model.inner, address_of(model.whole), out)
            if chain_address:
                unpack(chain_address, Chain).status.drawn_lp = log_chance
