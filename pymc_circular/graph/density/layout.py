"""Where each free variable lives in the flat state."""

import copy
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_circular.graph.density.counts import is_discrete
from pymc_circular.graph.density.support import is_angle
from pymc_circular.graph.density.twins import transform_of
from pymc_circular.native import Floats, Ints


@dataclass(frozen=True)
class Variable:
    name: str
    value_name: str  # on the unconstrained scale, such as sigma_log__
    shape: tuple[int, ...]  # on the unconstrained scale
    dtype: str
    offset: int
    discrete: bool  # which a count is even if PyMC gives it a real type

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)


def coordinates_of(variables: Iterable[Variable]) -> Ints:
    spans = [np.arange(v.offset, v.offset + v.size, dtype=np.int64) for v in variables]
    return np.concatenate([np.empty(0, dtype=np.int64), *spans])


def names_of(variables: Iterable[Variable]) -> str:
    return ", ".join(repr(variable.name) for variable in variables)


class Layout:
    """The position is one float64 vector; discrete values are held in it as whole numbers."""

    def __init__(self, model: Any, point: Mapping[str, np.ndarray]) -> None:
        self.variables: list[Variable] = []
        self.size = 0
        for rv in model.free_RVs:
            value = model.rvs_to_values[rv]
            shape = np.shape(point[value.name])
            self.variables.append(
                Variable(rv.name, value.name, shape, value.dtype, self.size, is_discrete(model, rv))
            )
            self.size += self.variables[-1].size
        self.discrete = coordinates_of(v for v in self.variables if v.discrete)
        transforms = (transform_of(model, rv) for rv in model.free_RVs)
        pairs = zip(self.variables, transforms, strict=True)
        self.angles = coordinates_of(v for v, transform in pairs if is_angle(transform))
        self.start_at(point)

    def start_at(self, point: Mapping[str, np.ndarray]) -> None:
        # A default on the edge of a constraint, such as ties under `ordered`, has no finite image.
        self.initial = np.nan_to_num(self.flatten(point), posinf=0.0, neginf=0.0)
        self.initial[self.discrete] = np.floor(self.initial[self.discrete])

    def without(self, removed: Collection[Variable]) -> "Layout":
        """They stay as empty variables, so that the list still follows the model's."""
        kept, left = np.delete(np.arange(self.size), coordinates_of(removed)), copy.copy(self)
        left.variables = [
            replace(
                v, offset=int(kept.searchsorted(v.offset)), shape=(0,) if v in removed else v.shape
            )
            for v in self.variables
        ]
        left.size, left.initial = len(kept), self.initial[kept]
        left.discrete = np.flatnonzero(np.isin(kept, self.discrete))
        left.angles = kept.searchsorted(self.angles)
        return left

    def flatten(self, point: Mapping[str, Any]) -> Floats:
        position = np.empty(self.size)
        for variable in self.variables:
            value = np.asarray(point[variable.value_name])
            try:
                is_whole = value.shape == variable.shape
                value = value if is_whole else np.broadcast_to(value, variable.shape)
                position[variable.span] = value.ravel()
            except ValueError:
                raise ValueError(
                    f"The value given for {variable.name!r} has shape {value.shape} on the "
                    f"unconstrained scale, where the model needs {variable.shape}."
                ) from None
        return position

    def arrays(self, position: Floats) -> list[Floats]:
        return [position[v.span].reshape(v.shape) for v in self.variables]

    def owners(self, coordinates: Ints) -> list[Variable]:
        """The variables to which any of these coordinates belong."""
        marked = np.zeros(self.size, dtype=bool)
        marked[coordinates] = True
        return [variable for variable in self.variables if marked[variable.span].any()]
