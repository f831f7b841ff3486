"""Nested schedules of steps."""

import numbers
from collections.abc import Iterator
from typing import Any

from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.tuning.steps.base import BASIC_STATS, CoupledStep
from pymc_circular.tuning.steps.context import Context

_INSTEAD = {
    "NUTS": "CoupledHMC",
    "HamiltonianMC": "CoupledHMC",
    "Metropolis": "RandomGridMetropolis or CoupledMetropolis",
    "Slice": "InverseCDFGibbs",
    "BinaryMetropolis": "InverseCDFGibbs",
    "BinaryGibbsMetropolis": "InverseCDFGibbs",
    "CategoricalGibbsMetropolis": "InverseCDFGibbs",
}


def coupled_steps(steps: Any) -> list[CoupledStep]:
    """Flatten lists and compound steps, refusing any step that cannot be coupled."""
    if isinstance(steps, CoupledStep):
        return [steps]
    if isinstance(steps, CompoundStep | list | tuple):
        members = steps.methods if isinstance(steps, CompoundStep) else steps
        return [step for member in members for step in coupled_steps(member)]
    if isinstance(steps, BlockedStep):
        names = [cls.__name__ for cls in type(steps).__mro__]
        instead = next((_INSTEAD[n] for n in names if n in _INSTEAD), "RandomGridMetropolis")
        raise TypeError(
            f"{names[0]} cannot be coupled, because its use of random numbers depends on the "
            f"state. Use {instead} from pymc_circular instead, or leave its variables to the "
            "automatic steps."
        )
    hint = f" Did you mean {steps.__name__}(...)?" if isinstance(steps, type) else ""
    raise TypeError(f"`step` must be a step method or a list of them; got {steps!r}.{hint}")


class Repeat(CoupledStep):
    """Apply some steps in order, `n` times over, as part of one compiled transition.

    Parameters
    ----------
    n : int
        The number of repetitions.
    steps : step method or list of them
        Any steps of this package, other repeats and nested lists included.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling", §5.
    """

    name = "repeat"
    _n: int
    _steps: list[CoupledStep]

    def __new__(cls, *args: Any, **kwargs: Any) -> "Repeat":
        # PyMC's own constructor would take `n` for a variable.
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(self, n: int, steps: Any) -> None:
        if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
            raise ValueError(f"`n` must be a positive integer; got {n!r}.")
        self._n, self._steps = int(n), coupled_steps(steps)
        if not self._steps:
            raise ValueError("`steps` is empty, so there is nothing to repeat.")
        model = self._steps[0]._model
        if any(step._model.root is not model.root for step in self._steps):
            raise ValueError("The steps of a Repeat must all belong to one model.")
        super().__init__(None, model, None)
        self.stats_dtypes_shapes = dict(BASIC_STATS)
        for step in self._steps:
            self.stats_dtypes_shapes |= step.stats_dtypes_shapes
        self.stats_dtypes = [{name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}]

    def _value_vars(self, given: Any) -> list[Any]:
        return list(dict.fromkeys(value for step in self._steps for value in step.vars))

    def _leaves(self) -> Iterator[CoupledStep]:
        for step in self._steps:
            yield from step._leaves()

    def _describe(self, context: Context) -> Update:
        return Schedule(tuple(step._describe(context) for step in self._steps), self._n)
