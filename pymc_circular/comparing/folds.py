"""The `folds` of `cross_validate`, in every form that users hold them, as checked index arrays."""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_circular.native import Ints

_FORMS = 'a number of folds, a label for each observation, (train, test) pairs of indices, or "loo"'


class Fold(NamedTuple):
    """Its indices are into the flattened observations."""

    label: Any
    train: Ints | None  # None for all the others
    test: Ints

    def weights(self, size: int) -> np.ndarray:
        weights = np.zeros(size)
        weights[slice(None) if self.train is None else self.train] = 1.0
        weights[self.test] = 0.0
        return weights


def is_loo(folds: Any) -> bool:
    if isinstance(folds, str) and folds.lower() != "loo":
        raise ValueError(f"`folds` must be {_FORMS}; got {folds!r}. Pass a column, not its name.")
    return isinstance(folds, str)


def read_folds(folds: Any, shape: tuple[int, ...], rng: np.random.Generator) -> list[Fold]:
    """`shape` is that of the observations."""
    if isinstance(folds, numbers.Integral) and not isinstance(folds, bool):
        return _random(int(folds), math.prod(shape), rng)
    if hasattr(folds, "get_n_splits"):  # one of scikit-learn's splitters
        folds = folds.split(np.zeros((shape[0], 1)))
    if not isinstance(folds, Iterable) or isinstance(folds, Mapping | Set | bytes):
        raise TypeError(f"`folds` must be {_FORMS}; got a {type(folds).__name__}.")
    if hasattr(folds, "__array__"):
        return _by_label(folds, shape)
    if not (items := list(folds)):
        raise ValueError("`folds` is empty. A splitter's `split` can be gone through only once.")
    is_split = _is_list(items[0]) and (
        (len(shape) == 1 and not isinstance(items[0], tuple)) or any(map(_is_list, items[0]))
    )
    return _by_index(items, shape) if is_split else _by_label(items, shape)


def _is_list(value: Any) -> bool:
    return (
        isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def _random(count: int, size: int, rng: np.random.Generator) -> list[Fold]:
    if not 2 <= count <= size:
        raise ValueError(f"`folds` must be from 2 to the {size} observations; got {count}.")
    parts = np.array_split(rng.permutation(size), count)
    return [Fold(number, None, np.sort(part)) for number, part in enumerate(parts)]


def _by_label(given: Any, shape: tuple[int, ...]) -> list[Fold]:
    if isinstance(given, list) and isinstance(given[0], tuple):  # as from zipping two columns
        labels = np.fromiter(given, dtype=object)
    else:  # as objects, since NumPy would turn a NaN among strings into text
        labels = np.asarray(given, dtype=object if isinstance(given, list) else None)
    if labels.squeeze().shape == shape[:1]:
        labels = labels.reshape(-1, *[1] * (len(shape) - 1))
    elif labels.shape != shape:
        raise ValueError(
            f"`folds` has labels of shape {labels.shape}, but the observations have shape {shape}. "
            "Give one label for each, in the model's order, without any rows that it dropped."
        )
    codes, names = pd.factorize(pd.Series(labels.ravel()))
    blank = [k for k, name in enumerate(names) if isinstance(name, str) and not name.strip()]
    is_missing = np.isin(codes, [-1, *blank]) | np.ravel(np.ma.getmask(given))
    if len(missing := np.flatnonzero(is_missing)):
        raise ValueError(
            f"`folds` lacks {len(missing)} of its labels, the first at position {missing[0]}. "
            "Give every observation a fold."
        )
    if len(names) < 2:
        raise ValueError("`folds` has only one label, which would leave nothing to fit.")
    codes = np.broadcast_to(codes.reshape(labels.shape), shape).ravel()
    return [Fold(name, None, np.flatnonzero(codes == k)) for k, name in enumerate(names)]


def _by_index(pairs: list[Any], shape: tuple[int, ...]) -> list[Fold]:
    """As in scikit-learn, the indices are of rows."""
    entries = np.arange(math.prod(shape)).reshape(shape[0], -1)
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
        found.append(Fold(number, entries[train].ravel(), entries[test].ravel()))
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
