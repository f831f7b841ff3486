"""The table in which the user holds an outcome: its axes, their labels, and its missing cells."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_circular.native import Floats, Ints


class Axis(NamedTuple):
    name: Any  # None if it has none
    labels: pd.Index | None


class Table(NamedTuple):
    """The observations are numbered through the cells that were seen, row by row."""

    name: str
    axes: tuple[Axis, ...]
    is_seen: np.ndarray
    values: np.ndarray  # of each observation

    @property
    def shape(self) -> tuple[int, ...]:
        return self.is_seen.shape

    @property
    def size(self) -> int:
        return len(self.values)

    def spread(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """A value for each observation, laid out in the table."""
        cells = np.full(self.shape, fill, dtype=values.dtype)
        cells[self.is_seen] = values
        return cells

    def rows(self, values: Floats, tested: Ints) -> xr.DataArray:
        """Those that were tested, with the dimensions that PyMC would give them."""
        coords = {}
        for k, (name, labels) in enumerate(self.axes):
            coords[name or f"{self.name}_dim_{k}"] = (
                range(self.shape[k]) if labels is None else labels
            )
        cells = xr.DataArray(self.spread(values, np.nan), coords, list(coords))
        return cells[np.unique(self.is_seen.nonzero()[0][tested])]

    def pointwise(self, values: Floats, tested: Ints) -> xr.DataArray:
        """The same, but flat if there would be gaps, which ArviZ cannot take."""
        if self.is_seen.all():
            return self.rows(values, tested)
        return xr.DataArray(values[tested], {f"{self.name}_observed_dim_0": tested})


def axes_of(model: Any, name: str, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    axes = []
    for dim, length in zip(dims, shape, strict=False):
        labels = model.coords.get(dim)
        is_labelled = labels is not None and len(labels) == length
        axes.append(Axis(dim, pd.Index(labels, tupleize_cols=False) if is_labelled else None))
    return tuple(axes)


def by_group(totals: pd.Series) -> xr.DataArray:
    """Sorted, since ArviZ pairs units by position, and two models may order rows differently."""
    with suppress(TypeError):
        totals = totals.sort_index()
    return xr.DataArray(totals.to_numpy(float), {"group": totals.index.rename("group")})
