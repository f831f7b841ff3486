"""What is stored of each draw: variables on the constrained scale, and Deterministics."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.compiler.failures import is_numerical
from pymc_circular.compiler.function import ModelFunction
from pymc_circular.compiler.interpreter import fixed_values, interpret
from pymc_circular.graph.density.graph import ModelGraph, is_random
from pymc_circular.graph.density.indexing import fixed_index_check
from pymc_circular.native import Floats, Ints, Matrix

_ATTEMPTS, _WIDEST_JITTER = 50, 3.0  # a default point, all zeros, is often a singular one


class Stored(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    span: slice


class Recorder:
    """A draw is one row of 8-byte entries: float64, or int64 for integers and booleans."""

    def __init__(
        self,
        graph: ModelGraph,
        position: Floats,
        var_names: Sequence[str] | None,
        include_transformed: bool = False,
    ) -> None:
        model = graph.model
        # The order in which `pm.sample` lists them.
        plain = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is None]
        transformed = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None]
        if var_names is not None:
            chosen = [x for x in model.unobserved_RVs if x.name in var_names]
        else:
            first = model.value_vars if include_transformed else plain
            chosen = [*first, *transformed, *model.deterministics]
        written = model.replace_rvs_by_values(chosen)
        self.written = {x.name: value for x, value in zip(chosen, written, strict=True)}
        outputs = graph.of_values(written)
        for variable, output in zip(chosen, outputs, strict=True):
            if is_random(output) or np.dtype(output.dtype).kind == "c":
                raise ValueError(
                    f"The Deterministic {variable.name!r} is complex or draws random numbers, so "
                    "it cannot be stored. Leave it out of `var_names`, and compute it afterwards "
                    "with `pm.sample_posterior_predictive`."
                )
        self._graph, self._outputs, self._names = graph, outputs, [x.name for x in chosen]
        self.check_indices = fixed_index_check(list(self.expressions.items()), graph.inputs)
        self.check_indices()
        self.position = position  # at which every output could be computed, if any had to be
        shapes = self._shapes()

        self.variables: list[Stored] = []
        self.size = 0
        for variable, output, shape in zip(chosen, outputs, shapes, strict=True):
            span = slice(self.size, self.size + math.prod(shape))
            self.variables.append(Stored(variable.name, shape, np.dtype(output.dtype), span))
            self.size = span.stop

    @property
    def expressions(self) -> dict[str, Any]:
        return dict(zip(self._names, self._outputs, strict=True))

    def _shapes(self) -> list[tuple[int, ...]]:
        """From the types, or else from the graph, or else from a value."""
        graph, outputs = self._graph, self._outputs
        shapes = [output.type.shape for output in outputs]
        vague = [i for i, shape in enumerate(shapes) if None in shape]
        for i, shape in zip(vague, fixed_values([outputs[i].shape for i in vague]), strict=True):
            shapes[i] = shapes[i] if shape is None else tuple(shape.tolist())
        if not (vague := [i for i, shape in enumerate(shapes) if None in shape]):
            return shapes
        evaluate = interpret(graph.inputs, [outputs[i] for i in vague])
        given, rng = self.position, np.random.default_rng(0)
        for attempt in range(_ATTEMPTS):
            jitter = rng.normal(0, attempt / _ATTEMPTS * _WIDEST_JITTER, len(given))
            jitter[graph.layout.discrete] = np.rint(jitter[graph.layout.discrete])
            self.position = (given + jitter).clip(graph.lower, graph.upper)
            try:
                values = dict(
                    zip(vague, evaluate(*graph.layout.arrays(self.position)), strict=True)
                )
            except Exception as error:
                if not is_numerical(error, in_python=True):
                    raise
            else:
                return [np.shape(values[i]) if i in values else s for i, s in enumerate(shapes)]
        raise self.undefined_at(given)

    def undefined_at(self, position: Floats) -> ValueError:
        """The error that names the Deterministics which cannot be computed there."""
        failed = []
        for name, output in zip(self._names, self._outputs, strict=True):
            try:
                self._graph.evaluate([output], position)
            except Exception:
                failed.append(name)
        names = failed or [
            x.name for x in self._graph.model.deterministics if x.name in self._names
        ]
        return ValueError(
            f"At some states a numerical error stops {', '.join(map(repr, names))}. "
            "Leave it out of `var_names`, or make it return NaN there."
        )

    def function(self) -> ModelFunction:
        spans, graph = [variable.span for variable in self.variables], self._graph
        check_bounds = graph.model.check_bounds
        return ModelFunction(
            graph.inputs, self._outputs, spans, check_bounds, is_draw=True, backend=graph.backend
        )

    def unpack(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Split rows into variables; float64 ones are views, so memory is not doubled."""
        values = {}
        for name, shape, dtype, span in self.variables:
            entries = draws[..., span] if dtype.kind == "f" else draws.view(np.int64)[..., span]
            values[name] = entries.astype(dtype, copy=False).reshape(draws.shape[:-1] + shape)
        return values

    def spread_entries(self, count: int) -> list[tuple[Stored, int]]:
        """Up to `count` (variable, flat index) pairs, taken from the variables in rotation."""
        pairs = [
            (variable, index)
            for index in range(count)
            for variable in self.variables
            if index < math.prod(variable.shape)
        ]
        return sorted(pairs[:count], key=lambda pair: pair[0].span.start)


def entry_positions(entries: Sequence[tuple[Stored, int]]) -> Ints:
    return np.array([variable.span.start + index for variable, index in entries], dtype=np.int64)


def entry_values(entries: Sequence[tuple[Stored, int]], raw: Matrix) -> Matrix:
    is_float = [variable.dtype.kind == "f" for variable, _ in entries]
    return np.where(is_float, raw, np.ascontiguousarray(raw).view(np.int64))
