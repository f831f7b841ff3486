"""What all coupled step methods share: their variables, and their life under `pm.sample`."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_circular._compat import ChainHooks
from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.graph.density.counts import is_count
from pymc_circular.graph.density.layout import Variable
from pymc_circular.graph.density.points import full_name
from pymc_circular.tuning.steps.context import Context
from pymc_circular.tuning.steps.ordinary import Description, Memory, OrdinaryChain
from pymc_circular.tuning.steps.shared_model import SharedModel
from pymc_circular.validation import suggestion

# PyMC renames these to acceptance_rate, lp and n_steps, alongside those of its own steps.
BASIC_STATS: dict[str, Any] = {"mean_tree_accept": (np.float64, []), "model_logp": (np.float64, [])}
TRAJECTORY_STATS: dict[str, Any] = BASIC_STATS | {
    "diverging": (bool, []),
    "energy": (np.float64, []),
    "step_size": (np.float64, []),
    "tree_size": (np.float64, []),
}


@dataclass_state
class CoupledStepState(StepMethodState):
    tune: bool
    _memory: Memory
    _momenta: dict[str, np.ndarray]


class CoupledStep(ChainHooks, BlockedStep):
    """A step describes a kernel; `sample_circular`, `run_coupled` and `pm.sample` all run that."""

    _state_class = CoupledStepState
    stats_dtypes_shapes: dict[str, Any] = BASIC_STATS
    _uses_gradient: ClassVar[bool] = False
    _meets_alone: ClassVar[bool] = False
    _takes_discrete: ClassVar[bool] = False

    def __init__(self, vars: Any, model: Any, rng: Any) -> None:
        self._model = pm.modelcontext(model)
        self.vars = self._value_vars(vars)
        self._shared = SharedModel.of(self._model.root)
        self._shared.enlist(self.vars, self._uses_gradient, self._persistent_names())
        self._ordinary: OrdinaryChain | None = None
        self.tune = True
        self.rng, self._memory = np.random.default_rng(rng), Memory()

    def _value_vars(self, given: Any) -> list[Any]:
        model, step = self._model, type(self).__name__
        counts = {model.rvs_to_values[rv] for rv in model.free_RVs if is_count(rv)}
        if given is None:
            chosen = [value for value in model.value_vars if value not in counts]
            chosen = chosen or (model.value_vars if self._takes_discrete else [])
        else:
            many = isinstance(given, Sequence) and not isinstance(given, str)
            chosen = list(dict.fromkeys(map(self._value_var, given if many else [given])))
        if not chosen:
            raise ValueError(f"{step} has no variable to update.")
        if not self._takes_discrete and (discrete := [v.name for v in chosen if v in counts]):
            raise ValueError(
                f"{step} cannot update the discrete {', '.join(map(repr, discrete))}. Use "
                "InverseCDFGibbs or RandomGridMetropolis, or leave it to the automatic steps."
            )
        return chosen

    def _value_var(self, given: Any) -> Any:
        model = self._model
        known = {x.name: (x, model.rvs_to_values[x]) for x in model.free_RVs}
        known |= {
            value.name: (value, value) for value in model.value_vars if value.name not in known
        }
        name = full_name(model, given)
        if isinstance(name, str) and name in known:
            if isinstance(given, str) or any(given is x for x in known[name]):
                return known[name][1]
            hint = " It belongs to another model, which has a variable of that name."
        else:
            hint = suggestion(str(name), known)
        raise ValueError(
            f"{name!r} was given to {type(self).__name__}, but is not a free variable of the "
            f"model.{hint}"
        )

    def _describe(self, context: Context) -> Update:
        """The kernels' settings. Model functions that they need are added to the target once."""
        variables = context.variables(self.vars)
        updates = []
        if discrete := [variable for variable in variables if variable.discrete]:
            updates.append(self._discrete_update(context, discrete))
        if continuous := [variable for variable in variables if not variable.discrete]:
            updates.append(self._continuous_update(context, continuous))
        return updates[0] if len(updates) == 1 else Schedule(tuple(updates))

    def _discrete_update(self, context: Context, variables: list[Variable]) -> Update:
        raise NotImplementedError

    def _continuous_update(self, context: Context, variables: list[Variable]) -> Update:
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        """Those that make it again, as plain data."""
        return {"vars": [value.name for value in self.vars]}

    def _leaves(self) -> Iterator["CoupledStep"]:
        yield self

    def _persistent_names(self) -> list[str]:
        return []

    @property
    def _needs_tuning(self) -> bool:
        return False

    # The rest serves `pm.sample`.

    @property
    def _momenta(self) -> dict[str, np.ndarray]:
        return self._shared.momenta

    @_momenta.setter
    def _momenta(self, momenta: dict[str, np.ndarray]) -> None:
        self._shared.momenta = momenta

    def begin_chain(self, rng: np.random.Generator) -> None:
        self.rng, self._memory, self._ordinary, self.tune = rng, Memory(), None, True
        self._shared.begin_chain()

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        chain, context = self._ordinary, self._shared.context()
        if chain is None or chain.memory is not self._memory or chain.context is not context:
            is_tuned = any(leaf._needs_tuning for leaf in self._leaves())
            uses_gradient = any(leaf._uses_gradient for leaf in self._leaves())
            description = Description(self.vars, self._describe, is_tuned, uses_gradient)
            chain = self._ordinary = OrdinaryChain(description, self._shared, self._memory)
        point, stats = chain.advance(point, self.rng, self.tune)
        return point, [{name: stats[name] for name in self.stats_dtypes_shapes}]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_ordinary": None}
