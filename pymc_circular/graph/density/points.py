"""Positions from the user's values and from the prior."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.replace import graph_replace

from pymc_circular.compiler.interpreter import interpret, point_function
from pymc_circular.graph.density.graph import as_tensor
from pymc_circular.graph.density.layout import names_of
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.density.twins import twin_of
from pymc_circular.native import Floats
from pymc_circular.validation import suggestion

_SAMPLE_DIMS = ("chain", "draw", "sample")


def full_name(model: Any, key: Any) -> Any:
    """Of a variable or a name; inside a named model a short one will do, as in `model[name]`."""
    name = getattr(key, "name", key)
    if not (isinstance(key, str) and model.prefix):
        return name
    prefixed = model.name_for(key)
    is_known = prefixed in model.named_vars or any(x.name == prefixed for x in model.value_vars)
    return prefixed if is_known else name


def _is_strategy(value: Any) -> bool:
    """A word such as "prior", or an expression, which PyMC evaluates."""
    return isinstance(value, str) or hasattr(value, "owner")


class Points:
    def __init__(self, target: Target) -> None:
        self._target, self._model, self._layout = target, target.model, target.layout

    def _by_name(self, values: Any, source: str, lenient: bool = False) -> dict[str, Any]:
        """The entries for free variables, on either scale, under their full names."""
        if not isinstance(values, Mapping):
            raise TypeError(f"{source} must map variable names to values; got {values!r}.")
        model, variables = self._model, self._layout.variables
        free = {name: v for v in variables for name in (v.name, v.value_name)}
        given = {full_name(model, key): self._plain(key, values[key]) for key in values}
        named = {name: value for name, value in given.items() if name in free}
        # A point from PyMC or ArviZ holds much else. That is a slip only if it lacks some.
        if not lenient or len({free[name] for name in named}) < len(variables):
            for name in given.keys() - {*free, *model.named_vars, *model.coords, *_SAMPLE_DIMS}:
                raise ValueError(
                    f"{source} names {name!r}, which is not a free variable of the model."
                    + suggestion(str(name), free)
                )
        if given and not named:
            raise ValueError(f"{source} gives {list(given)}, of which none is a free variable.")
        for name, value in named.items():
            if free[name].discrete and not _is_strategy(value) and np.any(np.asarray(value) % 1):
                raise ValueError(f"{source} gives the discrete {name!r} a value that is not whole.")
        return named

    def _plain(self, key: Any, value: Any) -> Any:
        """A labelled array as a plain one in the model's order, if it is of a single draw."""
        if not isinstance(value, xr.DataArray):
            return value
        dims = self._model.named_vars_to_dims.get(full_name(self._model, key), ())
        value = value.squeeze([dim for dim in _SAMPLE_DIMS if value.sizes.get(dim) == 1])
        return (value.transpose(*dims) if set(dims) == set(value.dims) else value).values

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
        given, layout = self._by_name(initvals, "`initvals`", lenient=True), self._layout
        # Given on both scales, the unconstrained value is the one that rounding has not spoilt.
        exact = {
            v.value_name: given.pop(v.value_name)
            for v in layout.variables
            if v.value_name != v.name and not _is_strategy(given.get(v.value_name, ""))
        }
        overrides = {
            v.name: value if _is_strategy(value) else self._shaped(v.name, value, "`initvals`")
            for v in layout.variables
            if (value := given.get(v.name, given.get(v.value_name))) is not None
        } | self._constrained(exact)
        # PyMC cannot transform an array that is given for a variable of `pymc.dims`.
        if named := {name: overrides.pop(name) for name in self._with_named_dims(overrides)}:
            point = point_function(self._model, overrides=overrides, return_transformed=False)(0)
            arrays = self._unconstrain(*((point | named)[v.name] for v in layout.variables))
            point = {v.value_name: x for v, x in zip(layout.variables, arrays, strict=True)}
        else:
            point = point_function(self._model, overrides=overrides)(0)
        position = layout.flatten(point | exact)
        position[layout.discrete] = np.floor(position[layout.discrete])  # of a real default
        for v in layout.variables:  # a default that has no finite image is not the user's fault
            is_default = v.name not in overrides and v.name not in named
            if is_default and not np.isfinite(position[v.span]).all():
                position[v.span] = layout.initial[v.span]
        return self._checked(position, "`initvals`")

    def _constrained(self, unconstrained: dict[str, Any]) -> dict[str, np.ndarray]:
        """By variable, since PyMC cannot read the name of every transform."""
        if not unconstrained:
            return {}
        graph, variables = self._target.graph, self._layout.variables
        names = [v.name for v in variables if v.value_name in unconstrained]
        defaults = zip(variables, self._layout.arrays(self._layout.initial), strict=True)
        position = self._layout.flatten({v.value_name: x for v, x in defaults} | unconstrained)
        values = graph.evaluate(graph.of_model([self._model[name] for name in names]), position)
        return dict(zip(names, values, strict=True))

    def _with_named_dims(self, values: Mapping[str, Any]) -> list[str]:
        names = [rv.name for rv in self._model.free_RVs if hasattr(rv.type, "dims")]
        return [name for name in names if isinstance(values.get(name), np.ndarray)]

    def from_constrained(self, values: Any, source: str) -> Floats:
        names = [variable.name for variable in self._layout.variables]
        named = self._by_name(values, source)
        if missing := [v for v in self._layout.variables if v.name not in named]:
            raise ValueError(f"{source} gives no value for {names_of(missing)}.")
        arrays = self._unconstrain(*(self._shaped(n, named[n], source) for n in names))
        return self._checked(np.concatenate([np.ravel(a) for a in arrays], dtype=float), source)

    def _shaped(self, name: str, value: Any, source: str) -> np.ndarray:
        try:
            array = np.asarray(value, dtype=self._model[name].dtype)
            return np.array(np.broadcast_to(array, self.shapes[name]))
        except (TypeError, ValueError):
            raise ValueError(
                f"{source} must give {name!r} numbers of shape {self.shapes[name]}; got {value!r}."
            ) from None

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        point = point_function(self._model, return_transformed=False)(0)
        return {name: np.shape(value) for name, value in point.items()}

    def unconstrained(self, values: Sequence[Any]) -> list[Any]:
        """Expressions for the free variables on that scale, from some for their own values."""
        given, outputs = {}, []
        for rv, value in zip(self._model.free_RVs, values, strict=True):
            given[rv] = rv.type.filter_variable(value.astype(rv.dtype))
            transform = self._model.rvs_to_transforms[rv]
            outputs.append(
                transform.forward(given[rv], *rv.owner.inputs) if transform else given[rv]
            )
        return [as_tensor(output) + 0 for output in graph_replace(outputs, given, strict=False)]

    @cached_property
    def _unconstrain(self) -> Any:
        inputs = [rv.type() for rv in self._model.free_RVs]
        return interpret(inputs, self.unconstrained(inputs))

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
        flat = pm.Flat | pm.HalfFlat
        rvs = [x for x in self._model.free_RVs if not isinstance(twin_of(x).owner.op, flat)]
        if draw := self._can_draw(rvs):
            return draw, rvs
        rvs = [rv for rv in rvs if self._can_draw([rv])]
        return self._prior_function(rvs), rvs

    def without_prior(self) -> list[str]:
        """The names of the variables whose priors cannot be drawn from."""
        drawn = set(self._prior[1])
        return [rv.name for rv in self._model.free_RVs if rv not in drawn]

    def from_prior(self, rng: np.random.Generator) -> Floats:
        """A draw that may be unusable; variables `without_prior` keep their default values."""
        try:
            return self._prior[0](int(rng.integers(2**62)))
        except Exception:  # a very wide prior can hand a sampler parameters that it refuses
            return np.full(self._layout.size, np.nan)
