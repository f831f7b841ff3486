"""Step methods that follow the gradient, with a momentum that coupled chains share."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.schedule import Update
from pymc_circular.chains.kernels.hmc import HMC
from pymc_circular.chains.kernels.langevin import Langevin, Refresh
from pymc_circular.graph.density.layout import Variable, coordinates_of
from pymc_circular.tuning.steps.automatic import QUARTER_TURN
from pymc_circular.tuning.steps.base import BASIC_STATS, TRAJECTORY_STATS, CoupledStep
from pymc_circular.tuning.steps.context import Context
from pymc_circular.validation import flag, positive
from pymc_circular.warning import warn

_FIRST_STEP = 0.5  # in units of the narrowest scale: stable, and near enough to adapt from
_ACCEPT = 0.85  # above the usual: a rejection parts chains that had come close
_NEARLY_ALL = 0.99  # for where a rejection is expensive, or would be an error that goes uncorrected
_MOST_STEPS, _UNLIMITED_STEPS = 1024, 2**40  # as in NUTS, unless the user set both numbers


def automatic_hmc(context: Context, variables: Sequence[Variable]) -> HMC:
    metric = context.geometry.block_metric(coordinates_of(variables))
    return context.hmc._replace(metric=metric)


class CoupledHMC(CoupledStep):
    """Hamiltonian Monte Carlo on shared momenta; the default for continuous variables.

    Parameters
    ----------
    vars : list of continuous variables, optional
        Default: all continuous variables.
    step_size : float, optional
        The leapfrog step, on the unconstrained scale. Default: tuned.
    path_length : float, optional
        The duration of a trajectory, rounded to a whole number of steps. Default: drawn afresh
        for each trajectory around a tuned value. If either number is given, no metric is used.
    model : pymc.Model, optional
        Default: the model in context.
    rng : seed or numpy.random.Generator, optional
        Used only when `step` is called by hand; samplers supply their own.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling", §6.
    """

    name = "coupled_hmc"
    stats_dtypes_shapes = TRAJECTORY_STATS
    _uses_gradient = True

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        path_length: float | None = None,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        self._step_size = positive("step_size", step_size)
        self._path_length = positive("path_length", path_length)
        super().__init__(vars, model, rng)

    @property
    def _needs_tuning(self) -> bool:
        return self._step_size is None or self._path_length is None

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {
            "step_size": self._step_size,
            "path_length": self._path_length,
        }

    def _continuous_update(self, context: Context, variables: list[Variable]) -> Update:
        step, time, coordinates = self._step_size, self._path_length, coordinates_of(variables)
        if step is None and time is None:
            return automatic_hmc(context, variables)
        scales = context.geometry.metric.conditional_scales(coordinates)
        widest = max(float(context.geometry.spread[coordinates].max()), float(scales.max()))
        return HMC(
            metric=Metric.identity(coordinates),
            scale=np.array([step or _FIRST_STEP * float(scales.min())]),
            path_length=time or QUARTER_TURN * widest,
            target_accept=0.0 if step else context.target_accept or _ACCEPT,
            max_steps=_UNLIMITED_STEPS if step and time else _MOST_STEPS,
            varied=time is None,
        )


class CoupledLangevin(CoupledStep):
    """Langevin updates: one leapfrog step, with a momentum that may persist.

    Parameters
    ----------
    vars : list of continuous variables, optional
        Default: all continuous variables.
    step_size : float, optional
        The step (ε), on the unconstrained scale. Default: tuned, with a metric.
    persistence : float
        The share of the momentum that is kept (α), from 0 up to but not including 1. Above 0 the
        momentum is part of the state. It belongs to the variables, so it carries over between
        all Langevin steps on them.
    corrected : bool
        Whether to apply the Metropolis test. Without it the draws are biased.
    model : pymc.Model, optional
        Default: the model in context.
    rng : seed or numpy.random.Generator, optional
        Used only when `step` is called by hand; samplers supply their own.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling", §4.3.
    """

    name = "coupled_langevin"
    stats_dtypes_shapes = TRAJECTORY_STATS
    _uses_gradient = True
    _step_size: float | None
    _persistence: float
    _corrected: bool

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        persistence: float = 0.0,
        corrected: bool = True,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        is_number = isinstance(persistence, numbers.Real)
        if not (is_number and 0 <= persistence < 1):
            raise ValueError(f"`persistence` must be at least 0 and below 1; got {persistence!r}.")
        if not flag("corrected", corrected):
            warn(
                "Uncorrected Langevin updates are biased: they sample the posterior only in the "
                "limit of a small `step_size`, and coalescence says nothing about that error."
            )
        self._step_size = positive("step_size", step_size)
        self._persistence, self._corrected = float(persistence), bool(corrected)
        super().__init__(vars, model, rng)

    @property
    def _needs_tuning(self) -> bool:
        return self._step_size is None

    def _arguments(self) -> dict[str, Any]:
        own = {"persistence": self._persistence, "corrected": self._corrected}
        return super()._arguments() | own | {"step_size": self._step_size}

    def _persistent_names(self) -> list[str]:
        return [value.name for value in self.vars] if self._persistence else []

    def _continuous_update(self, context: Context, variables: list[Variable]) -> Update:
        coordinates = coordinates_of(variables)
        update = Langevin(
            metric=Metric.identity(coordinates),
            scale=np.array([self._step_size or _FIRST_STEP]),
            slots=context.slots[coordinates],
            persistence=self._persistence,
            corrected=self._corrected,
        )
        if self._step_size is not None:
            return update
        # A rejection reverses a persistent momentum, so it must be rarer than a refreshment.
        aim = (
            max(_ACCEPT, min(_NEARLY_ALL, (1 + self._persistence) / 2))
            if self._corrected
            else _NEARLY_ALL
        )
        return update._replace(
            metric=context.geometry.block_metric(coordinates),
            target_accept=context.target_accept or aim,
            force_cap=context.hmc.force_cap,
        )


class RefreshMomentum(CoupledStep):
    """Replace the persistent momentum of some variables by a fresh draw.

    All coupled chains get the same draw, so their momenta meet. The variables do not move, and
    still need a step of their own.

    Parameters
    ----------
    vars : list of continuous variables, optional
        Default: all continuous variables. Those without a persistent momentum are unaffected.
    model : pymc.Model, optional
        Default: the model in context.
    rng : seed or numpy.random.Generator, optional
        Used only when `step` is called by hand; samplers supply their own.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling", §5.
    """

    name = "refresh_momentum"
    # PyMC keeps the log density of the last step alone, and this one often comes last.
    stats_dtypes_shapes: dict[str, Any] = {"model_logp": BASIC_STATS["model_logp"]}  # noqa: RUF012

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None) -> None:
        super().__init__(vars, model, rng)
        # Samplers take `vars` for the variables that need no other step.
        self._refreshed, self.vars = self.vars, []

    def _arguments(self) -> dict[str, Any]:
        return {"vars": [value.name for value in self._refreshed]}

    def _describe(self, context: Context) -> Update:
        slots = context.slots[coordinates_of(context.variables(self._refreshed))]
        return Refresh(slots[slots >= 0])
