"""Refuse, by name, the free variables whose log density is not the whole story."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.logprob.utils import ParameterValueError
from pymc.step_methods.compound import Competence
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape

from pymc_circular._compat import registered_step_methods
from pymc_circular.compiler.internals import READING_OPS
from pymc_circular.compiler.interpreter import fixed_values, interpret
from pymc_circular.graph.density.counts import is_discrete
from pymc_circular.graph.density.graph import Expression, ModelGraph
from pymc_circular.graph.density.indexing import indices_of
from pymc_circular.graph.density.layout import Variable
from pymc_circular.graph.density.support import definition_of, untruncated
from pymc_circular.graph.density.twins import twin_of

# Each maps a whole range of values to one.
_FLATTENING = (
    ps.Clip,
    ps.Maximum,
    ps.Minimum,
    ps.Floor,
    ps.Ceil,
    ps.Trunc,
    ps.Sign,
    ps.RoundHalfToEven,
    ps.RoundHalfAwayFromZero,
)
_DESCENTS = (*range(1, 17), *(2**power for power in range(5, 13)))  # below an initial value
_ELEMENTS_TRIED = 8


def refuse_point_masses(model: Any, rvs: Collection[Expression]) -> None:
    named = set(model.basic_RVs)
    for rv in rvs:
        if isinstance(twin_of(rv).owner.op, pm.DiracDelta):
            continue  # a plain constant is refused as such, once it is seen not to move
        if not is_discrete(model, rv) and _has_atoms(rv, named - {rv}):
            raise ValueError(
                f"The real variable {rv.name!r} has a point mass (it is a hurdle or a count, or is "
                "censored, clipped or rounded), on which no continuous step can land. Make it a "
                "Deterministic of variables without one, such as a Bernoulli times a Gamma or "
                "`pt.clip` of a Normal, or give it an integer dtype, as `pm.DiscreteUniform` with "
                "a `pm.Potential` does. If it stands for missing or future data, leave it out and "
                "use `pm.sample_posterior_predictive`."
            )


def _draws(x: Expression, named: Collection[Expression]) -> bool:
    """Whether it involves a distribution, other than through the model's named variables."""
    return any(
        isinstance(a.type, RandomType) or isinstance(getattr(a.owner, "op", None), pm.DiracDelta)
        for a in ancestors([x], blockers=named)
        if a not in named
    )


def _is_distribution(x: Expression) -> bool:
    while isinstance(x.owner.op, DimShuffle | SpecifyShape):
        x = x.owner.inputs[0]
    return isinstance(x.owner.op, RandomVariable | pm.SymbolicRandomVariable)


def _has_atoms(x: Expression, named: Collection[Expression]) -> bool:
    if not _draws(x, named) or np.dtype(x.dtype).kind != "f":
        return True
    x = twin_of(x)
    if (definition := definition_of(x)) is not None:
        return _has_atoms(definition, named)
    op, inputs = x.owner.op, x.owner.inputs
    parts = [part for part in inputs if hasattr(part.type, "dtype") and _draws(part, named)]
    if isinstance(op, pm.DiracDelta):
        return True
    if isinstance(op, pm.Truncated):
        return _has_atoms(untruncated(x), named)
    if isinstance(op, pm.Censored):
        bounds = fixed_values(inputs[1:])
        if any(bound is None or np.isfinite(bound).any() for bound in bounds):
            return True
    if isinstance(op, pm.SymbolicRandomVariable):  # mixed, cut or joined from distributions
        return any(_has_atoms(part, named) for part in parts if _is_distribution(part))
    if isinstance(op, Scan) or any(isinstance(part.type, RandomType) for part in inputs):
        return False
    scalar_op = op.scalar_op if isinstance(op, Elemwise) else None
    if isinstance(scalar_op, ps.Switch):
        return any(_has_atoms(branch, named) for branch in inputs[1:])
    if isinstance(scalar_op, _FLATTENING):
        return len(parts) == 1 or any(_has_atoms(part, named) for part in parts)
    if scalar_op is not None:
        return all(_has_atoms(part, named) for part in parts)
    real = [part for part in parts if part.dtype.startswith("float")]
    is_lookup = isinstance(op, READING_OPS) and not real
    return is_lookup or any(_has_atoms(part, named) for part in real)


