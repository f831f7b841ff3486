"""Positions from the user's values and from the prior."""

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace

from pymc_circular.density.graph import as_tensor
from pymc_circular.density.interpreter import interpret, point_function
from pymc_circular.density.layout import names_of
from pymc_circular.density.target import Target
from pymc_circular.native import Floats
from pymc_circular.validation import suggestion


class Points:
    def __init__(self, target: Target) -> None:
        self._target, self._model, self._layout = target, target.model, target.layout

    def _by_name(self, values: Any, source: str, known: list[str]) -> dict[str, Any]:
        if not isinstance(values, Mapping):
            raise TypeError(f"{source} must map variable names to values; got {values!r}.")
        named: dict[Any, Any] = {getattr(key, "name", key): value for key, value in values.items()}
        for name, value in named.items():
            if name not in known:
                raise ValueError(
                    f"{source} names {name!r}, which is not a free variable of the model."
                    + suggestion(str(name), known)
                )
            if isinstance(value, str) or hasattr(value, "owner"):
                continue
            discrete = any(v.name == name and v.discrete for v in self._layout.variables)
            if discrete and np.any(np.asarray(value) % 1 != 0):
                raise ValueError(f"{source} gives the discrete {name!r} a value that is not whole.")
        return named

    def _checked(self, position: Floats, source: str) -> Floats:
        graph = self._target.graph
        bad = ~np.isfinite(position) | (position < graph.lower) | (position > graph.upper)
        if bad.any():
            names = names_of(self._layout.owners(np.flatnonzero(bad)))
            raise ValueError(
                f"{source} puts {names} outside its support, or on the edge of it. "
                "Give values on the constrained scale, strictly inside any bounds."
            )
        return position

    def from_initvals(self, initvals: Any) -> Floats:
        """As `pm.sample` reads them: variables that are left out get their default values."""
        known = [name for v in self._layout.variables for name in (v.name, v.value_name)]
        overrides = self._by_name(initvals, "`initvals`", known)
        for name, value in overrides.items():
            if name in self._shapes and not isinstance(value, str) and not hasattr(value, "owner"):
                overrides[name] = self._shaped(name, value, "`initvals`")
        # PyMC cannot transform an array that is given for a variable of `pymc.dims`.
        if named := {name: overrides.pop(name) for name in self._with_named_dims(overrides)}:
            point = point_function(self._model, overrides=overrides, return_transformed=False)(0)
            return self.from_constrained(point | named, "`initvals`")
        point = point_function(self._model, overrides=overrides)(0)
        return self._checked(self._layout.flatten(point), "`initvals`")

    def _with_named_dims(self, values: Mapping[str, Any]) -> list[str]:
        names = [rv.name for rv in self._model.free_RVs if hasattr(rv.type, "dims")]
        return [name for name in names if isinstance(values.get(name), np.ndarray)]

    def from_constrained(self, values: Any, source: str) -> Floats:
        names = [variable.name for variable in self._layout.variables]
        named = self._by_name(values, source, [x.name for x in self._model.unobserved_RVs])
        if missing := [v for v in self._layout.variables if v.name not in named]:
            raise ValueError(f"{source} gives no value for {names_of(missing)}.")
        arrays = self._unconstrain(*(self._shaped(n, named[n], source) for n in names))
        return self._checked(np.concatenate([np.ravel(a) for a in arrays], dtype=float), source)

    def _shaped(self, name: str, value: Any, source: str) -> np.ndarray:
        try:
            array = np.asarray(value, dtype=self._model[name].dtype)
            return np.array(np.broadcast_to(array, self._shapes[name]))
        except (TypeError, ValueError):
            raise ValueError(
                f"{source} must give {name!r} numbers of shape {self._shapes[name]}; got {value!r}."
            ) from None

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        point = point_function(self._model, return_transformed=False)(0)
        return {name: np.shape(value) for name, value in point.items()}

    @cached_property
    def _unconstrain(self) -> Any:
        given = {rv: rv.type() for rv in self._model.free_RVs}
        outputs = []
        for rv, value in given.items():
            transform = self._model.rvs_to_transforms[rv]
            outputs.append(transform.forward(value, *rv.owner.inputs) if transform else value)
        outputs = graph_replace(outputs, given, strict=False)
        return interpret(list(given.values()), [as_tensor(output) + 0 for output in outputs])

    def _prior_function(self, rvs: Iterable[Any]) -> Any:
        function = point_function(self._model, overrides=dict.fromkeys(rvs, "prior"))

        def draw(seed: int) -> Floats:
            with warnings.catch_warnings(action="ignore"):
                return self._layout.flatten(function(seed))

        return draw

    def _can_draw(self, rvs: list[Any]) -> Any:
        try:
            draw = self._prior_function(rvs)
            draw(0)
        except NotImplementedError:
            return None
        except Exception:  # bad luck with this one draw, such as an overflow
            pass
        return draw

    @cached_property
    def _prior(self) -> tuple[Any, list[Any]]:
        rvs = [x for x in self._model.free_RVs if not isinstance(x.owner.op, pm.Flat | pm.HalfFlat)]
        if draw := self._can_draw(rvs):
            return draw, rvs
        rvs = [rv for rv in rvs if self._can_draw([rv])]
        return self._prior_function(rvs), rvs

    def without_prior(self) -> list[str]:
        """The names of the variables whose priors cannot be drawn from."""
        return [rv.name for rv in self._model.free_RVs if rv not in self._prior[1]]

    def from_prior(self, rng: np.random.Generator) -> Floats:
        """A draw that may be unusable; variables `without_prior` keep their default values."""
        try:
            return self._prior[0](int(rng.integers(2**62)))
        except Exception:  # a very wide prior can hand a sampler parameters that it refuses
            return np.full(self._layout.size, np.nan)
