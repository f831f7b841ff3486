"""Choose the order of elimination, and lay its cliques out for `kernels/elimination.py`."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.kernels.elimination import Elimination
from pymc_circular.graph.summing.factors import NONE, TooLargeError
from pymc_circular.native import IntMatrix, Ints

_HOPELESS = 64  # neighbours, beyond which counting a clique's entries would only waste time


class Addresses(NamedTuple):
    """Where some factors are in the table: at `firsts`, plus `strides` for each element's value."""

    scopes: IntMatrix
    strides: IntMatrix
    firsts: Ints


class _Clique(NamedTuple):
    element: int
    neighbours: list[int]
    factors: list[int]  # its message is one more factor, numbered by the clique's place in order
    level: int  # one more than that of any clique whose message it needs


def _cliques(scopes: list[list[int]], sizes: list[int], most_entries: float) -> list[_Clique]:
    """Greedily, the element whose message would be smallest. Messages are added to `scopes`."""
    holders: dict[int, set[int]] = defaultdict(set)
    neighbours: dict[int, set[int]] = defaultdict(set)
    for number, scope in enumerate(scopes):
        for element in scope:
            holders[element].add(number)
            neighbours[element].update(scope)

    def entries(element: int) -> int:
        return math.prod(sizes[k] for k in itertools.islice(neighbours[element], _HOPELESS))

    heap = [(entries(e) // sizes[e], e) for e in neighbours]
    heapq.heapify(heap)
    cliques, levels = [], [0] * len(scopes)
    while heap:
        cost, element = heapq.heappop(heap)
        if element not in holders or cost * sizes[element] != entries(element):
            continue
        if (most_entries := most_entries - entries(element)) < 0:
            raise TooLargeError
        if len(neighbours[element]) >= _HOPELESS:
            raise TooLargeError
        others, factors = sorted(neighbours[element] - {element}), holders.pop(element)
        for other in others:
            holders[other].difference_update(factors)
            holders[other].add(len(scopes))
            neighbours[other].update(others)
            neighbours[other].remove(element)
            heapq.heappush(heap, (entries(other) // sizes[other], other))
        scopes.append(others)
        levels.append(1 + max(levels[k] for k in factors))
        cliques.append(_Clique(element, others, sorted(factors), levels[-1]))
    return cliques


def _rows(matrix: IntMatrix, scopes: IntMatrix) -> list[list[int]]:
    counts = (scopes != NONE).sum(axis=1).tolist()
    return [row[:count] for row, count in zip(matrix.tolist(), counts, strict=True)]


def plan_elimination(
    table: Sequence[Addresses],
    table_size: int,
    sizes: Ints,
    is_windowed: np.ndarray,
    most_entries: float = math.inf,
) -> Elimination:
    """`sizes` are the numbers of values of the elements."""
    scopes = [row for x in table for row in _rows(x.scopes, x.scopes)]
    strides = [row for x in table for row in _rows(x.strides, x.scopes)]
    firsts, given, counts = (
        [k for x in table for k in x.firsts.tolist()],
        len(scopes),
        sizes.tolist(),
    )
    cliques, by_level = _cliques(scopes, counts, most_entries), defaultdict(list)
    strides, firsts = strides + [[]] * len(cliques), firsts + [0] * len(cliques)
    for number, clique in enumerate(cliques):
        by_level[clique.level].append((given + number, clique))

    batches, sources, elements = list[tuple[int, ...]](), list[np.ndarray](), []
    source, entry, message = 0, 0, table_size
    for level in sorted(by_level):
        alike = defaultdict(list)
        for number, clique in by_level[level]:
            axes = [clique.element, *clique.neighbours]
            steps = (dict(zip(scopes[k], strides[k], strict=True)) for k in clique.factors)
            pattern = tuple(tuple(each.get(e, 0) for e in axes) for each in steps)
            alike[tuple(counts[e] for e in axes), pattern].append((number, clique))
        for (shape, pattern), members in alike.items():
            offsets = np.array(pattern) @ np.indices(shape).reshape(len(shape), -1)
            starts = np.array([[firsts[k] for k in clique.factors] for _, clique in members])
            places = (offsets[:, :, None] + starts.T[:, None]).reshape(len(pattern), -1)
            sources.append(np.column_stack([places, (np.diff(places) == 1).all(axis=1)]).ravel())
            spacings = [len(members) * math.prod(shape[k:]) for k in range(1, len(shape) + 1)]
            for column, (number, clique) in enumerate(members):
                firsts[number], strides[number] = message + column, spacings[1:]
                elements.append((clique.element, len(batches), column, len(members), number))
            batches.append((shape[0], spacings[0], len(pattern), source, entry, message))
            source, entry = source + len(sources[-1]), entry + shape[0] * spacings[0]
            message += spacings[0]

    order = np.array(elements[::-1], dtype=np.int64)
    messages = order[:, -1].tolist()
    pairs = [pair for k in messages for pair in zip(scopes[k], strides[k], strict=True)]
    return Elimination(
        batches=np.array(batches, dtype=np.int64),
        sources=np.concatenate(sources),
        roots=np.array([k for k, scope in zip(firsts, scopes, strict=True) if not scope]),
        elements=order[:, :-1].copy(),
        neighbour_starts=np.cumsum([0, *(len(scopes[k]) for k in messages)]),
        neighbours=np.array(pairs, dtype=np.int64).reshape(-1, 2),
        windowed=np.flatnonzero(is_windowed[order[:, 0]]),
        factor_count=message,
        entry_count=entry,
    )
