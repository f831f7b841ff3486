"""PyMC's own graph for a model, evaluated in Python, for the compiled one to be compared with."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.gradient import grad
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_circular.compiler import internals
from pymc_circular.compiler.evaluation import Evaluation, Failure
from pymc_circular.compiler.interpreter import interpreting, quiet_rewrites
from pymc_circular.compiler.rewrites import with_wide_totals, without_dims
from pymc_circular.graph.density.agreement import Tolerance
from pymc_circular.graph.density.graph import Expression, ModelGraph, as_tensor
from pymc_circular.graph.density.layout import Variable
from pymc_circular.native import Floats


class Values(NamedTuple):
    terms: Floats  # the total of each; NaN if it failed
    magnitude: float  # of all their entries, by which the rounding of the total goes
    stored: list[Any]  # None for one that failed
    errors: dict[str, Exception]


class Reference:
    """Of the data as they are now. `stored` are expressions in the model's value variables."""

    def __init__(self, graph: ModelGraph, stored: Mapping[str, Expression]) -> None:
        self._layout, model = graph.layout, graph.model
        named = [*graph.written_terms, *stored.items()]
        self.names, self.term_count = [name for name, _ in named], len(graph.written_terms)
        outputs = without_dims([as_tensor(x) for _, x in named])
        self._values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self._outputs, self._check_bounds = with_wide_totals(outputs), model.check_bounds
        shared = [x for x in graph_inputs(self._outputs) if isinstance(x, SharedVariable)]
        self._data = {x: x.get_value(borrow=True) for x in shared}
        self._inputs = [*self._values, *shared]
        self.tolerance = Tolerance.of(self._outputs)
        self._overflowed: set[Any] = set()
        self._gradient: Evaluation | None = None
        self._plain = Evaluation(
            self._inputs, self._outputs, self._check_bounds, watch=self._overflowed.add
        )

    def overflowed(self) -> list[str]:
        """The names of what has added or multiplied beyond a boolean or small integer type."""
        spoilt = {node.outputs[0] for node in self._overflowed}
        pairs = zip(self.names, self._outputs, strict=True) if spoilt else ()
        return [name for name, x in pairs if not spoilt.isdisjoint(ancestors([x]))]

    def plain(self, position: Floats) -> Values:
        """With no rewrite at all, which is quick to set up, but may overflow or lose digits."""
        return self._gathered(self._run(self._plain, position))

    def stabilised(self, position: Floats) -> Values:
        """After the rewrites that PyMC would apply."""
        return self._gathered(self._run(self._stable, position))

    @quiet_rewrites()
    def gradient(self, position: Floats, variables: list[Variable]) -> Floats:
        """PyTensor's, for the same `variables` in every call; NaN where there is none."""
        if self._gradient is None:
            # A copy, since rewriting works in place, and the next reference reads the same terms.
            terms = clone_replace([x.sum() for x in self._outputs[: self.term_count]])
            wanted = [self._values[self._layout.variables.index(v)] for v in variables]
            lp = rewrite_pregrad(pt.add(np.float64(0), *terms))
            found = grad(lp, wanted, disconnected_inputs="ignore")
            self._gradient = self._rewritten([as_tensor(x) for x in found])
        gradient = np.full(self._layout.size, np.nan)
        for variable, x in zip(variables, self._run(self._gradient, position), strict=True):
            gradient[variable.span] = np.nan if isinstance(x, Failure) else np.ravel(x)
        return gradient

    @cached_property
    def _stable(self) -> Evaluation:
        return self._rewritten(self._outputs)

    @quiet_rewrites()
    def _rewritten(self, outputs: list[Expression]) -> Evaluation:
        rewrite: Callable[[FunctionGraph], None] = partial(
            internals.rewrite, check_bounds=self._check_bounds, extra=[], for_numba=False
        )
        graph = FunctionGraph(self._inputs, outputs, clone=True)
        rewrite(graph)
        return Evaluation(graph.inputs, graph.outputs, self._check_bounds, rewrite)

    def _run(self, evaluation: Evaluation, position: Floats) -> list[Any]:
        pairs = zip(self._layout.arrays(position), self._values, strict=True)
        with interpreting():
            return evaluation(*(x.astype(y.dtype) for x, y in pairs), *self._data.values())

    @np.errstate(all="ignore")
    def _gathered(self, found: list[Any]) -> Values:
        pairs = zip(self.names, found, strict=True)
        errors = {name: x.error for name, x in pairs if isinstance(x, Failure)}
        terms = [np.nan if isinstance(x, Failure) else x for x in found[: self.term_count]]
        totals = np.array([np.sum(x, dtype=float) for x in terms])
        magnitude = sum(np.abs(x).sum(dtype=float) for x in terms)
        stored = [None if isinstance(x, Failure) else x for x in found[self.term_count :]]
        return Values(totals, magnitude, stored, errors)
