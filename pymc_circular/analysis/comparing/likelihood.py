"""One observed variable's log likelihood: term by term, and with a weight on each term."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.utils import CheckParameterValue, local_remove_check_parameter
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import SpecifyShape

from pymc_circular.analysis.comparing.observations import Table, axes_of
from pymc_circular.analysis.comparing.priors import listed
from pymc_circular.analysis.comparing.variants import (
    RowFunction,
    as_rows,
    function_of_draws,
    in_blocks,
    value_of,
    variant,
)
from pymc_circular.compiler.interpreter import interpret, point_function
from pymc_circular.compiler.rewrites import without_dims
from pymc_circular.graph.density.graph import Expression, as_tensor
from pymc_circular.graph.density.points import full_name
from pymc_circular.native import Ints, Matrix
from pymc_circular.validation import suggestion


def observed_variable(model: Any, var_name: Any) -> Any:
    observed = {rv.name: rv for rv in model.observed_RVs}
    name = None if var_name is None else full_name(model, var_name)
    if potentials := [x for x in model.potentials if x.name == name or not (name or observed)]:
        raise ValueError(
            f"The likelihood {listed(potentials)} is a Potential, whose observations cannot be "
            "told apart. Write it as a distribution with `observed=`; `pm.CustomDist` takes a logp."
        )
    if not observed:
        raise ValueError("The model has no observed variable, so there is nothing to hold out.")
    if name is None and len(observed) == 1:
        return model.observed_RVs[0]
    name = f"{name}_observed" if name not in observed and f"{name}_observed" in observed else name
    if name not in observed:
        raise ValueError(
            f"`var_name` must name the observed variable to hold out, one of "
            f"{listed(model.observed_RVs)}; got {var_name!r}.{suggestion(str(name), observed)}"
        )
    return observed[name]


class Likelihood:
    """Raises unless it is a product with a factor for each observation."""

    def __init__(self, model: Any, rv: Any) -> None:
        self.model, self.rv = model, rv
        others = [x for x in model.basic_RVs + model.potentials if x is not rv]
        if users := [x for x in others if rv in set(ancestors([x], model.free_RVs)) - {x}]:
            self._refuse(f"its values also enter {listed(users)}, where they cannot be held out")
        sharers = [x for x in others if x.owner is rv.owner]
        if sharers and not isinstance(rv.owner.op, PartialObservedRV):
            self._refuse(f"it shares one joint term with {listed(sharers)}")
        if sharers and rv.owner.op.ndim_supp:
            self._refuse("it shares its terms with its missing values")
        self.place = len(model.free_RVs) + model.observed_RVs.index(rv)  # among the model's terms
        self._together = [rv, *sharers]
        # Away from the default point, where a coefficient of zero would hide a dependence.
        moved = {x for x in model.free_RVs if x.dtype.startswith("float")}
        point = point_function(model, jitter_rvs=moved, return_transformed=False)(0)
        values = [pt.constant(point[x.name]) for x in model.free_RVs]
        seen = value_of(model.rvs_to_values[rv])
        self.shape = self._shape_of_terms(seen, values)
        self.table = self._table(seen, values)
        self._function: RowFunction | None = None
        self._weights = pytensor.shared(np.ones(self.shape), shape=self.shape)
        self._weights.name = f"weights of {rv.name}"
        # The rest of the data are then constants, so the weights are all that a refit reads afresh.
        self._weighted = variant(
            model, logp=self._weighted_terms, data_vars=[self._weights], deterministics=[]
        )

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"The likelihood of {self.rv.name!r} does not factorise over its observations: "
            f"{reason}. Write it with observations that are independent given the free variables, "
            "such as a latent process or lagged predictors; or use log_evidence."
        )

    def _shape_of_terms(self, seen: np.ndarray, values: list[Expression]) -> tuple[int, ...]:
        """Changing some observations must leave the terms of the others as they are."""
        stand_in = pt.tensor(dtype=seen.dtype, shape=seen.shape)
        unchecked = rewrite_graph(
            self._terms(values, stand_in), (), in2out(local_remove_check_parameter)
        )
        evaluate = interpret([stand_in], unchecked)
        (before,) = evaluate(seen)
        if before.size < 2 or before.shape != seen.shape[: before.ndim]:
            self._refuse(f"its {seen.size} values have a joint density")
        rng, rows = np.random.default_rng(0), seen.reshape(before.size, -1)
        for is_changed in (half := rng.permutation(before.size) % 2 == 0, ~half):
            others = np.where(is_changed[:, None], rng.permutation(rows), rows)
            (after,) = evaluate(others.reshape(seen.shape))
            if not np.isclose(before, after, equal_nan=True).ravel()[~is_changed].all():
                self._refuse("the term of one depends on the values of others")
        return before.shape

    def _table(self, seen: np.ndarray, values: list[Expression]) -> Table:
        """Imputation keeps only the cells that were seen, and puts them back in a Deterministic."""
        model, name, is_seen = self.model, self.rv.name, np.ones(self.shape, dtype=bool)
        whole = model.named_vars.get(name.removesuffix("_observed"))
        missing = model.named_vars.get(name.removesuffix("_observed") + "_unobserved")
        if whole in model.deterministics and missing in model.free_RVs:
            given = dict(zip(model.free_RVs, values, strict=True))
            given[missing] = pt.zeros_like(given[missing])
            given[self.rv] = pt.ones(seen.shape)
            given = {x: x.type.filter_variable(v.astype(x.dtype)) for x, v in given.items()}
            cells = value_of(clone_replace(whole, given))
            name, is_seen = whole.name, cells.all(tuple(range(len(self.shape) - seen.ndim, 0)))
        rows = seen.reshape(-1, *seen.shape[len(self.shape) :])
        return Table(name, axes_of(model, name, is_seen.shape), is_seen, rows)

    def weighted(self, weights: np.ndarray) -> Any:
        """The model with only the observations of weight 1: the same object each time."""
        self._weights.set_value(weights.reshape(self.shape))
        return self._weighted

    def _weighted_terms(self, sum: bool) -> list[Expression]:
        terms = self.model.logp(sum=False)
        terms[self.place] = _switched(self.plain(terms[self.place]), self._weights)
        return terms

    def plain(self, terms: Expression) -> Expression:
        """Without named dimensions, and with its axes in the order of the variable's."""
        if hasattr(terms.type, "dims"):
            terms = terms.transpose(*self.rv.type.dims, missing_dims="ignore")
        return without_dims([as_tensor(terms)])[0]

    def _terms(self, values: list[Expression], data: Expression = None) -> list[Expression]:
        """For the free variables' own values, and the model's data unless others are given."""
        rvs = self.model.free_RVs + [self.rv] * (data is not None)
        plain = {rv: rv.type() for rv in rvs}
        untransformed = variant(
            self.model,
            rvs_to_values=dict(self.model.rvs_to_values) | plain,
            rvs_to_transforms=dict.fromkeys(self.model.basic_RVs),
        )
        given = {
            x: x.type.filter_variable(value.astype(x.dtype))
            for x, value in zip(plain.values(), [*values, data], strict=False)
        }
        terms = untransformed.logp(self._together, sum=False)[0]
        return [self.plain(graph_replace(terms, given, strict=False))]

    def blocks(self, posterior: xr.Dataset) -> Iterator[Matrix]:
        """(draw, observation), for a few draws at a time and one chain after another."""
        self._function = self._function or function_of_draws(self.model, posterior, self._terms)
        return map(self._function, in_blocks(as_rows(self.model, posterior), self.table.size))

    def at(self, posterior: Any, observations: Ints) -> np.ndarray:
        """(chain, draw, observation)."""
        found = np.vstack([block[:, observations] for block in self.blocks(posterior)])
        return found.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)


def _switched(terms: Expression, weights: Expression) -> Expression:
    """Not a product, since a held-out observation may be impossible.

    The switch goes inside sums and checks of whole arrays. Outside them it would hide which
    elements each term holds, and so keep discrete variables from being summed out.
    """
    op, parts = (terms.owner.op, terms.owner.inputs) if terms.owner else (None, [])
    if isinstance(op, CheckParameterValue | Alloc) and parts[0].ndim == terms.ndim:
        return op(_switched(parts[0], weights), *parts[1:])
    if isinstance(op, SpecifyShape):
        return _switched(parts[0], weights)
    if isinstance(op, Sum) and op.axis:
        return _switched(parts[0], pt.expand_dims(weights, op.axis)).sum(op.axis)
    if isinstance(getattr(op, "scalar_op", None), ps.Add):
        return pt.add(*(_switched(part, weights) for part in parts))
    return pt.switch(weights, terms, 0.0)
