"""Variable elimination: sum discrete elements out of a table of log factors, or draw them.

Eliminating an element adds up the factors that hold it over its *clique*, sums over its values, and
leaves a *message* on its neighbours. Along a chain that is the forward algorithm. The reverse pass
gives each table entry's posterior probability, which is the derivative of the log total. Drawing
the elements in the reverse order, each given its neighbours, is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.loops import elementary
from pymc_circular.loops.array import where
from pymc_circular.native import (
    LANES,
    Floats,
    IntMatrix,
    Ints,
    as_matrix,
    compiled,
    lanewise,
    read_lanes,
    write_lanes,
)

_NEGLIGIBLE = 1e-14  # of a total: less than the rounding of its logarithm
_FAINT = -100.0  # nats below the largest of a sum: dropped, since underflow is slow
_SMALL = 1e-100  # a product of probabilities is moved to a sum of logs long before it underflows


class Elimination(NamedTuple):
    """Alike cliques that need none of each other's messages are laid side by side, in a batch.

    A batch is a matrix with a row for each value of the eliminated elements, and a column for each
    message entry. Log factors are numbered through the table, and then through the messages.
    """

    batches: IntMatrix  # rows, columns, factors; the first source, clique entry and message entry
    # For each batch and factor: the log factor that is added at each entry, and then a flag.
    sources: Ints
    roots: Ints  # the log factors that are left at the end
    # In the order of drawing: the element, its batch, its first column, and the columns' spacing.
    elements: IntMatrix
    neighbour_starts: Ints
    neighbours: IntMatrix  # an element that was drawn earlier, and the columns that its value moves
    windowed: Ints  # the rows of `elements` whose values go on beyond those that are listed
    factor_count: int
    entry_count: int


class Beliefs(NamedTuple):
    """The workspace. Each array has `LANES` entries to spare."""

    logs: Floats  # the log factors
    weights: Floats  # their posterior probabilities
    inverses: Floats  # for a message entry, one over the total of its column
    cliques: Floats  # each column over its largest entry


@lanewise
def _exp(x):  # type: ignore[no-untyped-def]
    return (where(x < _FAINT, 0.0, elementary.exp(where(x < _FAINT, 0.0, x))),)


@lanewise
def _log(x):  # type: ignore[no-untyped-def]
    return (elementary.log(x),)


@compiled
def _is_run(sources: Ints, count: int) -> bool:
    """Whether they are consecutive, as for independent elements; such loops are far quicker."""
    return sources[count] > 0


@compiled
def _gather(out: Floats, logs: Floats, sources: Ints, factors: int) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for factor in range(factors):
        own = sources[factor * (len(out) + 1) :]
        if _is_run(own, len(out)):
            run = logs[own[0] :]
            for i in range(len(out)):
                out[i] += run[i]
        else:
            for i in range(len(out)):
                out[i] += logs[np.uint64(own[i])]


@compiled
def _eliminate(plan: Elimination, beliefs: Beliefs, batch: Ints) -> None:
    rows, columns, factors, source, entry, message = batch
    cliques = beliefs.cliques[entry : entry + rows * columns]
    tops, totals = beliefs.logs[message:], beliefs.inverses[message:]
    _gather(cliques, beliefs.logs, plan.sources[source:], factors)
    for j in range(columns):
        tops[j], totals[j] = -1e300, 0.0  # finite, so that an impossible column is not NaN
    for k in range(rows):
        row = cliques[k * columns :]
        for j in range(columns):
            row[j] = row[j] if row[j] < math.inf else -math.inf  # NaN too is impossible
            tops[j] = row[j] if row[j] > tops[j] else tops[j]
    for k in range(rows):
        row = cliques[k * columns :]
        for j in range(columns):
            row[j] -= tops[j]
    # What is written past the end belongs to later batches.
    line = as_matrix(cliques, 1, len(cliques))
    for i in range(0, len(cliques), LANES):
        write_lanes(line, 0, i, _exp(read_lanes(line, 0, i, 1)))
    for k in range(rows):
        row = cliques[k * columns :]
        for j in range(columns):
            totals[j] += row[j]
    line, logs = as_matrix(totals, 1, columns), beliefs.weights[message:]
    for j in range(0, columns, LANES):
        write_lanes(as_matrix(logs, 1, columns), 0, j, _log(read_lanes(line, 0, j, 1)))
    for j in range(columns):
        tops[j] += logs[j]
        totals[j] = 1 / totals[j] if totals[j] > 0 else 0.0


@compiled
def log_total(plan: Elimination, beliefs: Beliefs) -> float:
    """The forward pass, once the table is at the start of `logs`."""
    for number in range(len(plan.batches)):
        _eliminate(plan, beliefs, plan.batches[number])
    total = 0.0
    for root in plan.roots:
        total += beliefs.logs[root]
    return total


@compiled
def weigh(plan: Elimination, beliefs: Beliefs) -> None:
    """The reverse pass."""
    weights = beliefs.weights
    for i in range(len(weights)):
        weights[i] = 0.0
    for root in plan.roots:
        weights[root] = 1.0
    for number in range(len(plan.batches) - 1, -1, -1):
        rows, columns, factors, source, entry, message = plan.batches[number]
        scales, inverses = weights[message:], beliefs.inverses[message:]
        for j in range(columns):
            scales[j] *= inverses[j]  # from here on, what turns a clique's entry into a probability
        for factor in range(factors):
            own = plan.sources[source + factor * (rows * columns + 1) :]
            is_run = _is_run(own, rows * columns)
            for k in range(rows):
                row, places = beliefs.cliques[entry + k * columns :], own[k * columns :]
                if is_run:
                    run = weights[places[0] :]
                    for j in range(columns):
                        run[j] += row[j] * scales[j]
                else:
                    for j in range(columns):
                        weights[np.uint64(places[j])] += row[j] * scales[j]


@compiled
def marginal(plan: Elimination, beliefs: Beliefs, place: int, value: int) -> float:
    """After `weigh`: the probability of a value of the element in that row of `elements`."""
    _, number, first, spacing = plan.elements[place]
    _, columns, _, _, entry, message = plan.batches[number]
    total = 0.0
    for j in range(first, columns, spacing):
        total += beliefs.cliques[entry + value * columns + j] * beliefs.weights[message + j]
    return total


@compiled
def _last_possible(
    plan: Elimination, beliefs: Beliefs, number: int, column: int, stop: int
) -> tuple[int, float]:
    """The last row of a clique's column before `stop` that is possible, and its log weight."""
    rows, columns, factors, source, _, _ = plan.batches[number]
    for row in range(stop - 1, -1, -1):
        total = 0.0
        for factor in range(factors):
            at = source + factor * (rows * columns + 1) + row * columns + column
            total += beliefs.logs[plan.sources[at]]
        if math.isfinite(total):
            return row, total
    return -1, -math.inf


