"""What is stored of each draw: variables on the constrained scale, and Deterministics."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.density.function import ModelFunction
from pymc_circular.density.graph import ModelGraph, is_random
from pymc_circular.native import Floats, Ints, Matrix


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
        transformed = [rv for rv in model.free_RVs if rv not in plain]
        if var_names is not None:
            chosen = [x for x in model.unobserved_RVs if x.name in var_names]
        else:
            first = model.value_vars if include_transformed else plain
            chosen = [*first, *transformed, *model.deterministics]
        outputs = graph.of_model(chosen)
        for variable, output in zip(chosen, outputs, strict=True):
            if is_random(output) or np.dtype(output.dtype).kind == "c":
                raise ValueError(
                    f"The Deterministic {variable.name!r} is complex or draws random numbers, so "
                    "it cannot be stored. Leave it out of `var_names`, and compute it afterwards "
                    "with `pm.sample_posterior_predictive`."
                )
        shapes = [output.type.shape for output in outputs]
        vague = [i for i, shape in enumerate(shapes) if None in shape]
        values = graph.evaluate([outputs[i] for i in vague], position) if vague else []
        for i, value in zip(vague, values, strict=True):
            shapes[i] = np.shape(value)

        self.variables: list[Stored] = []
        self.size = 0
        for variable, output, shape in zip(chosen, outputs, shapes, strict=True):
            span = slice(self.size, self.size + math.prod(shape))
            self.variables.append(Stored(variable.name, shape, np.dtype(output.dtype), span))
            self.size = span.stop
        self._graph, self._outputs = graph, outputs

    def function(self) -> ModelFunction:
        spans, graph = [variable.span for variable in self.variables], self._graph
        check_bounds = graph.model.check_bounds
        return ModelFunction(graph.inputs, self._outputs, spans, check_bounds, exact_integers=True)

    def unpack(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Split rows into variables; float64 ones are views, so memory is not doubled."""
        values = {}
        for name, shape, dtype, span in self.variables:
            entries = draws[..., span] if dtype.kind == "f" else draws.view(np.int64)[..., span]
            values[name] = entries.astype(dtype, copy=False).reshape(*draws.shape[:-1], *shape)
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
