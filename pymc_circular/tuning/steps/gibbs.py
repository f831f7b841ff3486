"""Gibbs sampling by inversion of the conditional CDF."""

from collections.abc import Sequence
from typing import Any

from pymc_circular.chains.engine.schedule import Update
from pymc_circular.chains.kernels.finite_gibbs import FiniteGibbs
from pymc_circular.chains.kernels.numeric_gibbs import NumericGibbs
from pymc_circular.chains.kernels.quantile_gibbs import QuantileGibbs
from pymc_circular.graph.density.conditional import Conditional
from pymc_circular.graph.density.counts import is_count
from pymc_circular.graph.density.layout import Variable, coordinates_of, names_of
from pymc_circular.tuning.steps.base import CoupledStep
from pymc_circular.tuning.steps.context import Context

_MOST_VALUES = 100_000  # each costs an evaluation in every transition


def finite_gibbs(context: Context, variables: Sequence[Variable]) -> FiniteGibbs:
    context.refuse_fixed_totals(variables)
    if wide := [v for v in variables if context.target.value_count(v) > _MOST_VALUES]:
        raise ValueError(
            f"InverseCDFGibbs cannot list the values of {names_of(wide)}: its range is unbounded, "
            f"depends on other variables or exceeds {_MOST_VALUES:,}. Use RandomGridMetropolis."
        )
    return FiniteGibbs(context.target.neighbourhood(variables).blanket)


class InverseCDFGibbs(CoupledStep):
    """Gibbs sampling in which coupled chains take the same quantile of their conditionals.

    Elements that are independent given the rest are updated together, and others in turn.

    Parameters
    ----------
    vars : list of variables
        The conditional of a discrete variable, which must have a fixed and finite range, is
        computed exactly from the model. That of a continuous one is `conditional`, or else is
        tabulated numerically (about 75 evaluations) and made exact by a Metropolis test.
    conditional : unnamed distribution, optional
        For a single continuous variable: the law of each element given everything else, on the
        constrained scale, such as ``pm.Gamma.dist(a + n / 2, b + squares / 2)``. It is checked
        against the model's density before sampling.
    model : pymc.Model, optional
        Default: the model in context.
    rng : seed or numpy.random.Generator, optional
        Used only when `step` is called by hand; samplers supply their own.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling", §4.4.
    """

    name = "inverse_cdf_gibbs"
    _takes_discrete = True

    def __init__(
        self, vars: Any, *, conditional: Any = None, model: Any = None, rng: Any = None
    ) -> None:
        super().__init__(vars, model, rng)
        self._conditional = conditional
        if conditional is None:
            return
        names = ", ".join(repr(self._model.values_to_rvs[value].name) for value in self.vars)
        if len(self.vars) > 1 or is_count(self._model.values_to_rvs[self.vars[0]]):
            raise ValueError(
                f"`conditional` is for one continuous variable, but the step has {names}. Give "
                "each continuous variable its own step; a discrete one needs no `conditional`."
            )
        if getattr(conditional, "owner", None) is None or conditional in self._model.basic_RVs:
            raise TypeError(
                f"The `conditional` for {names} must be an unnamed distribution, such as "
                f"`pm.Gamma.dist(a, b)`; got {conditional!r}."
            )

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"conditional": self._conditional is not None}

    def _discrete_update(self, context: Context, variables: list[Variable]) -> Update:
        return finite_gibbs(context, variables)

    def _continuous_update(self, context: Context, variables: list[Variable]) -> Update:
        if self._conditional is not None:
            return self._from_quantiles(context, variables[0])
        layout = context.target.layout
        if angles := [
            variable for variable in variables if variable in layout.owners(layout.angles)
        ]:
            raise ValueError(
                f"InverseCDFGibbs cannot tabulate the angle {names_of(angles)}, whose density "
                "repeats for ever. Use RandomGridMetropolis, or leave it to the automatic steps."
            )
        blanket, neighbours = context.target.neighbourhood(variables)
        context.neighbours[blanket.function] = coordinates_of(neighbours)
        return NumericGibbs(blanket)

    def _from_quantiles(self, context: Context, variable: Variable) -> QuantileGibbs:
        target, key = context.target, (variable, self._conditional)
        if key not in context.conditionals:
            conditional = Conditional(target.graph, variable, self._conditional)
            context.conditionals[key] = conditional, target.add_function(conditional.function())
        conditional, function = context.conditionals[key]
        context.neighbours[function] = coordinates_of(conditional.neighbours)
        in_turn = variable in conditional.neighbours
        return QuantileGibbs(function, coordinates_of([variable]), target.layout.size, in_turn)
