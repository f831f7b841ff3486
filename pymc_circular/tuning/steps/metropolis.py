"""Step methods that propose a random move and need no gradient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.schedule import Update
from pymc_circular.chains.kernels.integer_grid import IntegerGrid
from pymc_circular.chains.kernels.random_walk import JOINT, RANDOM, SWEEP, RandomWalk
from pymc_circular.graph.density.layout import Variable, coordinates_of
from pymc_circular.tuning.steps.base import CoupledStep
from pymc_circular.tuning.steps.context import Context
from pymc_circular.validation import positive

_MODES = {"joint": JOINT, "sweep": SWEEP, "random": RANDOM}
_FIRST_WIDTH = 2  # in standard deviations: wide cells mix best, and also hold two chains most often
_ACCEPT_JOINT, _ACCEPT_SINGLE, _ACCEPT_INTEGER = 0.3, 0.45, 0.5  # near the best for a random walk


def integer_grid(context: Context, variables: Sequence[Variable], w: float | None) -> IntegerGrid:
    context.refuse_fixed_totals(variables)
    blanket = context.target.neighbourhood(variables).blanket
    if w is not None:
        return IntegerGrid(blanket, np.full(len(blanket.coordinates), w))
    first_guess = np.maximum(_FIRST_WIDTH * context.geometry.spread[blanket.coordinates], 1.0)
    return IntegerGrid(blanket, first_guess, target_accept=_ACCEPT_INTEGER)


class _RandomWalkStep(CoupledStep):
    _on_grid: bool

    def __init__(self, vars: Any, size: float | None, mode: str, model: Any, rng: Any) -> None:
        if not isinstance(mode, str) or mode not in _MODES:
            raise ValueError(f"`mode` must be 'joint', 'sweep' or 'random'; got {mode!r}.")
        self._size, self._mode = size, _MODES[mode]
        super().__init__(vars, model, rng)

    @property
    def _needs_tuning(self) -> bool:
        return self._size is None

    def _arguments(self) -> dict[str, Any]:
        size = {"w" if self._on_grid else "scale": self._size}
        return super()._arguments() | size | {"mode": list(_MODES)[self._mode]}

    def _discrete_update(self, context: Context, variables: list[Variable]) -> Update:
        return integer_grid(context, variables, self._size)

    def _continuous_update(self, context: Context, variables: list[Variable]) -> Update:
        coordinates, joint = coordinates_of(variables), self._mode == JOINT
        metric, count = Metric.identity(coordinates), len(coordinates)
        if self._size is not None:
            scale = np.full(1 if joint else count, self._size)
            return RandomWalk(metric, scale, self._on_grid, self._mode)
        if joint:
            metric = context.geometry.block_metric(coordinates)
            scale = np.array([_FIRST_WIDTH / math.sqrt(count)])
        else:
            scale = _FIRST_WIDTH * context.geometry.metric.conditional_scales(coordinates)
        aim = _ACCEPT_JOINT if joint and count > 2 else _ACCEPT_SINGLE
        return RandomWalk(metric, scale, self._on_grid, self._mode, aim)


class RandomGridMetropolis(_RandomWalkStep):
    """Metropolis updates that let close chains meet exactly.

    The proposal is the nearest point of a randomly placed grid. For one chain that is a uniform
    random walk; two chains in the same cell propose the very same point. Alone it is slow in more
    than a few dimensions, so put it after a step that draws chains together.

    Parameters
    ----------
    vars : list of variables, optional
        Default: all continuous variables, or all variables if none is continuous. Integers are
        updated an element at a time in every mode, on a grid of whole numbers.
    w : float, optional
        Half the width of a cell, on the unconstrained scale. Default: tuned.
    mode : {"joint", "sweep", "random"}
        Update all elements at once, each in turn, or one chosen at random.
    model : pymc.Model, optional
        Default: the model in context.
    rng : seed or numpy.random.Generator, optional
        Used only when `step` is called by hand; samplers supply their own.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling", §3.
    """

    name = "random_grid_metropolis"
    _on_grid = True
    _meets_alone = True
    _takes_discrete = True

    def __init__(
        self,
        vars: Any = None,
        *,
        w: float | None = None,
        mode: str = "joint",
        model: Any = None,
        rng: Any = None,
    ) -> None:
        super().__init__(vars, positive("w", w), mode, model, rng)


class CoupledMetropolis(_RandomWalkStep):
    """Metropolis updates with a normal proposal, whose offset coupled chains share.

    Chains approach only until they are a few steps apart, and never meet by this step alone.

    Parameters
    ----------
    vars : list of continuous variables, optional
        Default: all continuous variables.
    scale : float, optional
        The proposal's standard deviation (σ), on the unconstrained scale. Default: tuned.
    mode : {"joint", "sweep", "random"}
        Update all elements at once, each in turn, or one chosen at random.
    model : pymc.Model, optional
        Default: the model in context.
    rng : seed or numpy.random.Generator, optional
        Used only when `step` is called by hand; samplers supply their own.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling", §4.2.
    """

    name = "coupled_metropolis"
    _on_grid = False

    def __init__(
        self,
        vars: Any = None,
        *,
        scale: float | None = None,
        mode: str = "joint",
        model: Any = None,
        rng: Any = None,
    ) -> None:
        super().__init__(vars, positive("scale", scale), mode, model, rng)
