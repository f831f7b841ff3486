"""A model, compiled: its state's layout, its density, and the other functions that steps need."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph.null_type import NullType

from pymc_circular.density.blankets import Neighbourhood, find_neighbourhood
from pymc_circular.density.cost import is_cheap
from pymc_circular.density.function import ModelFunction
from pymc_circular.density.graph import Expression, ModelGraph
from pymc_circular.density.interpreter import point_function
from pymc_circular.density.layout import Layout, Variable, coordinates_of
from pymc_circular.engine.engine import Engine, Function


class Target:
    """Building one rewrites graphs; machine code is made when its engine is first linked."""

    def __init__(self, model: Any, with_gradient: bool = True) -> None:
        if not model.free_RVs:
            raise SamplingError(
                "The model has no free variables, so there is nothing to sample. "
                "Did every variable get `observed=`?"
            )
        self.model, self.with_gradient = model, with_gradient
        point = point_function(model)(0)
        self.layout = Layout(model, point)
        if self.layout.size == 0:
            raise SamplingError("Every free variable of the model is empty: nothing to sample.")
        self.graph = ModelGraph(model, self.layout)
        self.variables = [variable for variable in self.layout.variables if variable.size]
        self.continuous = [variable for variable in self.variables if not variable.discrete]

        lp = pt.add(np.float64(0), *(term.sum(dtype="float64") for _, term in self.graph.terms))
        gradients = {}
        if with_gradient and self.continuous:
            lp = rewrite_pregrad(lp)
            gradients = self._gradients(lp)
        self.is_cheap = is_cheap(lp)
        self.gradient_free = [v for v in self.continuous if with_gradient and v not in gradients]
        spans = [v.span for v in gradients] + [slice(self.layout.size, self.layout.size + 1)]
        outputs = [*gradients.values(), lp]
        density = ModelFunction(self.graph.inputs, outputs, spans, model.check_bounds)
        self.engine = Engine([density], self.layout.size, coordinates_of(self.gradient_free))
        self._neighbourhoods: dict[tuple[Variable, ...], Neighbourhood] = {}

    def _gradients(self, lp: Expression) -> dict[Variable, Expression]:
        def differentiate(variables: list[Variable]) -> dict[Variable, Expression]:
            inputs = [self.graph.input(variable) for variable in variables]
            try:
                found = grad(lp, inputs, disconnected_inputs="ignore", null_gradients="return")
            except (NotImplementedError, NullTypeGradError):
                return {}
            pairs = zip(variables, found, strict=True)
            return {v: gradient for v, gradient in pairs if not isinstance(gradient.type, NullType)}

        # One Op without a gradient spoils a joint attempt, even for variables it never sees.
        return differentiate(self.continuous) or differentiate(
            [variable for variable in self.continuous if differentiate([variable])]
        )

    def add_function(self, function: Function) -> int:
        self.engine.functions.append(function)
        return len(self.engine.functions) - 1

    def neighbourhood(self, variables: Sequence[Variable]) -> Neighbourhood:
        key = tuple(variables)
        if key not in self._neighbourhoods:
            number = len(self.engine.functions)
            function, self._neighbourhoods[key] = find_neighbourhood(self.graph, key, number)
            self.add_function(function)
        return self._neighbourhoods[key]

    def value_count(self, variable: Variable) -> float:
        """The most values that any element of a discrete variable can take; may be infinite."""
        return float((self.graph.upper - self.graph.lower)[variable.span].max() + 1)

    def in_bounds(self, position: np.ndarray) -> bool:
        position = position[: self.layout.size]
        inside = (self.graph.lower <= position) & (position <= self.graph.upper)
        return bool(inside.all() and np.isfinite(position).all())

    def density(self, position: np.ndarray) -> float:
        """Safe for any position: outside the bounds the model is not evaluated."""
        return self.engine.density(position) if self.in_bounds(position) else -np.inf