def refuse_placeholders(graph: ModelGraph, rvs: Collection[Expression]) -> None:
    """A level density is a flat prior, unless another package's step method claims the variable."""
    foreign = [
        step for step in registered_step_methods() if not step.__module__.startswith("pymc.")
    ]
    for number, variable in enumerate(graph.layout.variables):
        rv = graph.model[variable.name]
        owners = [s for s in foreign if max(s._competence(rv, True)) >= Competence.IDEAL]
        if owners and rv in rvs and _is_level(graph, graph.terms[number][1], variable):
            raise ValueError(
                f"The log density of {variable.name!r} is only a placeholder: its prior is known "
                f"to its own step method, {owners[0].__name__}, which cannot be coupled. Use "
                "`pm.sample` for this model, or replace the variable by one with a density, such "
                "as a spline or a Gaussian process."
            )


def _is_level(graph: ModelGraph, term: Expression, variable: Variable) -> bool:
    evaluate, rng, levels = interpret(graph.inputs, [term.sum()]), np.random.default_rng(0), set()
    for spread in (0, 1, 10):
        position = graph.layout.initial.copy()
        position[variable.span] += np.rint(spread * rng.standard_normal(variable.size))
        position = position.clip(graph.lower, graph.upper)
        try:
            levels.add(float(evaluate(*graph.layout.arrays(position))[0]))
        except ParameterValueError:
            return False
    return len(levels) == 1 and bool(np.isinf(graph.lower[variable.span]).all())


def refuse_unclear_support(graph: ModelGraph, rvs: Collection[Expression]) -> None:
    """Only its own density rules out values of such a variable, and an index may not do that."""
    for variable in (v for v in graph.of_unknown_support if graph.model[v.name] in rvs):
        own = graph.terms[graph.layout.variables.index(variable)][1]
        if _indexes_in_inner_graph(own, graph.input(variable)):
            reason = "it indexes an array inside an `OpFromGraph`, where no index can be checked"
        elif _counts_from_the_end(graph, own, variable):
            reason = (
                "it indexes an array, and its density allows values that count from the end, "
                "which may not be meant as values at all"
            )
        else:
            continue
        raise ValueError(
            f"The values that {variable.name!r} can take could not be established: {reason}. "
            "Declare it with `pm.DiscreteUniform` or `pm.Categorical` over its range, and add "
            "its density as a `pm.Potential`."
        )


def _indexes_in_inner_graph(term: Expression, value: Expression) -> bool:
    reached = {value}
    for node in toposort([term]):
        if reached.intersection(node.inputs):
            reached.update(node.outputs)
            if isinstance(node.op, HasInnerGraph) and _has_unchecked_index(node.op):
                return True
    return False


def _has_unchecked_index(op: Any, is_checked: bool = True) -> bool:
    is_checked &= isinstance(op, Scan)
    for node in toposort(op.inner_outputs):
        indices = (node.inputs[position] for position, _ in indices_of(node))
        if not (is_checked or all(isinstance(x, Constant) for x in indices)):
            return True
        if isinstance(node.op, HasInnerGraph) and _has_unchecked_index(node.op, is_checked):
            return True
    return False


def _counts_from_the_end(graph: ModelGraph, own: Expression, variable: Variable) -> bool:
    indices = [x for x in graph.guarded_indices if graph.depends_on(x.fits, variable)]
    if not indices:
        return False
    outputs = [own.sum(), *(x.is_from_end.any() for x in indices)]
    evaluate, initial = interpret(graph.inputs, outputs), graph.layout.initial
    tried = np.unique(np.linspace(0, variable.size - 1, _ELEMENTS_TRIED).astype(int))
    for moved in (variable.span, *(variable.offset + tried)):
        for values in (-1, -2, *(initial[moved] - descent for descent in _DESCENTS)):
            position = initial.copy()
            position[moved] = values
            try:
                lp, *negative = evaluate(*graph.layout.arrays(position))
            except (ParameterValueError, np.linalg.LinAlgError):
                continue
            if np.isfinite(lp) and any(negative):
                return True
    return False
