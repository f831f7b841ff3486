"""A model, compiled: its state's layout, its density, and the other functions that steps need."""

import copy
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph.null_type import NullType

from pymc_circular.chains.engine.chain import DENSITY, NORMAL, ROUNDED
from pymc_circular.chains.engine.engine import Engine, Function
from pymc_circular.compiler.function import LOOPS, NUMBA, ModelFunction
from pymc_circular.compiler.interpreter import point_function
from pymc_circular.compiler.rewrites import with_stable_data, with_symbolic_data
from pymc_circular.compiler.vectorise import vectorise
from pymc_circular.graph.density import screening
from pymc_circular.graph.density.agreement import Form, Tolerance, disagreement, evenly
from pymc_circular.graph.density.blankets import Neighbourhood, find_neighbourhood
from pymc_circular.graph.density.cost import evaluation_work, is_cheap, is_expensive
from pymc_circular.graph.density.counts import with_plain_counts
from pymc_circular.graph.density.graph import Expression, LiveData, ModelGraph
from pymc_circular.graph.density.kinks import rounded
from pymc_circular.graph.density.layout import Layout, Variable, coordinates_of
from pymc_circular.graph.density.mismatch import Mismatch, Source
from pymc_circular.graph.density.sufficient import totals_of, work_by_row
from pymc_circular.graph.rows.rewrite import with_fewer_rows
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.warning import warn

_VALUE_PRICE = 1 / 3  # reverse differentiation takes a second pass, of about twice the work
_MANY_ROWS_WORK = 1e4  # from which reading the rows of the data may repay itself
_COMPARED = 8  # positions, for a fast form


class _Density(NamedTuple):
    inputs: list[Expression]
    lp: Expression
    gradients: list[tuple[slice, Expression]]
    by_row: Expression | None = None  # `lp` before any rewrite over rows, if those were tried


def _cheapest(lp: Expression, inputs: list[Expression]) -> Expression:
    """Any model can be sampled row by row, so no fault in a rewrite need end the run."""
    try:
        fewer = with_fewer_rows(lp, inputs)
        return lp if fewer is None else rewrite_pregrad(fewer)
    except Exception as error:
        warn(
            f"The model's rows could not be pooled ({error!r}), so each is computed, which may be "
            "slow. If the model itself is not at fault, please report this."
        )
        return lp


def _gradients(lp: Expression, inputs: list[Expression]) -> list[Expression | None]:
    try:
        found = grad(lp, inputs, disconnected_inputs="ignore", null_gradients="return")
    except (NotImplementedError, NullTypeGradError):
        return [None] * len(inputs)
    return [None if isinstance(gradient.type, NullType) else gradient for gradient in found]


