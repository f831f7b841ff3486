"""The model functions of a density from which discrete elements are summed out.

One compiled function of the model gives the table of log factors, and another the gradient of the
table's weighted total. Elimination lies between them. A count is summed over the first of its
windows that leaves a negligible remainder, so the result depends on the position alone.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from pymc_circular.engine.chain import Chain
from pymc_circular.engine.stream import fill_uniform
from pymc_circular.engine.vectors import copy, identical
from pymc_circular.kernels.elimination import (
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
    address_of,
    addresses_of,
    as_vector,
    call,
    compiled,
    packed_as,
    unpack,
)

# What a function gives:
DENSITY = 0  # the gradient, and the log density
POSITION = 1  # the whole model's position, and the log probability of its drawn part
MARGINALS = 2  # a row of probabilities for each element
RECORD = 3  # a function of the whole position, for which values are drawn
EMBED = 4  # one that does not read those values


class Callee(NamedTuple):
    address: int
    context: int


class Window(NamedTuple):
    """The sum over one range of values."""

    table: Callee
    gradient: Callee
    argument: Floats  # of the gradient: the position, and then the beliefs' weights
    plan: Elimination
    beliefs: Beliefs


class SummedModel(NamedTuple):
    task: int
    windows: Annotated[Any, packed_as(Ints), addresses_of]
    inner: Callee  # the function of the whole position
    kept: Ints  # the places in the whole position of the state's coordinates
    summed: Ints  # and those of the elements; any further elements are auxiliary
    lower: Floats  # of the elements
    width: int  # of a row of marginals
    uniforms: Floats
    values: Floats
    whole: Floats
    last: Floats  # the position of the sum that the windows hold
    outcome: Floats  # and its window's number, its value, and whether nothing was cut off


class _Clock(NamedTuple):
    seed: np.int64
    stream: np.int64
    time: np.int64
    update: np.int64


@compiled
def _call(callee: Callee, argument: int, out: int) -> None:
    call(callee.address, (argument, out, callee.context))


@compiled
def _sum(model: SummedModel, position: Floats) -> None:
    for number in range(len(model.windows)):
        window = unpack(model.windows[number], Window)
        _call(window.table, address_of(position), address_of(window.beliefs.logs))
        lp, is_windowed = log_total(window.plan, window.beliefs), len(window.plan.windowed) > 0
        if is_windowed or model.task == DENSITY or model.task == MARGINALS:
            weigh(window.plan, window.beliefs)
        is_done = not is_windowed or (lp > -math.inf and is_whole(window.plan, window.beliefs))
        model.outcome[0], model.outcome[1], model.outcome[2] = number, lp, is_done
        if is_done:
            break
    copy(model.last, position)


@compiled
def _draw(model: SummedModel, window: Window, chain_address: int) -> float:
    clock = _Clock(np.int64(0), np.int64(0), np.int64(0), np.int64(0))
    if chain_address:
        status = unpack(chain_address, Chain).status
        clock = _Clock(status.seed, status.stream, status.time, status.update)
    fill_uniform(clock, np.int64(1), model.uniforms)
    log_chance = draw(window.plan, window.beliefs, model.uniforms, model.values)
    for i in range(len(model.summed)):
        model.whole[model.summed[i]] = model.lower[i] + model.values[i]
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
    position = as_vector(argument, len(model.kept))
    for i in range(len(model.kept) if model.task != DENSITY else 0):
        model.whole[model.kept[i]] = position[i]
    if model.task == EMBED:
        _call(model.inner, address_of(model.whole), out)
        return
    sums = model
    if model.task == RECORD and chain_address:  # whose density has most often just been there
        sums = unpack(unpack(chain_address, Chain).functions[DENSITY].context, SummedModel)
    if model.task == DENSITY or sums.outcome[0] < 0 or not identical(sums.last, position):
        _sum(sums, position)
    window = unpack(sums.windows[int(sums.outcome[0])], Window)
    lp, is_done = sums.outcome[1], sums.outcome[2] > 0
    if model.task == DENSITY:
        if window.gradient.address:
            copy(window.argument[: len(position)], position)
            _call(window.gradient, address_of(window.argument), out)
        as_vector(out, len(position) + 1)[len(position)] = lp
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
