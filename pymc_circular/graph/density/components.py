"""Where a model's layout could hold K components, in case they prove to be exchangeable."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from pymc.logprob.transforms import LogOddsTransform, SimplexTransform

from pymc_circular.graph.density.layout import Variable, coordinates_of
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.density.twins import transform_of, twin_of
from pymc_circular.native import IntMatrix, Ints

_MOST_COMPONENTS = 32  # folding takes K cubed operations
_NO_INTS = np.empty(0, dtype=np.int64)


class Part(NamedTuple):
    """Something that each component would have one of, in the terms of a `Symmetry`."""

    table: IntMatrix
    labels: Ints = _NO_INTS
    is_axis: bool = False  # only then can it share entries with another part, and commute with it


def candidate_parts(target: Target) -> tuple[dict[int, list[Part]], IntMatrix]:
    """By the number of components; and the balances to which their tables may refer."""
    parts: dict[int, list[Part]] = defaultdict(list)
    families: dict[Any, list[np.ndarray]] = defaultdict(list)
    balances: list[tuple[int, int]] = []

    def balanced(runs: np.ndarray) -> np.ndarray:
        first = target.layout.size + len(balances)
        balances.extend((run[0], run[-1] + 1) for run in runs.reshape(-1, runs.shape[-1]))
        own = np.arange(first, target.layout.size + len(balances)).reshape(*runs.shape[:-1], 1)
        return np.concatenate([runs, own], axis=-1)

    for variable in target.continuous:
        rv, entries = (
            target.model[variable.name],
            coordinates_of([variable]).reshape(variable.shape),
        )
        transform = transform_of(target.model, rv)
        if isinstance(transform, SimplexTransform):
            entries = balanced(entries)
        elif isinstance(transform, LogOddsTransform) and variable.size == 1:  # one of two weights
            parts[2].append(Part(balanced(entries.reshape(1, 1))))
        for axis, count in enumerate(entries.shape):
            parts[count].append(
                Part(np.moveaxis(entries, axis, -1).reshape(-1, count), is_axis=True)
            )
        # Components may also be variables of their own, such as mu1 and mu2.
        for kinship in (re.sub(r"(_[^_]*|\d+)$", "", variable.name), type(twin_of(rv).owner.op)):
            families[kinship, entries.shape].append(entries.ravel())
    tables = {(table := np.column_stack(family)).tobytes(): table for family in families.values()}
    for table in tables.values():
        parts[table.shape[1]].append(Part(table))
    for variable in target.variables:
        if count := _label_count(target, variable):
            parts[count].append(Part(_NO_INTS.reshape(0, count), coordinates_of([variable])))
    kept = {count: found for count, found in parts.items() if 2 <= count <= _MOST_COMPONENTS}
    return kept, np.array(balances, dtype=np.int64).reshape(-1, 2)


def _label_count(target: Target, variable: Variable) -> int:
    lower, upper = target.graph.lower[variable.span], target.graph.upper[variable.span]
    is_label = variable.discrete and not lower.any() and (upper == upper[0]).all()
    return int(upper[0]) + 1 if is_label and upper[0] < _MOST_COMPONENTS else 0