class Target:
    """Building one rewrites graphs; machine code is made when its engine is first linked."""

    kept: Ints | slice = slice(None)  # its coordinates, among those of the whole model

    def __init__(
        self,
        model: Any,
        with_gradient: bool = True,
        live: LiveData | None = None,
        moved: Collection[Any] | None = None,
        backend: str = LOOPS,
    ) -> None:
        """If other samplers share the model, `moved` are the value variables that ours update."""
        if not model.free_RVs:
            raise SamplingError(
                "The model has no free variables, so there is nothing to sample. "
                "Did every variable get `observed=`?"
            )
        if moved is None:  # other samplers would go on using PyMC's value variables
            model = with_plain_counts(model)
        self.model, self.with_gradient = model, with_gradient
        # Other samplers' variables are live data, which would void a rewrite at every step.
        self._may_read_rows = backend == LOOPS and (moved is None or not live)
        own = [rv for rv in model.free_RVs if moved is None or model.rvs_to_values[rv] in moved]
        screening.refuse_point_masses(model, own)
        self._default_point = point_function(model)
        layout = Layout(model, self._default_point(0))
        if layout.size == 0:
            raise SamplingError("Every free variable of the model is empty: nothing to sample.")
        graph = ModelGraph(model, layout, live, backend)
        screening.refuse_placeholders(graph, own)
        screening.refuse_unclear_support(graph, own)
        self._compile(graph)

    def rewritten(self, graph: ModelGraph, kept: Ints) -> "Target":
        """For a marginal of its density, in the `kept` coordinates."""
        target = copy.copy(self)
        target.kept = kept
        vars(target).pop("work_by_row", None)
        target._compile(graph)
        return target

    def _compile(self, graph: ModelGraph) -> None:
        self.graph, self.layout, backend = graph, graph.layout, graph.backend
        self.variables = [variable for variable in self.layout.variables if variable.size]
        self.continuous = [variable for variable in self.variables if not variable.discrete]

        terms = [term for _, term in self.graph.terms]
        is_plain = backend == NUMBA
        with_data = with_symbolic_data if is_plain else with_stable_data
        (lp,) = with_data([pt.add(np.float64(0), *totals_of(terms, self.graph))])
        wanted = self.continuous if self.with_gradient else []
        merged = None if is_plain else self._merged(lp, wanted)
        self._density = merged or self._by_variable(lp, wanted)
        inputs, lp, gradients, by_row = self._density
        self.is_cheap = is_cheap(lp, inputs)
        is_rewritten = by_row is not None and by_row is not lp
        self._rewritten_work = evaluation_work([lp], inputs) if is_rewritten else None
        covered = np.zeros(self.layout.size, dtype=bool)
        for span, _ in gradients:
            covered[span] = True
        self.gradient_free = [variable for variable in wanted if not covered[variable.offset]]
        spans, outputs = zip(*gradients, (slice(len(covered), len(covered) + 1), lp), strict=True)
        density = ModelFunction(
            inputs, outputs, spans, self.model.check_bounds, merge_alike=False, backend=backend
        )
        self.engine = Engine([density], self.layout.size, coordinates_of(self.gradient_free))
        self.neighbourhoods: dict[tuple[Variable, ...], Neighbourhood] = {}

    def _merged(self, lp: Expression, wanted: list[Variable]) -> _Density | None:
        """On the whole state at once, if many terms are alike and all have a gradient."""
        discrete = {self.graph.input(v) for v in self.layout.variables if v.discrete}
        merged = vectorise(self.graph.inputs, [lp], self.model.check_bounds, discrete)
        if merged is None:
            return None
        density = self._prepared(merged.outputs[0], [merged.whole], bool(wanted))
        if not wanted:
            return density
        (found,) = _gradients(density.lp, density.inputs)
        whole = slice(0, self.layout.size)
        return None if found is None else density._replace(gradients=[(whole, found)])

    def _prepared(self, lp: Expression, inputs: list[Expression], has_gradient: bool) -> _Density:
        """With no gradients yet."""
        if not (self._may_read_rows and evaluation_work([lp], inputs) > _MANY_ROWS_WORK):
            return _Density(inputs, rewrite_pregrad(lp) if has_gradient else lp, [])
        lp = rewrite_pregrad(lp)
        return _Density(inputs, _cheapest(lp, inputs), [], lp)

    def _by_variable(self, lp: Expression, wanted: list[Variable]) -> _Density:
        density = self._prepared(lp, self.graph.inputs, bool(wanted))
        if not wanted:
            return density

        def differentiate(variables: list[Variable]) -> list[tuple[slice, Expression]]:
            found = _gradients(density.lp, [self.graph.input(variable) for variable in variables])
            return [(v.span, g) for v, g in zip(variables, found, strict=True) if g is not None]

        # One Op without a gradient spoils a joint attempt, even for variables it never sees.
        gradients = differentiate(wanted) or differentiate(
            [v for v in wanted if differentiate([v])]
        )
        return density._replace(gradients=gradients)

    def add_forms(self, is_small: bool) -> None:
        """Other forms of the density, for automatic steps. Only the loops compile fast enough."""
        (inputs, lp, gradients, _), size = self._density, self.layout.size
        if self.gradient_free or not gradients or self.route != LOOPS:
            return
        spans, forces = zip(*gradients, strict=True)
        forms = {ROUNDED: (rounded(lp, forces, size), spans)}
        if is_small and is_expensive(lp, inputs):
            forms[NORMAL] = [pt.zeros(size)], (slice(0, size),)
        for force, (outputs, places) in forms.items():
            if outputs:
                whole = [*outputs, lp], [*places, slice(size, size + 1)]
                function = ModelFunction(inputs, *whole, self.model.check_bounds, merge_alike=False)
                self.engine.forms[force] = self.add_function(function)

    @cached_property
    def work_by_row(self) -> float:
        """Of its value and gradient, in about nanoseconds, before any rewrite over rows."""
        return work_by_row(self.graph)

    @property
    def work(self) -> float:
        """The same, as it was compiled."""
        return self._rewritten_work or self.work_by_row

    @property
    def value_price(self) -> float:
        """Of the density's value alone, in gradients."""
        if NORMAL in self.engine.forms:
            return _VALUE_PRICE
        return 1 / (1 + len(self.engine.differenced))

    @cached_property
    def tolerance(self) -> Tolerance:
        return Tolerance.of([term for _, term in self.graph.written_terms])

    def forms_under(self, force: int) -> list[Form]:
        """That which stands for the density under the force, if it has one of its own."""
        if (number := self.engine.forms.get(force)) is None:
            return []

        def densities(positions: Matrix) -> Floats:
            return self.engine.call_rows(number, positions)[:, -1]

        return [Form("a second compiled form of the log density", Source.COMPILER, densities)]

    def mismatch_of(self, forms: Sequence[Form], positions: Matrix) -> Mismatch | None:
        """With the compiled graph, which is in turn compared with PyMC's, at a few of the rows."""
        for form in forms:
            chosen = evenly(positions, _COMPARED)
            ours, theirs = form.densities(chosen), self.engine.call_rows(DENSITY, chosen)[:, -1]
            if gap := disagreement(ours, theirs, abs(theirs), self.tolerance, form.slack):
                return form.mismatch(f"differs from PyMC's by {gap:.3g}")
        return None

    def read_data(self) -> bool:
        """Take in the live data as they are now; False if they need another target."""
        point = self._default_point(0)
        if any(np.shape(point[v.value_name]) != v.shape for v in self.layout.variables):
            return False
        self.layout.start_at(point)
        self.graph.check_indices()
        inputs, lp, _, by_row = self._density
        has_read_rows = self.graph.live and by_row is not None
        if has_read_rows and (by_row is not lp or _cheapest(lp, inputs) is not lp):
            return False
        return all(function.read_data() for function in self.engine.functions)

    @property
    def route(self) -> str:
        """How its functions were compiled: "loops", "numba" or "loops+numba"."""
        return "+".join(sorted({getattr(x, "backend", LOOPS) for x in self.engine.functions}))

    def add_function(self, function: Function) -> int:
        self.engine.functions.append(function)
        return len(self.engine.functions) - 1

    def neighbourhood(self, variables: Sequence[Variable]) -> Neighbourhood:
        key = tuple(variables)
        if key not in self.neighbourhoods:
            number = len(self.engine.functions)
            function, self.neighbourhoods[key] = find_neighbourhood(self.graph, key, number)
            self.add_function(function)
        return self.neighbourhoods[key]

    def value_count(self, variable: Variable) -> float:
        """The most values that any element of a discrete variable can take; may be infinite."""
        return float((self.graph.upper - self.graph.lower)[variable.span].max() + 1)

    def in_bounds(self, positions: np.ndarray) -> Any:
        """Of one position, or of each row."""
        x = positions[..., : self.layout.size]
        return ((self.graph.lower <= x) & (x <= self.graph.upper) & np.isfinite(x)).all(axis=-1)

    def densities(self, positions: np.ndarray) -> np.ndarray:
        """`density` for each row."""
        found, is_inside = np.full(len(positions), -np.inf), self.in_bounds(positions)
        found[is_inside] = self.engine.call_rows(DENSITY, positions[is_inside])[:, -1]
        self.engine.exclusions.add(positions[is_inside & ~np.isfinite(found), : self.layout.size])
        return np.where(np.isfinite(found), found, -np.inf)

    def density(self, position: np.ndarray) -> float:
        """Safe for any position: outside the bounds the model is not evaluated."""
        return self.engine.density(position) if self.in_bounds(position) else -np.inf
