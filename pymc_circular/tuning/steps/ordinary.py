"""Run a step's compiled kernel one iteration at a time, as `pm.sample` requires."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import TALLY
from pymc_circular.chains.engine.runs import Keep, Key, Run
from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.chains.engine.statistics import draw_statistics
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.kernels.quantile_gibbs import QuantileGibbs
from pymc_circular.native import Floats
from pymc_circular.tuning.geometry.geometry import Geometry
from pymc_circular.tuning.geometry.metric_fit import fit_metric
from pymc_circular.tuning.steps.context import Context
from pymc_circular.tuning.steps.shared_model import SharedModel

_TALLIED = Keep(lp=False, states=True)
_REFITS = (25, 75, 175, 375, 775, 1575, 3175)  # tuning iterations after which the metric changes
_EARLY_RATE, _LATE_RATE = 1.0, 0.3  # of adaptation; after the third refit the metric changes little
_RATE_HALVES_AFTER = 16  # iterations of a window, so that the scales settle before it ends


@dataclass
class Memory:
    """What one step has learnt in one chain."""

    geometry: Geometry | None = None
    scales: list[Floats] = field(default_factory=list)
    iterations: int = 0
    states: list[Floats] = field(default_factory=list)
    gradients: list[Floats] = field(default_factory=list)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Memory) and _plain(self) == _plain(other)


def _plain(memory: Memory) -> list[Any]:
    shape = [] if memory.geometry is None else [*memory.geometry.metric, memory.geometry.spread]
    arrays = [*shape, *memory.scales, *memory.states, *memory.gradients]
    return [memory.iterations, *(array.tobytes() for array in arrays)]


class Description(NamedTuple):
    """What a chain needs to know of its step."""

    value_vars: list[Any]
    kernel: Callable[[Context], Update]
    is_tuned: bool
    uses_gradient: bool


class OrdinaryChain:
    def __init__(self, step: Description, shared: SharedModel, memory: Memory) -> None:
        self._step, self._shared, self.memory = step, shared, memory
        self.context = context = shared.context()
        self._moved = context.variables(step.value_vars)
        self._carriers = [v for v in context.target.variables if context.slots[v.offset] >= 0]
        self._schedule = self._build()
        self._checked = False

    def _build(self) -> Schedule:
        context, geometry = self.context, self.memory.geometry
        if geometry is not None:
            hmc = context.hmc._replace(metric=geometry.metric)
            context = replace(context, geometry=geometry, hmc=hmc)
        return Schedule((self._step.kernel(context),))

    def _tuned(self) -> Schedule:
        scales = self.memory.scales
        return self._schedule.with_scales(scales) if scales else self._schedule

    def advance(
        self, point: dict[str, np.ndarray], rng: np.random.Generator, tuning: bool
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        context, momenta = self.context, self._shared.momenta
        target, position = context.target, context.target.layout.flatten(point)
        target.engine.reset()
        if not self._checked:
            self._check_conditionals(position)
        # One number an iteration, so that other steps made for the model cannot shift the draws.
        key = Key(int(rng.integers(2**63)), 0)
        for variable in self._carriers:
            if variable.name not in momenta:
                source = np.random.default_rng([key.seed, variable.offset])
                momenta[variable.name] = source.standard_normal(variable.size)
        state = np.concatenate([position, *(momenta[v.name] for v in self._carriers)])
        adapt = tuning and self._step.is_tuned
        run = self._learn(key, state) if adapt else self._run(key, state, _TALLIED)

        for variable in self._carriers:
            momenta[variable.name] = run.end[context.slots[variable.span]]
        moved = {
            v.value_name: run.end[v.span].reshape(v.shape).astype(v.dtype) for v in self._moved
        }
        return point | moved, _under_pymc_names(run.tallies, target.engine.density(run.end))

    def _check_conditionals(self, position: Floats) -> None:
        """Its own only: the context also holds those of steps that are not in use."""
        own = {u.function for u in self._schedule.leaves() if isinstance(u, QuantileGibbs)}
        for conditional, function in self.context.conditionals.values():
            if function in own:
                conditional.check(self.context.target.density, [position])
        self._checked = True

    def _run(self, key: Key, state: Floats, keep: Keep, rate: float = 0.0) -> Run:
        engine = self.context.target.engine
        return engine.run(Transition(self._tuned()), key, state, range(1), keep, None, rate)

    def _learn(self, key: Key, state: Floats) -> Run:
        memory = self.memory
        # The rate falls within each window, and rises again when the metric changes.
        since = memory.iterations - max(i for i in (0, *_REFITS) if i <= memory.iterations)
        rate = (_EARLY_RATE if memory.iterations < _REFITS[2] else _LATE_RATE) / (
            1 + since / _RATE_HALVES_AFTER
        )
        run = self._run(key, state, replace(_TALLIED, gradients=self._step.uses_gradient), rate)
        memory.scales = run.scales
        memory.iterations += 1
        if memory.iterations <= _REFITS[-1]:
            memory.states.append(state[: self.context.target.layout.size])
            memory.gradients.extend(run.gradients)
        if memory.iterations in _REFITS:
            self._refit()
        return run

    def _refit(self) -> None:
        memory = self.memory
        metric = (memory.geometry or self.context.geometry).metric
        states = np.array(memory.states)
        spread = states.std(axis=0)
        if memory.gradients and len(metric.coordinates):
            metric = fit_metric(metric, states, np.array(memory.gradients))
        else:
            seen = spread[metric.coordinates]
            metric = metric._replace(scale=np.where(seen > 0, seen, metric.scale / 2))
        if memory.geometry is None:
            memory.scales = []  # they were in the model's units, and are now in the metric's
        memory.geometry, memory.states, memory.gradients = Geometry(metric, spread), [], []
        self._schedule = self._build()


def _under_pymc_names(tallies: np.ndarray, lp: float) -> dict[str, Any]:
    found = draw_statistics(tallies if len(tallies) else np.zeros(1, dtype=TALLY))
    defaults = {"acceptance_rate": 1.0, "diverging": False, "n_steps": 0}
    stats = defaults | {"energy": np.nan, "step_size": np.nan} | {k: v[0] for k, v in found.items()}
    renamed = {"mean_tree_accept": stats["acceptance_rate"], "tree_size": stats["n_steps"]}
    return stats | renamed | {"model_logp": lp}
