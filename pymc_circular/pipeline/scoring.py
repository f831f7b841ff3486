"""The positions and scores at a stored result's draws."""

import math
from contextlib import AbstractContextManager
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.execution.scheduler import Call, Executor, run_calls
from pymc_circular.chains.kernels.summed_model import POSITION
from pymc_circular.compiler.function import ModelFunction
from pymc_circular.graph.density.fingerprint import fingerprint
from pymc_circular.graph.density.points import Points
from pymc_circular.graph.density.reuse import live_data, reused, state_of
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.summing.choice import summation_of
from pymc_circular.native import Floats, Matrix
from pymc_circular.pipeline.compiling import compile_model
from pymc_circular.pipeline.continuing import request_to_replay
from pymc_circular.results.continuation import Continuation

_SAME_DENSITY, _RELATIVE = 1e-3, 1e-6  # after a round trip through the transforms, and float32


class Scorer:
    def __init__(self, model: Any, has_steps: bool) -> None:
        """It builds the graph as the run did, so that their fingerprints can be compared."""
        self.target = target = Target(model, live=live_data(model, has_steps))
        self._points = Points(target)
        target.engine.link()
        self.fingerprint = fingerprint(target, {})
        self.summation = lru_cache(1)(partial(summation_of, target))

    @cached_property
    def _unconstrain(self) -> int:
        """The number of the function from the free variables' own values to a position."""
        target, shapes = self.target, self._points.shapes
        inputs = [pt.tensor(shape=shapes[rv.name], dtype="float64") for rv in target.model.free_RVs]
        outputs = target.graph.substitute(self._points.unconstrained(inputs))
        spans = [variable.span for variable in target.layout.variables]
        return target.add_function(ModelFunction(inputs, outputs, spans, False))

    def positions(self, posterior: xr.Dataset) -> Matrix | None:
        """None unless it holds every free variable, whole."""
        shapes, count = self._points.shapes, posterior.sizes["chain"] * posterior.sizes["draw"]
        names = [variable.name for variable in self.target.layout.variables]
        if not all(
            name in posterior and posterior[name].shape[2:] == shapes[name] for name in names
        ):
            return None
        values = np.hstack(
            [posterior[name].values.reshape(count, math.prod(shapes[name])) for name in names],
            dtype=float,
        )
        if not any(self.target.model.rvs_to_transforms.values()):
            return values
        return self.target.engine.call_rows(self._unconstrain, values)

    def gradients(self, executor: Executor, positions: Matrix | None, lp: Floats) -> Matrix | None:
        """With the density as their last column; None if that is not the `lp` that was stored."""
        graph = self.target.graph
        if (
            positions is None
            or not (
                np.isfinite(positions) & (graph.lower <= positions) & (positions <= graph.upper)
            ).all()
        ):
            return None
        blocks = np.array_split(positions, executor.workers)
        found = np.vstack(
            run_calls(executor, [Call(Engine.call_rows, (DENSITY, x)) for x in blocks])
        )
        return found if np.allclose(found[:, -1], lp, _RELATIVE, _SAME_DENSITY) else None


def scorer_for(model: Any, old: Continuation | None) -> AbstractContextManager[Scorer]:
    has_steps = bool(old and old.arguments["step"])
    return reused(model, "scoring", (has_steps, state_of(model)), lambda: Scorer(model, has_steps))


def replayed_positions(old: Continuation, model: Any) -> Matrix:
    """For a result that does not hold them; it costs as many gradients as the circles did."""
    request, tuning = request_to_replay(old, model)
    design, keep = compile_model(request).design, Keep(tuning.thin, lp=False, states=True)
    target = design.target
    if is_summed := target is not design.whole:
        keep = Keep(tuning.thin, lp=False, recorder=POSITION, draws=True)
    engine, times = target.engine, range(old.run.transitions)
    transition = tuning.for_model(target.graph).transition
    runs = [
        engine.run(transition, Key(request.seed, chain), anchors[0], times, keep)
        for chain, anchors in zip(old.run.streams, old.anchors, strict=True)
    ]
    if is_summed:
        return np.vstack([run.draws[:, :-1] for run in runs])
    states = np.vstack([run.states for run in runs])[:, : engine.size]
    return transition.position_at(states)
