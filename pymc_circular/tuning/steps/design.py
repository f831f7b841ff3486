"""The whole transition: the steps that were asked for, and automatic ones for the rest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.chains.kernels.hmc import HMC
from pymc_circular.chains.kernels.joint_gibbs import JointGibbs
from pymc_circular.chains.kernels.summed_model import POSITION
from pymc_circular.chains.kernels.wrap_angles import WrapAngles
from pymc_circular.compiler.function import LOOPS
from pymc_circular.graph.density.conditional import Conditional
from pymc_circular.graph.density.graph import LiveData
from pymc_circular.graph.density.layout import Variable
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.summing.choice import choose_summation, summation_of
from pymc_circular.graph.summing.summation import Summation, Sums
from pymc_circular.native import Floats
from pymc_circular.tuning.geometry.geometry import Geometry
from pymc_circular.tuning.steps import closing
from pymc_circular.tuning.steps.automatic import companions
from pymc_circular.tuning.steps.base import CoupledStep
from pymc_circular.tuning.steps.context import Context
from pymc_circular.tuning.steps.discrete import discrete_updates, is_listed
from pymc_circular.tuning.steps.dynamics import automatic_hmc

_WORK_PER_COORDINATE = 15  # in the kernel itself


def check_ownership(steps: Sequence[CoupledStep], model: Any) -> None:
    for leaf in (leaf for step in steps for leaf in step._leaves()):
        if foreign := [value.name for value in leaf.vars if value not in model.value_vars]:
            raise ValueError(
                f"{type(leaf).__name__} updates {', '.join(map(repr, foreign))}, which belongs to "
                "another model. Create the steps inside the model that is being sampled."
            )


def _summation(
    whole: Target, steps: Sequence[CoupledStep], sums: Sums | None, reparameterise: bool
) -> Summation | None:
    if sums is not None:
        return summation_of(whole, sums)
    if any(leaf._arguments().get("conditional") for step in steps for leaf in step._leaves()):
        return None  # a user's conditional may read any variable
    rvs = (whole.model.values_to_rvs[value] for step in steps for value in step.vars)
    stepped = {whole.model.rvs_to_values[rv].name for rv in rvs}
    return choose_summation(whole, stepped, reparameterise and not steps)


class Design:
    def __init__(
        self,
        model: Any,
        steps: Sequence[CoupledStep],
        target_accept: float | None,
        pilot: bool,
        close: bool = True,
        reparameterise: bool = False,
        live: LiveData | None = None,
        backend: str = LOOPS,
        sums: Sums | None = (),
    ) -> None:
        """`pilot` says that one will run whatever the steps need. `sums` are chosen if None."""
        check_ownership(steps, model)
        self.steps, self.automatic, self.target_accept = steps, not steps, target_accept
        leaves = [leaf for step in steps for leaf in step._leaves()]
        covered = {value for step in steps for value in step.vars}
        left_out = [value for value in model.value_vars if value not in covered]
        persistent = [name for leaf in leaves for name in leaf._persistent_names()]
        tuning = any(leaf._needs_tuning for leaf in leaves)

        # Only steps that are sure to make chains meet spare a run the pilot, and so the gradient.
        self_closing = not close or all(leaf._meets_alone for leaf in leaves)
        gradient = pilot or tuning or bool(left_out) or not self_closing
        gradient |= any(leaf._uses_gradient for leaf in leaves)
        self.whole = self.target = Target(model, gradient, live, backend=backend)
        self._asked = sums
        self.summation = _summation(self.whole, steps, sums, reparameterise)
        self.joint: JointGibbs | None = None
        if self.summation and self.summation.layout.size:
            self.target = self.summation.target
        elif self.summation:  # nothing is left to move, so the draws themselves are the state
            draw = self.summation.engine.functions[POSITION]
            self.joint = JointGibbs(self.target.add_function(draw), self.summation.kept)
        self.context = Context.untuned(self.target, persistent, target_accept)
        self.left_out = self.context.variables(left_out)
        self.blank_geometry = self.context.geometry
        self.untuned = self.schedule(self.context.geometry, self.context.hmc, None)
        self.needs_closing = close and not closing.can_meet(self.untuned, self.context)
        self.needs_closing |= self.automatic and bool(self.target.continuous)
        with_grids = closing.with_trajectory_grids(self.untuned, 1.0)
        self.adds_updates = not closing.can_meet(with_grids, self.context)
        self.needs_tuning = (
            tuning
            or self.needs_closing
            or any(
                not v.discrete or not (self.joint or is_listed(self.target, v))
                for v in self.left_out
            )
        )
        # A user's steps stay in the model's variables, and finite differences need a fixed scale.
        has_scores = bool(self.target.continuous) and not self.target.gradient_free
        self.may_reparameterise = reparameterise and self.automatic and has_scores
        self.has_momentum = self.context.momentum_size > 0

    @property
    def sums(self) -> Sums:
        return self.summation.sums if self.summation else ()

    @property
    def marginal(self) -> Summation | None:
        """The summation, if the chains run on the density that it leaves."""
        return None if self.joint else self.summation

    @cached_property
    def evaluation_work(self) -> float:
        """Of a step of a trajectory, in about nanoseconds. No draw may depend on a timing."""
        return self.target.work + _WORK_PER_COORDINATE * self.target.layout.size

    def serves(self, sums: Sums | None) -> bool:
        """Whether building it with these would give the same."""
        return sums in (self.sums, self._asked) or not len(self.whole.layout.discrete)

    def _requested(self, context: Context) -> Schedule:
        return Schedule(tuple(step._describe(context) for step in self.steps))

    def _discrete_updates(self, context: Context, variables: Sequence[Variable]) -> Schedule:
        return Schedule((self.joint,)) if self.joint else discrete_updates(context, variables)

    @cached_property
    def discrete_updates(self) -> Schedule:
        """The automatic updates for every discrete variable, as the pilot explores with."""
        return self._discrete_updates(self.context, self.target.variables)

    def schedule(self, geometry: Geometry, hmc: HMC, discrete: Schedule | None) -> Schedule:
        """Discrete updates go first, so that a start's labels adapt to its parameters."""
        context = replace(self.context, geometry=geometry, hmc=hmc)
        if discrete is None or any(
            v.discrete and v not in self.left_out for v in self.target.variables
        ):
            discrete = self._discrete_updates(context, self.left_out)
        angles = self.target.layout.angles
        wrap = WrapAngles.around(geometry.metric, angles) if len(angles) else None
        rest: tuple[Update, ...] = (wrap,) if wrap else ()
        if continuous := [variable for variable in self.left_out if not variable.discrete]:
            gradient_free = any(variable in self.target.gradient_free for variable in continuous)
            rest = companions(automatic_hmc(context, continuous), gradient_free, wrap)
        return Schedule((*discrete.updates, *self._requested(context).updates, *rest))

    def closed(self, schedule: Schedule, geometry: Geometry, share: float) -> Schedule:
        if self.adds_updates:
            return closing.with_closing_updates(schedule, self.context, geometry, share)
        return closing.with_trajectory_grids(schedule, share)

    def with_momentum(self, position: Floats, rng: np.random.Generator) -> Floats:
        """Of one position, or of rows of them."""
        shape = *position.shape[:-1], self.context.momentum_size
        return np.concatenate([position, rng.standard_normal(shape)], axis=-1)

    @property
    def conditionals(self) -> list[tuple[Conditional, int]]:
        """Those that the user gave, each with the number of its model function."""
        return list(self.context.conditionals.values())

    def check_conditionals(self, positions: Sequence[Floats]) -> None:
        for conditional, _ in self.conditionals:
            conditional.check(self.target.density, positions)
