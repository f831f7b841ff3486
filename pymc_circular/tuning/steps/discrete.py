"""The updates that discrete variables get when no step is asked for."""

from collections.abc import Sequence

import numpy as np

from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.chains.kernels.integer_jump import IntegerJump
from pymc_circular.graph.density.layout import Variable
from pymc_circular.graph.density.support import is_mixture, is_unordered
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.steps.context import Context
from pymc_circular.tuning.steps.gibbs import finite_gibbs
from pymc_circular.tuning.steps.metropolis import integer_grid

# Up to _FEW values are listed in every transition. Beyond that a random walk is cheaper; up to
# _MANY they are still listed now and then, which crosses any valley in the conditional.
_FEW, _MANY = 32, 1024
_LARGEST_TABLE = 2**22  # values times elements
_LISTED_PER_TRANSITION = 12  # on average, where they are listed now and then
_INTEGER_REPEATS, _LEAP_SHARE = 5, 0.2  # a walk then keeps pace with one trajectory
_JUMP_REACH, _JUMPS = 2.0**16, 6  # about one jump in thirty lands in a given component


def is_listed(target: Target, variable: Variable) -> bool:
    count = target.value_count(variable)
    unordered = is_unordered(target.model[variable.name])
    return count <= _FEW or (unordered and count < np.inf)


def _is_listed_at_times(target: Target, variable: Variable) -> bool:
    count = target.value_count(variable)
    return count <= _MANY and count * variable.size <= _LARGEST_TABLE


def _may_have_valleys(target: Target, variable: Variable) -> bool:
    is_bounded = np.isfinite(target.graph.lower[variable.span]).all()
    return is_mixture(target.model[variable.name]) and bool(is_bounded)


def discrete_updates(context: Context, variables: Sequence[Variable]) -> Schedule:
    def walk(chosen: list[Variable]) -> Update:
        grid = integer_grid(context, chosen, None)
        return grid._replace(repeats=_INTEGER_REPEATS, leap_share=_LEAP_SHARE)

    target = context.target
    discrete = [variable for variable in variables if variable.discrete]
    few = [variable for variable in discrete if is_listed(target, variable)]
    many = [v for v in discrete if v not in few and _is_listed_at_times(target, v)]
    updates: list[Update] = [finite_gibbs(context, few)] if few else []
    if many:
        share = _LISTED_PER_TRANSITION / max(map(target.value_count, many))
        updates += [Schedule((finite_gibbs(context, many),), probability=share), walk(many)]
    if wide := [variable for variable in discrete if variable not in few + many]:
        updates.append(walk(wide))
    if split := [variable for variable in wide if _may_have_valleys(target, variable)]:
        jump = IntegerJump(target.neighbourhood(split).blanket, _JUMP_REACH)
        updates.append(Schedule((jump,), _JUMPS))
    return Schedule(tuple(updates))
