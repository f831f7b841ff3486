"""A model's expressions as functions of the flat state alone, safe to evaluate anywhere."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType

from pymc_circular.compiler.function import LOOPS
from pymc_circular.compiler.interpreter import fixed_values, interpret, quiet_rewrites
from pymc_circular.compiler.rewrites import with_wide_totals, without_dims
from pymc_circular.graph.density.branches import with_harmless_branches
from pymc_circular.graph.density.indexing import GuardedIndex, fixed_index_check, guard_indices
from pymc_circular.graph.density.layout import Layout, Variable, coordinates_of
from pymc_circular.graph.density.support import support_bounds
from pymc_circular.graph.structure.ops import Expression as Expression
from pymc_circular.native import Floats

LiveData = Mapping[SharedVariable, np.ndarray]


def penalty(condition: Expression) -> Expression:
    """A term of the log density that rules out whatever breaks `condition`."""
    return pt.switch(condition, np.float64(0), np.float64(-np.inf))


def is_random(expression: Expression) -> bool:
    return any(isinstance(leaf.type, RandomType) for leaf in graph_inputs([expression]))


def dependants(outputs: Sequence[Expression], inputs: Sequence[Expression]) -> set[Expression]:
    """`inputs`, and all that is computed from them on the way to `outputs`."""
    found = set(inputs)
    for node in toposort(outputs):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def as_tensor(expression: Expression) -> Expression:
    """Drop the named dimensions of `pymc.dims`."""
    return expression.values if hasattr(expression.type, "dims") else expression


class ModelGraph:
    """Data is read once, here, so a run sees the model as it stood when the run began.

    The exception is data in `live`, which the given arrays stand for; see `Target.read_data`.
    """

    def __init__(
        self, model: Any, layout: Layout, live: LiveData | None = None, backend: str = LOOPS
    ) -> None:
        self.model, self.layout = model, layout
        self.backend = backend  # for every `ModelFunction` of this graph
        self.live = dict(live or {})
        self._live = {
            data: data.type.filter_variable(pytensor.shared(array, borrow=True, shape=array.shape))
            for data, array in self.live.items()
        }
        self.inputs = [
            pt.tensor(f"state_{i}", shape=variable.shape, dtype="float64")
            for i, variable in enumerate(layout.variables)
        ]
        self._inputs = dict(zip(layout.variables, self.inputs, strict=True))
        self.lower, self.upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
        self._values: dict[Expression, Expression] = {}
        self._support_terms: dict[str, Expression] = {}
        self.of_unknown_support: list[Variable] = []
        for rv, variable in zip(model.free_RVs, layout.variables, strict=True):
            value = self.input(variable)
            if variable.discrete:
                value = self._confine(rv, variable, value)
            symbol = model.rvs_to_values[rv]
            self._values[symbol] = symbol.type.filter_variable(value.astype(variable.dtype))
        names = [x.name for x in model.free_RVs + model.observed_RVs + model.potentials]
        with quiet_rewrites():
            self.written_terms = list(zip(names, model.logp(sum=False), strict=True))  # PyMC's own
        # Named arrays whose entries add up to the log density, Jacobians included.
        self.terms, self.guarded_indices = self._terms()
        self.check_indices = fixed_index_check(self.terms, self.inputs)
        self.check_indices()

    def without(
        self, removed: Sequence[Variable], terms: list[tuple[str, Expression]]
    ) -> "ModelGraph":
        """A density of the other variables, with these terms in the same inputs."""
        graph, gone = copy.copy(self), coordinates_of(removed)
        graph.layout, graph.terms = self.layout.without(removed), terms
        graph.lower, graph.upper = np.delete(self.lower, gone), np.delete(self.upper, gone)
        graph.inputs = [
            pt.tensor(shape=(0,), dtype="float64") if variable in removed else self.input(variable)
            for variable in self.layout.variables
        ]
        graph._inputs = dict(zip(graph.layout.variables, graph.inputs, strict=True))
        return graph

    def input(self, variable: Variable) -> Expression:
        return self._inputs[variable]

    def variables_in(self, expressions: Sequence[Expression]) -> list[Variable]:
        leaves = set(graph_inputs(expressions))
        return [v for v, x in zip(self.layout.variables, self.inputs, strict=True) if x in leaves]

    def _confine(self, rv: Expression, variable: Variable, value: Expression) -> Expression:
        """Record fixed bounds, which the kernels respect; clamp to those that can move."""
        bounds = [pt.as_tensor(bound).astype("float64") for bound in support_bounds(rv)]
        bounds = self.substitute(self.model.replace_rvs_by_values(bounds))
        folded = fixed_values(bounds)
        inside = []
        for bound, fixed, known, within, clamp in (
            (bounds[0], folded[0], self.lower, pt.ge, pt.maximum),
            (bounds[1], folded[1], self.upper, pt.le, pt.minimum),
        ):
            if fixed is not None:
                known[variable.span] = np.broadcast_to(fixed, variable.shape).ravel()
            else:
                inside.append(within(self.input(variable), bound))
                value = clamp(value, bound)
        if inside:
            self._support_terms[variable.name] = penalty(pt.and_(inside[0], inside[-1]))
        elif np.isinf(self.lower[variable.span]).any():
            self.of_unknown_support.append(variable)
        dtype = np.dtype(variable.dtype)
        if dtype.kind == "f":  # PyMC's default for a truncated count can lie outside its range
            span = variable.span
            self.layout.initial[span] = self.layout.initial[span].clip(
                self.lower[span], self.upper[span]
            )
        elif dtype.itemsize < 8:
            limits = (0, 1) if variable.dtype == "bool" else _integer_limits(variable.dtype)
            for known in (self.lower, self.upper):
                known[variable.span] = known[variable.span].clip(*limits)
        return value

    def substitute(self, expressions: Sequence[Expression]) -> list[Expression]:
        """Put the state's inputs in place of value variables, and constants in place of data."""
        replacements = {}
        for leaf in graph_inputs(expressions):
            if leaf in self._values:
                replacements[leaf] = self._values[leaf]
            elif isinstance(leaf, SharedVariable) and not isinstance(leaf.type, RandomType):
                replacements[leaf] = self._live[leaf] if leaf in self._live else _frozen(leaf)
        unchanged = [replacements.get(e, e) for e in expressions]
        replaced = graph_replace(unchanged, replacements, strict=False)
        plain = with_wide_totals(without_dims([as_tensor(e) for e in replaced]))
        return with_harmless_branches(plain, as_switches=self.backend == LOOPS)

    def _guard_indices(
        self, outputs: list[Expression]
    ) -> tuple[list[Expression], list[GuardedIndex]]:
        ranges = {
            self.input(v): (self.lower[v.span].min(), self.upper[v.span].max())
            for v in self.layout.variables
            if v.size
        }
        return guard_indices(outputs, ranges)

    def _hide_impossible_values(self, terms: list[Expression]) -> list[Expression]:
        """Where only a variable's own term knows its support, show the others no value outside.

        They see its initial value instead, which cannot matter, as the density there is zero.
        """
        for variable in self.of_unknown_support:
            own, value = self.layout.variables.index(variable), self.input(variable)
            possible = terms[own] > -np.inf
            possible = possible if possible.ndim == value.ndim else possible.all()
            stand_in = self.layout.initial[variable.span].reshape(variable.shape)
            safe = value.type.filter_variable(pt.switch(possible, value, stand_in))
            terms[own + 1 :] = graph_replace(terms[own + 1 :], {value: safe}, strict=False)
        return terms

    def _terms(self) -> tuple[list[tuple[str, Expression]], list[GuardedIndex]]:
        names = [*(name for name, _ in self.written_terms), *self._support_terms]
        terms = self.substitute([term for _, term in self.written_terms])
        terms += self._support_terms.values()
        terms, indices = self._guard_indices(self._hide_impossible_values(terms))
        for name, term in zip(names, terms, strict=True):
            if is_random(term):
                raise ValueError(
                    f"The log density of {name!r} draws random numbers (a minibatch, a Simulator "
                    "or an unnamed `.dist()` used as a value), so coupled chains could never "
                    "meet. Use the full data, and make every random quantity a named variable."
                )
        guards = [("an array index", penalty(index.fits)) for index in indices]
        return [*zip(names, terms, strict=True), *guards], indices

    def of_model(self, expressions: Sequence[Expression]) -> list[Expression]:
        """Expressions in the model's random variables, as functions of the state."""
        return self.of_values(self.model.replace_rvs_by_values(list(expressions)))

    def of_model_anywhere(self, expressions: Sequence[Expression]) -> list[Expression]:
        """The same with no check of their indices, for where the density makes that check."""
        in_values = self.model.replace_rvs_by_values(list(expressions))
        return self._guard_indices(self.substitute(in_values))[0]

    def of_values(self, expressions: Sequence[Expression]) -> list[Expression]:
        """The same for expressions in its value variables."""
        outputs, indices = self._guard_indices(self.substitute(expressions))
        if indices:
            check = CheckAndRaise(IndexError, "A free variable indexes outside an array.")
            outputs[0] = check(outputs[0], *(pt.all(index.fits) for index in indices))
        return outputs

    def evaluate(self, expressions: Sequence[Expression], position: Floats) -> list[np.ndarray]:
        return interpret(self.inputs, expressions)(*self.layout.arrays(position))

    def impossible_terms(self, position: Floats) -> list[str]:
        """The names of the terms that are not finite at a position, for error messages."""
        names = []
        for name, term in self.terms:
            try:
                finite = bool(np.isfinite(self.evaluate([term], position)[0]).all())
            except (ValueError, ArithmeticError):  # a failed check, or failed linear algebra
                finite = False
            if not finite and name not in names:
                names.append(name)
        return names

    def depends_on(self, expression: Expression, variable: Variable) -> bool:
        return self.input(variable) in set(ancestors([expression]))


def _integer_limits(dtype: str) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _frozen(shared: SharedVariable) -> Constant:
    value = shared.get_value()
    if isinstance(shared.type, pt.TensorType) and type(shared.type) is pt.TensorType:
        constant = pt.constant(value, dtype=shared.dtype)
        constant.tag.is_data = True  # see `with_stable_data`
        return shared.type.filter_variable(constant)
    return shared.type.constant_type(shared.type, value)
