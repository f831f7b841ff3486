"""The `folds` of `cross_validate`, in every form that users hold them, as checked index arrays."""

import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_circular.analysis.comparing.labels import labels_for
from pymc_circular.analysis.comparing.observations import Table
from pymc_circular.native import Ints

_FORMS = 'a number of folds, a label for each observation, (train, test) pairs of indices, or "loo"'


class Fold(NamedTuple):
    """Its indices are into the flattened observations."""

    label: Any
    train: Ints | None  # None for all the others
    test: Ints
    is_group: bool = False  # whether it is one unit of the score

    def weights(self, size: int) -> np.ndarray:
        weights = np.zeros(size)
        weights[slice(None) if self.train is None else self.train] = 1.0
        weights[self.test] = 0.0
        return weights


def is_loo(folds: Any) -> bool:
    if isinstance(folds, str) and folds.lower() != "loo":
        raise ValueError(f"`folds` must be {_FORMS}; got {folds!r}. Pass a column, not its name.")
    return isinstance(folds, str)


def read_folds(folds: Any, table: Table, rng: np.random.Generator) -> list[Fold]:
    if isinstance(folds, numbers.Integral) and not isinstance(folds, bool):
        return _random(int(folds), table.size, rng)
    if hasattr(folds, "get_n_splits"):
        return _by_index(_split(folds, table), table)
    if not isinstance(folds, Iterable) or isinstance(folds, Mapping | Set | bytes):
        raise TypeError(f"`folds` must be {_FORMS}; got a {type(folds).__name__}.")
    if hasattr(folds, "__array__"):
        return _by_label(folds, table)
    if not (items := list(folds)):
        raise ValueError("`folds` is empty. A splitter's `split` can be gone through only once.")
    is_split = _is_list(items[0]) and (
        (len(table.shape) == 1 and not isinstance(items[0], tuple)) or any(map(_is_list, items[0]))
    )
    return _by_index(items, table) if is_split else _by_label(items, table)


def _split(splitter: Any, table: Table) -> list[Any]:
    """By one of scikit-learn's splitters, which may stratify by an outcome of one value a row."""
    rows, outcome = np.zeros((table.shape[0], 1)), []
    if len(table.shape) == table.values.ndim == 1:
        outcome = [table.spread(table.values.astype(float), table.values.min() - 1.0)]
    try:
        return list(splitter.split(rows, *outcome))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{type(splitter).__name__} cannot split the observations alone: {error} To hold out "
            "groups, pass each row's group as `folds`, which makes the group the unit of the "
            "errors too. To stratify by other labels, pass `list(splitter.split(X, labels))`."
        ) from error


def _is_list(value: Any) -> bool:
    return (
        isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def _random(count: int, size: int, rng: np.random.Generator) -> list[Fold]:
    if not 2 <= count <= size:
        raise ValueError(f"`folds` must be from 2 to the {size} observations; got {count}.")
    parts = np.array_split(rng.permutation(size), count)
    return [Fold(number, None, np.sort(part)) for number, part in enumerate(parts)]


def _by_label(given: Any, table: Table) -> list[Fold]:
    codes, names = pd.factorize(pd.Series(labels_for(given, table)))
    blank = [k for k, name in enumerate(names) if isinstance(name, str) and not name.strip()]
    if len(missing := np.flatnonzero(np.isin(codes, [-1, *blank]))):
        raise ValueError(
            f"`folds` lacks {len(missing)} of its labels, the first at position {missing[0]}. "
            "Give every observation a fold."
        )
    if len(names) < 2:
        raise ValueError("`folds` has only one label, which would leave nothing to fit.")
    return [Fold(name, None, np.flatnonzero(codes == k), True) for k, name in enumerate(names)]


def _by_index(pairs: list[Any], table: Table) -> list[Fold]:
    """As in scikit-learn, the indices are of rows, whether or not their cells are missing."""
    shape, rows = table.shape, table.is_seen.nonzero()[0]
    testers, found = np.full(shape[0], -1), []
    for number, pair in enumerate(pairs):
        if not _is_list(pair) or len(pair) != 2:
            raise ValueError(f"Fold {number} of `folds` is not a (train, test) pair.")
        train, test = (
            _indices(part, shape[0], f"The {name} set of fold {number}")
            for name, part in zip(("train", "test"), pair, strict=True)
        )
        if len(both := np.intersect1d(train, test)):
            raise ValueError(
                f"The train and test sets of fold {number} overlap at observation {both[0]}."
            )
        if len(again := test[testers[test] >= 0]):
            raise ValueError(
                f"The test sets of folds {testers[again[0]]} and {number} overlap: both have "
                f"observation {again[0]}. Each may be held out once, and no more."
            )
        testers[test] = number
        train, test = (np.flatnonzero(np.isin(rows, part)) for part in (train, test))
        if len(test):
            found.append(Fold(number, train, test))
    if not found:
        raise ValueError("Every observation in the test sets of `folds` is missing.")
    return found


def _indices(given: Any, size: int, subject: str) -> Ints:
    found = np.asarray(list(given) if isinstance(given, Set) else given)
    if found.dtype == bool and found.shape == (size,):
        found = np.flatnonzero(found)
    if not found.size:
        raise ValueError(f"{subject} is empty.")
    if found.ndim != 1 or found.dtype.kind not in "iu":
        raise ValueError(f"{subject} must be a list of integers, or a mask of length {size}.")
    if len(outside := found[(found < 0) | (found >= size)]):
        raise ValueError(
            f"{subject} has the index {outside[0]}, but the {size} observations count from 0. "
            "Give positions, not the labels of a DataFrame's index."
        )
    if len(distinct := np.unique(found)) < len(found):
        raise ValueError(f"{subject} has an index twice.")
    return distinct
