"""Fold labels, matched to the observations by their own index or dims where they have any."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_circular.analysis.comparing.observations import Axis, Table

_BY_POSITION = "If they are in the model's order already, pass `.to_numpy()`."


def labels_for(given: Any, table: Table) -> np.ndarray:
    """One for each observation. A missing label is one of pandas' missing values."""
    labels, axes = _with_axes(given, table)
    if axes and labels.ndim <= len(table.shape):
        labels = _aligned(labels, axes, table)
    elif labels.squeeze().shape == table.shape[:1] and not (
        labels.ndim == len(table.shape) and _broadcasts(labels, table)
    ):
        labels = labels.reshape(-1, *[1] * (len(table.shape) - 1))
    if labels.ndim == len(table.shape) and _broadcasts(labels, table):
        return np.broadcast_to(labels, table.shape)[table.is_seen]
    if not table.is_seen.all() and labels.squeeze().shape == (table.size,):
        return labels.ravel()
    raise ValueError(
        f"`folds` has labels of shape {np.shape(given)}, but the observations have shape "
        f"{table.shape}. Give one label for each, in the model's order, without any rows that it "
        "dropped."
    )


def _broadcasts(labels: np.ndarray, table: Table) -> bool:
    return all(own in (1, length) for own, length in zip(labels.shape, table.shape, strict=True))


def _with_axes(given: Any, table: Table) -> tuple[np.ndarray, list[Axis]]:
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series) and len(table.shape) > 1 and given.index.nlevels > 1:
        is_long = set(given.index.names) <= {axis.name for axis in table.axes} - {None}
        given = given.astype(object).to_xarray() if is_long else given
    if isinstance(given, xr.DataArray):
        given = given.squeeze()
        return given.values, [Axis(dim, given.indexes.get(dim)) for dim in given.dims]
    if isinstance(given, pd.Series | pd.DataFrame):
        return given.to_numpy(), [Axis(index.name, index) for index in given.axes]
    if isinstance(given, list) and isinstance(given[0], tuple):  # as from zipping two columns
        return np.fromiter(given, dtype=object), []
    if np.ma.is_masked(given):
        return np.where(given.mask, np.nan, given.data.astype(object)), []
    # A list as objects, since NumPy would turn a NaN among strings into text.
    return np.asarray(given, dtype=object if isinstance(given, list) else None), []


def _aligned(labels: np.ndarray, axes: Sequence[Axis], table: Table) -> np.ndarray:
    """With the table's axes, each in its order, and of length one where the labels lack it."""
    places = [_place(axis, k, labels.shape[k], table) for k, axis in enumerate(axes)]
    if len(set(places)) < len(places):
        raise ValueError(
            f"Two axes of `folds` match the same axis of the observations. {_BY_POSITION}"
        )
    for k, (axis, place) in enumerate(zip(axes, places, strict=True)):
        if axis.labels is not None:
            labels = _reordered(labels, k, axis.labels.to_flat_index(), table, place)
    absent = tuple(k for k in range(len(table.shape)) if k not in places)
    return np.expand_dims(labels.transpose(np.argsort(places)), absent)


def _place(axis: Axis, position: int, length: int, table: Table) -> int:
    """The table's axis that has this name, or else these coordinates, or else this position."""
    names = [own.name for own in table.axes]
    if axis.name is not None and axis.name in names:
        return names.index(axis.name)
    matches = [k for k, own in enumerate(table.axes) if _contains(axis.labels, own.labels)]
    if matches := [k for k in matches if not _is_numbering(table.axes[k].labels)]:
        return position if position in matches else matches[0]
    is_named = axis.name not in (None, f"dim_{position}")
    if is_named and table.shape.count(length) > 1:
        raise ValueError(
            f"`folds` has labels along {axis.name!r}, which could be either axis of the "
            f"observations, whose dims are {tuple(names)}. {_BY_POSITION}"
        )
    return table.shape.index(length) if is_named and length in table.shape else position


def _contains(index: pd.Index | None, coordinates: pd.Index | None) -> bool:
    if index is None or coordinates is None:
        return False
    return bool(coordinates.isin(index.to_flat_index()).all())


def _is_numbering(coordinates: pd.Index | None) -> bool:
    """Such coordinates may be the data's own index, or only a count, as Bambi's are."""
    return coordinates is None or coordinates.equals(pd.RangeIndex(len(coordinates)))


def _reordered(
    labels: np.ndarray, axis: int, index: pd.Index, table: Table, place: int
) -> np.ndarray:
    coordinates, length = table.axes[place].labels, table.shape[place]
    if coordinates is None or _is_numbering(coordinates):
        if len(index) != length or not _contains(index, pd.RangeIndex(length)):
            return labels
        if pd.Index(labels.take(index.argsort(), axis).ravel()).equals(pd.Index(labels.ravel())):
            return labels
        raise ValueError(
            "The index of `folds` is out of order, and the model only numbers its observations, so "
            "it is unclear whether to match the labels by index or by position. To match them by "
            f"index, pass `.sort_index()`. {_BY_POSITION}"
        )
    if index.equals(coordinates):
        return labels
    if index.is_unique and _contains(index, coordinates):
        return labels.take(index.get_indexer(coordinates), axis)
    is_same_dim = index.name == table.axes[place].name
    if _is_numbering(index) or not (is_same_dim or coordinates.isin(index).any()):
        return labels
    raise ValueError(
        f"The index of `folds` does not match the coordinates of {table.axes[place].name!r} one to "
        f"one: it repeats or lacks some. {_BY_POSITION}"
    )
