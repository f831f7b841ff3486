"""One observed variable's log likelihood: term by term, and with a weight on each term."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_circular.comparing.priors import listed
from pymc_circular.comparing.variants import RowFunction, as_rows, variant
from pymc_circular.compiler.interpreter import interpret, point_function
from pymc_circular.density.graph import Expression, as_tensor
from pymc_circular.density.points import full_name
from pymc_circular.native import Ints, Matrix
from pymc_circular.validation import suggestion

_ENTRIES_AT_ONCE = 2**22  # of the log likelihood, to bound its memory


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
        if isinstance(rv.owner.op, PartialObservedRV):
            self._refuse("it shares its terms with its missing values")
        self.shape = self._shape_of_terms()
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

    def _shape_of_terms(self) -> tuple[int, ...]:
        """Changing some observations must leave the terms of the others as they are."""
        model = self.model
        (seen,) = interpret([], [as_tensor(model.rvs_to_values[self.rv])])()
        # Away from the default point, where a coefficient of zero would hide a dependence.
        moved = {rv for rv in model.free_RVs if rv.dtype.startswith("float")}
        point = point_function(model, jitter_rvs=moved, return_transformed=False)(0)
        values = [pt.constant(point[rv.name]) for rv in model.free_RVs]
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

    def weighted(self, weights: np.ndarray) -> Any:
        """The model with only the observations of weight 1: the same object each time."""
        self._weights.set_value(weights.reshape(self.shape))
        return self._weighted

    def _weighted_terms(self, sum: bool) -> list[Expression]:
        """Not a product, since a held-out observation may be impossible."""
        terms = self.model.logp(sum=False)
        place = len(self.model.free_RVs) + self.model.observed_RVs.index(self.rv)
        terms[place] = pt.switch(self._weights, as_tensor(terms[place]), 0.0)
        return terms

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
        (terms,) = graph_replace(untransformed.logp([self.rv], sum=False), given, strict=False)
        return [as_tensor(terms)]

    def blocks(self, posterior: xr.Dataset) -> Iterator[Matrix]:
        """(draw, observation), for a few draws at a time and one chain after another."""
        self._function = self._function or RowFunction(self.model, posterior, self._terms)
        rows = as_rows(self.model, posterior)
        count = -(-len(rows) * self._weights.get_value(borrow=True).size // _ENTRIES_AT_ONCE)
        return map(self._function, np.array_split(rows, min(count, len(rows))))

    def at(self, posterior: Any, observations: Ints | slice) -> np.ndarray:
        """(chain, draw, observation)."""
        found = np.vstack([block[:, observations] for block in self.blocks(posterior)])
        return found.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)

    def labelled(self, values: np.ndarray, kept: Ints) -> xr.DataArray:
        """With the dimensions that PyMC would give them. What is `kept` must be whole rows."""
        named = self.model.named_vars_to_dims.get(self.rv.name) or [None] * len(self.shape)
        dims = [named[k] or f"{self.rv.name}_dim_{k}" for k in range(len(self.shape))]
        coords = {}
        for dim, length in zip(dims, self.shape, strict=True):
            labels = self.model.coords.get(dim)
            is_labelled = labels is not None and len(labels) == length
            coords[dim] = pd.Index(labels, tupleize_cols=False) if is_labelled else range(length)
        rows = np.unique(kept // (len(values) // self.shape[0]))
        return xr.DataArray(values.reshape(self.shape), coords, dims)[rows]
