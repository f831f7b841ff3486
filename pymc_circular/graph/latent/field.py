"""A model's latent field, compiled: its two functions, and its approximation for any sites."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from pytensor.gradient import grad
from scipy import sparse

from pymc_circular.chains.engine.precision import factor_size
from pymc_circular.chains.engine.rows import Callee
from pymc_circular.chains.engine.standardising import SLOT_HEADER, Approximation, Basis, Context
from pymc_circular.compiler.function import LOOPS, ModelFunction
from pymc_circular.compiler.linked import LinkedFunction
from pymc_circular.graph.density.cost import evaluation_work
from pymc_circular.graph.density.graph import Expression, ModelGraph
from pymc_circular.graph.density.layout import Variable, coordinates_of
from pymc_circular.graph.density.sufficient import work_by_row
from pymc_circular.graph.latent.assembly import Assembly, Fitted, Sites, Term
from pymc_circular.graph.latent.conditional import conditional
from pymc_circular.graph.latent.jacobians import Jacobians, contraction, numbered
from pymc_circular.graph.latent.probes import CONSTANT, Probes
from pymc_circular.graph.latent.roles import Roles
from pymc_circular.graph.latent.selection import log_density, select_field
from pymc_circular.graph.structure.ops import kind_of, operands
from pymc_circular.native import Matrix, Packed, data_address, isolated


def _exact_terms(
    lp: Expression, roles: Roles, probes: Probes, jacobians: Jacobians
) -> Iterator[Term]:
    products = [node.outputs[0] for node in roles.exact]
    for node, slope in zip(roles.exact, grad(lp, products) if products else [], strict=True):
        (a, b), shape = roles.varying(node), probes.shape(node.outputs[0])
        others = [x for x in operands(node) if x not in (a, b)]
        weights = probes.entries(math.prod(others, start=-2 * slope)).broadcast_to(shape)
        if kind_of(node) == "Dot":
            rows, first, second = contraction(*(numbered(probes.shape(x)) for x in (a, b)))
            left, right = jacobians.form(a).take(first), jacobians.form(b).take(second)
            weights = weights.take(rows)
        else:
            left, right = jacobians.form(a, shape), jacobians.form(b, shape)
        if a is b and kind_of(node) != "Dot" and (weights.atoms == CONSTANT).all():
            yield Term(left, None, weights.multiples.ravel())
        else:
            yield Term(left, jacobians.features.scaled(right, weights), np.ones(weights.atoms.size))


def _spans(sizes: Sequence[int]) -> list[slice]:
    ends = list(itertools.accumulate(sizes, initial=0))
    return list(map(slice, ends, ends[1:]))


class LatentField:
    """Building one reads the graph, and raises `TooLargeError`; `compile` does the rest."""

    def __init__(
        self, graph: ModelGraph, lp: Expression, variables: list[Variable], roles: Roles
    ) -> None:
        self.variables, self.coordinates = variables, coordinates_of(variables)
        inputs, probes = list(map(graph.input, variables)), Probes(graph, roles)
        found = conditional(lp, inputs, roles, probes, may_round=graph.backend == LOOPS)
        self._argument_size, self.is_rounded = graph.layout.size, found.is_rounded
        jacobians = Jacobians(inputs, roles, probes)
        exact = list(_exact_terms(lp, roles, probes, jacobians))
        fitted = list(map(jacobians.form, found.sites))
        features = jacobians.features
        trended = [Fitted.of(features, form, probes.size + 2 * g) for g, form in enumerate(fitted)]
        self._assembly = Assembly(features, exact, trended)
        self.work = self._assembly.work
        # Of the density, whose rows it does not pool, and of the part that the field changes.
        self.density_work = work_by_row(graph)
        self.conditional_work = evaluation_work([lp], inputs)

        places, below = self._assembly.elimination.places, sparse.tril(jacobians.basis, -1, "csr")
        starts, columns = below.indptr.astype(np.int64), places[below.indices]
        self._basis = Basis(self.coordinates, places, starts, columns, below.data)
        self.others = np.delete(np.arange(graph.layout.size), self.coordinates)
        self.hyperparameters = np.setdiff1d(self.others, graph.layout.discrete)
        self._argument_size += probes.size + 2 * len(fitted)
        self.site_sizes = site_sizes = [form.matrix.shape[0] for form in fitted]
        self.site_count = sum(site_sizes)
        owners = [tuple(x in roles.parents[site] for x in inputs) for site in found.sites]
        # Sites that depend on the same variables, such as all for a mean, and their coordinates.
        self.site_groups = [
            (
                np.repeat([x == key for x in owners], site_sizes),
                coordinates_of(list(itertools.compress(variables, key))),
            )
            for key in dict.fromkeys(owners)
        ]
        spans = _spans([*(variable.size for variable in variables), 1, *site_sizes, *site_sizes])
        self.result_size, sums = spans[-1].stop, len(jacobians.features.sums)
        self._slot_size = SLOT_HEADER + self._argument_size
        self._slot_size += factor_size(self._assembly.elimination.pattern, sums)
        assembling = len(jacobians.features.monomials) + self._assembly.dense_size
        scratch = max(assembling, len(places) + (2 * sums + 1) ** 2)
        self.work_size = 2 * self._slot_size + self.result_size + scratch

        outputs = [x.astype("float64") for x in probes.prepared]
        self._graphs: list[Any] = [
            (graph.inputs, outputs, list(probes.prepared.values()), graph.model.check_bounds),
            (graph.inputs + found.prepared, found.outputs, spans, graph.model.check_bounds),
        ]
        self._backend, self.functions = graph.backend, list[ModelFunction]()

    @classmethod
    def named(cls, graph: ModelGraph, names: Sequence[str]) -> "LatentField":
        lp, variables = log_density(graph), [v for v in graph.layout.variables if v.name in names]
        return cls(graph, lp, variables, Roles(lp, graph.inputs, set(map(graph.input, variables))))

    @classmethod
    def find(cls, graph: ModelGraph) -> "LatentField | None":
        selected = select_field(graph, lp := log_density(graph))
        return cls(graph, lp, *selected) if selected else None

    @property
    def is_plain_scaling(self) -> bool:
        """Whether it has no hyperparameters and no links, and so is a diagonal mass matrix."""
        return not (len(self.others) or len(self._basis.columns) or self._assembly.has_links)

    def compile(self) -> None:
        build = partial(ModelFunction, merge_alike=False, backend=self._backend)
        self.functions += [build(*each) for each in self._graphs]
        self._graphs = []

    @cached_property
    def _linked(self) -> list[LinkedFunction]:
        """None of them calls Python, and a numerical failure gives NaN."""
        return [function.link(lambda error: None) for function in self.functions]

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_linked"}  # addresses do not travel

    def trends(self, sites: Sites) -> Matrix:
        shape = 2 * len(self.site_sizes), len(self.others) + 1
        return np.zeros(shape) if sites.trends is None else sites.trends

    def approximation(self, sites: Sites) -> Approximation:
        return Approximation(
            basis=self._basis,
            precision=self._assembly.precision(sites),
            usual_gradient=sites.usual_gradient,
            trends=self.trends(sites),
            others=self.others,
            argument_size=self._argument_size,
            result_size=self.result_size,
            slot_size=self._slot_size,
        )

    def new_context(self, approximation: Packed) -> Packed:
        contexts = [function.new_context() for function in self._linked]
        pairs = zip(self._linked, contexts, strict=True)
        prepare, density = (Callee(function.address, data_address(x)) for function, x in pairs)
        packed = Packed(Context(approximation.address, prepare, density, isolated(self.work_size)))
        packed.owned += [approximation, contexts, self._linked]
        return packed