@compiled
def is_whole(plan: Elimination, beliefs: Beliefs) -> bool:
    """After `weigh`: whether every windowed sum has fallen so far that its remainder is rounding.

    A window covers its count's own range, so this asks only whether the data pull further. The
    remainder is bounded by a geometric series in the last values that are possible, since those
    between may not be. If none in the upper half is, the count has ended.
    """
    for place in plan.windowed:
        _, number, first, spacing = plan.elements[place]
        rows, columns = plan.batches[number, 0], plan.batches[number, 1]
        known_row, chance = -1, 0.0
        for column in range(first, columns, spacing):
            row, last = _last_possible(plan, beliefs, number, column, rows)
            if row < rows // 2:
                continue
            if row != known_row:
                known_row, chance = row, marginal(plan, beliefs, place, row)
            rise = last - _last_possible(plan, beliefs, number, column, row)[1]
            if not chance < _NEGLIGIBLE * -math.expm1(rise):
                return False
    return True


@compiled
def _quantile(shares: Floats, count: int, spacing: int, left: float) -> int:
    value = 0
    for k in range(count):
        share = shares[np.uint64(k * spacing)]
        if share > 0:  # so that rounding cannot end on an impossible value
            value = k
            left -= share
            if left <= 0:
                break
    return value


@compiled
def draw(plan: Elimination, beliefs: Beliefs, uniforms: Floats, values: Floats) -> float:
    """By the inverse CDF, with values counted from 0. Returns their log probability."""
    log_chance, chance = 0.0, 1.0
    for place in range(len(plan.elements)):
        element, number, column, _ = plan.elements[place]
        rows, columns, _, _, entry, message = plan.batches[number]
        for k in range(plan.neighbour_starts[place], plan.neighbour_starts[place + 1]):
            column += int(values[plan.neighbours[k, 0]]) * plan.neighbours[k, 1]
        own, inverse = beliefs.cliques[entry + column :], beliefs.inverses[message + column]
        value = _quantile(own, rows, columns, uniforms[element] / inverse)
        values[element] = value
        chance *= own[value * columns] * inverse
        if chance < _SMALL:
            log_chance, chance = log_chance + math.log(chance), 1.0
    return log_chance + math.log(chance)
