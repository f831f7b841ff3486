"""A conditional distribution that the user supplies: compiled, and checked against the model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pymc.logprob.utils import ParameterValueError

from pymc_circular.compiler.function import ModelFunction
from pymc_circular.compiler.interpreter import interpret
from pymc_circular.graph.density.graph import ModelGraph, is_random
from pymc_circular.graph.density.layout import Variable
from pymc_circular.graph.density.twins import transform_of
from pymc_circular.native import Floats

_ELEMENTWISE_TRANSFORMS = (LogTransform, LogOddsTransform, IntervalTransform)
_ELEMENTS_CHECKED, _ELEMENTS_REEVALUATED = 200, 20
_FAR = 1e-6


def _sharp_within(transform: Any, dtype: str) -> float:
    """The unconstrained values whose distance from a bound survives rounding."""
    if transform is None:
        return np.inf
    limits = np.finfo(dtype)
    return -0.4 * float(np.log(limits.tiny if isinstance(transform, LogTransform) else limits.eps))


class Conditional:
    """`distribution` gives each element's law, given all other elements and variables."""

    def __init__(self, graph: ModelGraph, variable: Variable, distribution: Any) -> None:
        self._graph, self.variable = graph, variable
        model = graph.model
        rv = model[variable.name]
        transform = transform_of(model, rv)
        prefix = f"The conditional given for {variable.name!r}"
        if transform is not None and not isinstance(transform, _ELEMENTWISE_TRANSFORMS):
            raise ValueError(
                f"{prefix} cannot be used, because its {transform.name} transform ties the "
                "elements together. Leave out `conditional` to have it found numerically."
            )
        self._uniforms = pt.tensor("uniforms", shape=variable.shape, dtype="float64")
        given = pt.tensor("given", shape=variable.shape, dtype="float64")
        try:
            drawn = pm.icdf(distribution, self._uniforms, warn_rvs=False)
        except (NotImplementedError, TypeError, ValueError) as error:
            raise ValueError(
                f"{prefix} has no inverse CDF in PyMC for shape {variable.shape} ({error}). "
                "Leave out `conditional` to have it found numerically."
            ) from error
        value, jacobian = given, 0.0
        if transform is not None:
            drawn = transform.forward(drawn, *rv.owner.inputs)
            value = transform.backward(given, *rv.owner.inputs)
            jacobian = transform.log_jac_det(given, *rv.owner.inputs)
        logp = pm.logp(distribution, value, warn_rvs=False) + jacobian
        drawn, logp = graph.of_model([drawn, logp])
        if is_random(drawn):
            raise ValueError(f"{prefix} depends on a random quantity that is not in the model.")
        self._drawn = drawn
        self._evaluate = interpret([*graph.inputs, self._uniforms], [drawn])
        self._logp = interpret([*graph.inputs, given], [logp])
        self._sharp_within = _sharp_within(transform, variable.dtype)
        self.neighbours = graph.variables_in([drawn])

    def function(self) -> ModelFunction:
        inputs, span = [*self._graph.inputs, self._uniforms], slice(0, self.variable.size)
        return ModelFunction(inputs, [self._drawn], [span], False, backend=self._graph.backend)

    def quantiles(self, position: Floats, uniforms: Floats) -> Floats:
        """What that function should give."""
        arrays = self._graph.layout.arrays(position)
        return self._evaluate(*arrays, uniforms.reshape(self.variable.shape))[0].ravel()

    def check(self, density: Callable[[Floats], float], positions: Sequence[Floats]) -> None:
        """Moving one element must change the conditional and the model's density alike.

        Points near `positions` are tried too, because at a default start, where most values are
        0 or 1, many wrong formulas agree with the right one. `density` must be safe anywhere.
        """
        rng, shape = np.random.default_rng(0), self.variable.shape
        possible = [position for position in positions if density(position) > -np.inf]
        nearby = [self._near(density, possible[0], rng) for _ in range(3 if possible else 0)]
        trials = [(x, rng.uniform(0.02, 0.98, shape)) for x in possible + nearby]
        # The far quantiles show whether it reaches where the model does not.
        trials += [(x, np.full(shape, u)) for x in nearby[:1] for u in (_FAR, 1 - _FAR)]
        for position, uniforms in trials:
            try:
                with np.errstate(all="ignore"):
                    self._check_at(density, position, uniforms, rng)
                    self._check_reach(density, position, uniforms)
            except ParameterValueError as error:
                raise self._mismatch(f"its parameters are invalid ({error})") from error

    def _near(
        self, density: Callable[[Floats], float], position: Floats, rng: np.random.Generator
    ) -> Floats:
        """Jitter each variable in turn, as far as the density allows."""
        graph = self._graph
        for variable in graph.layout.variables:
            span = variable.span
            for size in (1.0, 0.5, 0.2, 0.01):
                moved, step = position.copy(), size * rng.standard_normal(variable.size)
                moved[span] += np.rint(step) if variable.discrete else step
                moved[span] = moved[span].clip(graph.lower[span], graph.upper[span])
                if density(moved) > -np.inf:
                    position = moved
                    break
        return position

    def _check_at(
        self,
        density: Callable[[Floats], float],
        position: Floats,
        uniforms: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        variable, arrays = self.variable, self._graph.layout.arrays
        drawn = self._evaluate(*arrays(position), uniforms)[0]
        if drawn.shape != variable.shape:
            raise self._mismatch(f"it has shape {drawn.shape}, not {variable.shape}")
        here = position[variable.span].reshape(variable.shape)
        before, after = (self._logp(*arrays(position), x)[0].ravel() for x in (here, drawn))
        # So close to a bound, rounding decides the outcome.
        blurred = np.maximum(np.abs(here), np.abs(drawn)).ravel() > self._sharp_within
        lp, single = density(position), variable.dtype == "float32"
        for count, k in enumerate(rng.permutation(np.flatnonzero(~blurred))[:_ELEMENTS_CHECKED]):
            moved = position.copy()
            moved[variable.offset + k] = drawn.flat[k]
            expected, claimed = density(moved) - lp, after[k] - before[k]
            scale = abs(lp) + abs(before[k]) + abs(after[k])
            tolerance = 1e-3 + 1e-4 * scale if single else 1e-5 + 1e-10 * scale
            tolerance += 1e-6 * abs(claimed)
            if not abs(expected - claimed) <= tolerance < np.inf:
                raise self._mismatch(
                    f"moving element {k} changes the model's log density by {expected:.6g} "
                    f"and the conditional's by {claimed:.6g}"
                )
            if variable in self.neighbours and count < _ELEMENTS_REEVALUATED:
                again = self._logp(*arrays(moved), drawn)[0].flat[k]
                if not abs(again - after[k]) <= tolerance:
                    raise self._mismatch(f"that of element {k} depends on the element itself")

    def _check_reach(
        self, density: Callable[[Floats], float], position: Floats, uniforms: np.ndarray
    ) -> None:
        """A conditional that is cut short has the right ratios wherever it reaches."""
        variable, arrays = self.variable, self._graph.layout.arrays(position)
        drawn, median = (self._evaluate(*arrays, u)[0] for u in (uniforms, 0 * uniforms + 0.5))
        beyond = drawn + (drawn - median) / 100
        unreached = (self._logp(*arrays, beyond)[0] == -np.inf) & (abs(beyond) < self._sharp_within)
        for k in np.flatnonzero(unreached)[:_ELEMENTS_CHECKED]:
            moved = position.copy()
            moved[variable.offset + k] = beyond.flat[k]
            if density(moved) > -np.inf:
                raise self._mismatch(
                    f"it never gives element {k} some values that the model allows"
                )

    def _mismatch(self, reason: str) -> ValueError:
        return ValueError(
            f"The conditional given for {self.variable.name!r} is not the model's: {reason}. "
            "Correct it, or leave out `conditional` to have it found numerically."
        )
