"""An outcome that the model's graph computes from a `pm.Data`, and the Jacobian back to that data.

Densities of two outcomes can be compared only if they are on the same scale.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import grad
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors

from pymc_circular.analysis.comparing.priors import listed
from pymc_circular.analysis.comparing.variants import value_of
from pymc_circular.compiler.interpreter import interpret
from pymc_circular.compiler.rewrites import without_dims
from pymc_circular.graph.density.graph import Expression, as_tensor, dependants, is_random
from pymc_circular.graph.density.twins import twin_of
from pymc_circular.graph.structure.structure import Structure
from pymc_circular.native import Floats
from pymc_circular.warning import warn


class Scaling(NamedTuple):
    log_slopes: Floats  # of each observed value, against the data that it was made from
    note: str = ""


class _Source(NamedTuple):
    data: Any
    log_slopes: Floats
    is_linear: bool


def scaling_of(model: Any, rv: Any) -> Scaling:
    """Warns if the data cannot be told, and then leaves the outcome as it is."""
    outcome = as_tensor(model.rvs_to_values[rv])
    seen = value_of(outcome)
    unscaled = Scaling(np.zeros(seen.shape))
    arrays = [x for x in ancestors([outcome]) if isinstance(x, SharedVariable)]
    arrays = [x for x in arrays if np.size(x.get_value(borrow=True)) >= seen.size]
    if not arrays or model.rvs_to_values[rv] in arrays or not rv.dtype.startswith("float"):
        return unscaled
    is_atom = _is_atom(rv, seen)
    sources = [found for data in arrays if (found := _source(outcome, data, is_atom))]
    # An exposure is as long as the outcome, but it divides it, or enters its distribution too.
    sources = [x for x in sources if x.is_linear] or sources
    sources = [x for x in sources if x.data not in set(ancestors([rv]))] or sources
    if not sources or not all(np.allclose(x.log_slopes, sources[0].log_slopes) for x in sources):
        warn(
            f"The outcome {rv.name!r} is computed from {listed(arrays)}, but not by rescaling one "
            "array value by value. It is scored on its own scale, so compare it only with models "
            "that compute it in the same way."
        )
        return unscaled
    data, logs, _ = sources[0]
    if not logs.any():
        return unscaled
    note = (
        f"The model rescales {rv.name!r} from the data {data.name!r}, so it is scored on the "
        f"scale of that data, which adds {logs.sum():.1f} nats over all observations."
    )
    return Scaling(logs, note)


def _is_atom(rv: Any, seen: np.ndarray) -> np.ndarray:
    """A censored value, or a hurdle's zero, has a probability, which no change of scale alters."""
    node = twin_of(rv).owner
    if type(node.op).__name__ == "_HurdleRV":
        return seen == 0
    if not isinstance(node.op, pm.Censored) or any(map(is_random, node.inputs[1:])):
        return np.zeros(seen.shape, dtype=bool)
    lower, upper = map(value_of, node.inputs[1:])
    return (seen <= lower) | (seen >= upper)


def _as_function(outcome: Expression, data: Any, size: int) -> tuple[Expression, Expression]:
    """A real input for the data, and the outcome from it. Summaries, as a maximum, are fixed."""
    values = data.get_value()
    typed = pt.tensor(dtype=data.dtype, shape=values.shape)
    real = pt.tensor(dtype="float64", shape=values.shape)
    given = {
        x: x.type.filter_variable(typed if x is data else pt.constant(x.get_value(), dtype=x.dtype))
        for x in ancestors([outcome])
        if isinstance(x, SharedVariable)
    }
    (plain,) = without_dims(graph_replace([outcome + 0.0], given))
    inner = [x for x in dependants([plain], [typed]) if isinstance(x.type, pt.TensorType)]
    summaries = {
        x: x.type.filter_variable(pt.constant(value, dtype=x.dtype))
        for x, value in zip(inner, interpret([typed], inner)(values), strict=True)
        if value.size < size
    }
    plain = clone_replace(plain, summaries)
    return real, clone_replace(plain, {typed: real}, rebuild_strict=False)


@np.errstate(all="ignore")
def _source(outcome: Expression, data: Any, is_atom: np.ndarray) -> _Source | None:
    """None unless each value of the outcome moves with just one of the data."""
    real, plain = _as_function(outcome, data, is_atom.size)
    found = Structure([plain], [real]).elements(plain)
    if is_atom.size > 1 and (not found or found.rows is None or found.rows.sum(axis=1).max() > 1):
        return None
    # Differentiating twice lays the slopes out as the outcome is, however it indexes the data.
    weights = pt.tensor(dtype="float64", shape=is_atom.shape)
    pulled = grad((weights * plain).sum(), real, disconnected_inputs="ignore")
    slopes = interpret([real, weights], [grad(pulled.sum(), weights, disconnected_inputs="ignore")])
    here, there = (slopes(k * data.get_value(), np.ones(is_atom.shape))[0] for k in (1.0, 2.0))
    logs = np.where(is_atom, 0.0, np.log(abs(here)))
    return _Source(data, logs, np.array_equal(here, there)) if np.isfinite(logs).all() else None
