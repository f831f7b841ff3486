"""The whole transition: the steps that were asked for, and automatic ones for the rest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_circular.compiler.function import LOOPS
from pymc_circular.density.conditional import Conditional
from pymc_circular.density.graph import LiveData
from pymc_circular.density.layout import Variable
from pymc_circular.density.support import is_mixture, is_unordered
from pymc_circular.density.target import Target
from pymc_circular.engine.schedule import Schedule, Update
from pymc_circular.geometry.geometry import Geometry
from pymc_circular.kernels.hmc import HMC
from pymc_circular.kernels.integer_jump import IntegerJump
from pymc_circular.kernels.joint_gibbs import JointGibbs
from pymc_circular.kernels.summed_model import POSITION
from pymc_circular.kernels.wrap_angles import WrapAngles
from pymc_circular.native import Floats
from pymc_circular.steps import closing
from pymc_circular.steps.automatic import companions
from pymc_circular.steps.base import CoupledStep
from pymc_circular.steps.context import Context
from pymc_circular.steps.dynamics import automatic_hmc
from pymc_circular.steps.gibbs import finite_gibbs
from pymc_circular.steps.metropolis import integer_grid
from pymc_circular.summing.choice import choose_summation, summation_of
from pymc_circular.summing.summation import Sums
from pymc_circular.summing.target import SummedTarget

# Up to _FEW values are listed in every transition. Beyond that a random walk is cheaper; up to
# _MANY they are still listed now and then, which crosses any valley in the conditional.
_FEW, _MANY = 32, 1024
_LARGEST_TABLE = 2**22  # values times elements
_LISTED_PER_TRANSITION = 12  # on average, where they are listed now and then
_INTEGER_REPEATS, _LEAP_SHARE = 5, 0.2  # a walk then keeps pace with one trajectory
_JUMP_REACH, _JUMPS = 2.0**16, 6  # about one jump in thirty lands in a given component


def check_ownership(steps: Sequence[CoupledStep], model: Any) -> None:
    for leaf in (leaf for step in steps for leaf in step._leaves()):
        if foreign := [value.name for value in leaf.vars if value not in model.value_vars]:
            raise ValueError(
                f"{type(leaf).__name__} updates {', '.join(map(repr, foreign))}, which belongs to "
                "another model. Create the steps inside the model that is being sampled."
            )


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
        if sums is not None:
            self.summation = summation_of(self.whole, sums)
        elif any(leaf._arguments().get("conditional") for leaf in leaves):
            self.summation = None  # it may read any variable
        else:
            stepped = {value.name for value in covered}
            self.summation = choose_summation(self.whole, stepped, reparameterise and not steps)
        self._joint: JointGibbs | None = None
        if self.summation and self.summation.layout.size:
            self.target = SummedTarget(self.summation)
        elif self.summation:  # nothing is left to move, so the draws themselves are the state
            draw = self.summation.engine.functions[POSITION]
            self._joint = JointGibbs(self.target.add_function(draw), self.summation.kept)
        self._context = Context.untuned(self.target, persistent, target_accept)
        self.left_out = self._context.variables(left_out)
        self.blank_geometry = self._context.geometry
        self.untuned = self.schedule(self._context.geometry, self._context.hmc, None)
        self.needs_closing = close and not closing.can_meet(self.untuned, self._context)
        self.needs_closing |= self.automatic and bool(self.target.continuous)
        with_grids = closing.with_trajectory_grids(self.untuned, 1.0)
        self.adds_updates = not closing.can_meet(with_grids, self._context)
        self.needs_tuning = (
            tuning
            or self.needs_closing
            or any(not v.discrete or not (self._joint or self._is_listed(v)) for v in self.left_out)
        )
        # A user's steps stay in the model's variables, and finite differences need a fixed scale.
        has_scores = bool(self.target.continuous) and not self.target.gradient_free
        self.may_reparameterise = reparameterise and self.automatic and has_scores
        self.has_momentum = self._context.momentum_size > 0

    @property
    def sums(self) -> Sums:
        return self.summation.sums if self.summation else ()

    def serves(self, sums: Sums | None) -> bool:
        """Whether building it with these would give the same."""
        return sums in (self.sums, self._asked) or not len(self.whole.layout.discrete)

    def _requested(self, context: Context) -> Schedule:
        return Schedule(tuple(step._describe(context) for step in self.steps))

    def _is_listed(self, variable: Variable) -> bool:
        count = self.target.value_count(variable)
        unordered = is_unordered(self.target.model[variable.name])
        return count <= _FEW or (unordered and count < np.inf)

    def _is_listed_at_times(self, variable: Variable) -> bool:
        count = self.target.value_count(variable)
        return count <= _MANY and count * variable.size <= _LARGEST_TABLE

    def _may_have_valleys(self, variable: Variable) -> bool:
        is_bounded = np.isfinite(self.target.graph.lower[variable.span]).all()
        return is_mixture(self.target.model[variable.name]) and bool(is_bounded)

    def _discrete_updates(self, context: Context, variables: Sequence[Variable]) -> Schedule:
        def walk(chosen: list[Variable]) -> Update:
            grid = integer_grid(context, chosen, None)
            return grid._replace(repeats=_INTEGER_REPEATS, leap_share=_LEAP_SHARE)

        if self._joint:
            return Schedule((self._joint,))
        discrete = [variable for variable in variables if variable.discrete]
        few = [variable for variable in discrete if self._is_listed(variable)]
        many = [v for v in discrete if v not in few and self._is_listed_at_times(v)]
        updates: list[Update] = [finite_gibbs(context, few)] if few else []
        if many:
            share = _LISTED_PER_TRANSITION / max(map(self.target.value_count, many))
            updates += [Schedule((finite_gibbs(context, many),), probability=share), walk(many)]
        if wide := [variable for variable in discrete if variable not in few + many]:
            updates.append(walk(wide))
        if split := [variable for variable in wide if self._may_have_valleys(variable)]:
            jump = IntegerJump(self.target.neighbourhood(split).blanket, _JUMP_REACH)
            updates.append(Schedule((jump,), _JUMPS))
        return Schedule(tuple(updates))

    @cached_property
    def discrete_updates(self) -> Schedule:
        """The automatic updates for every discrete variable, as the pilot explores with."""
        return self._discrete_updates(self._context, self.target.variables)

    def schedule(self, geometry: Geometry, hmc: HMC, discrete: Schedule | None) -> Schedule:
        """Discrete updates go first, so that a start's labels adapt to its parameters."""
        context = replace(self._context, geometry=geometry, hmc=hmc)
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
            return closing.with_closing_updates(schedule, self._context, geometry, share)
        return closing.with_trajectory_grids(schedule, share)

    def with_momentum(self, position: Floats, rng: np.random.Generator) -> Floats:
        """Of one position, or of rows of them."""
        shape = *position.shape[:-1], self._context.momentum_size
        return np.concatenate([position, rng.standard_normal(shape)], axis=-1)

    @property
    def conditionals(self) -> list[tuple[Conditional, int]]:
        """Those that the user gave, each with the number of its model function."""
        return list(self._context.conditionals.values())

    def check_conditionals(self, positions: Sequence[Floats]) -> None:
        for conditional, _ in self.conditionals:
            conditional.check(self.target.density, positions)

    def describe(self) -> list[str]:
        """Lines for the log, in the style of `pm.sample`'s."""
        lines = [
            f"{type(leaf).__name__}: [{', '.join(v.name for v in variables)}]"
            for step in self.steps
            for leaf in step._leaves()
            if (variables := self._context.variables(leaf.vars))
        ]
        automatic: dict[str, list[str]] = {}
        for variable in self.summation.variables if self.summation else ():
            automatic.setdefault("Summed out, and drawn exactly", []).append(variable.name)
        for variable in () if self._joint else self.left_out:
            if variable.discrete:
                step = "InverseCDFGibbs" if self._is_listed(variable) else "RandomGridMetropolis"
            else:
                differenced = variable in self.target.gradient_free
                step = "CoupledHMC" + " (no gradient: density values only)" * differenced
            automatic.setdefault(step, []).append(variable.name)
        lines += [f"{step}: [{', '.join(names)}]" for step, names in automatic.items()]
        if self.needs_closing and not self.automatic:
            refresh = " and a refresh of the momentum" * (self.adds_updates and self.has_momentum)
            lines.append(
                "These steps cannot make chains meet exactly, so closing updates are added to "
                f"some transitions: a random grid{refresh}."
            )
        return list(dict.fromkeys(lines))
