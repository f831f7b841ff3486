"""What a step method consults to turn its arguments into a kernel's settings."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_circular.chains.kernels.hmc import HMC
from pymc_circular.graph.density.conditional import Conditional
from pymc_circular.graph.density.layout import Variable, coordinates_of, names_of
from pymc_circular.graph.density.support import has_fixed_total
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Ints
from pymc_circular.tuning.geometry.geometry import Geometry
from pymc_circular.tuning.steps.automatic import tuned_hmc


@dataclass(frozen=True)
class Context:
    target: Target
    geometry: Geometry
    hmc: HMC  # the tuned form, for all continuous variables
    target_accept: float | None
    slots: Ints  # for each coordinate, where the state keeps its momentum; -1 if nowhere
    # These two are filled as steps are described, and shared by all copies of the context.
    conditionals: dict[Any, tuple[Conditional, int]] = field(default_factory=dict)
    neighbours: dict[int, Ints] = field(default_factory=dict)  # by Gibbs update's model function

    @classmethod
    def untuned(
        cls, target: Target, persistent: Iterable[str], target_accept: float | None = None
    ) -> "Context":
        """`persistent` names the value variables whose momentum is part of the state."""
        size, names = target.layout.size, set(persistent)
        carried = coordinates_of(v for v in target.variables if v.value_name in names)
        slots = np.full(size, -1, dtype=np.int64)
        slots[carried] = size + np.arange(len(carried))
        geometry = Geometry.unknown(coordinates_of(target.continuous), size)
        hmc = tuned_hmc(geometry.metric, target_accept)
        return cls(target, geometry, hmc, target_accept, slots)

    @property
    def momentum_size(self) -> int:
        return int((self.slots >= 0).sum())

    def variables(self, value_vars: Sequence[Any]) -> list[Variable]:
        """In the model's order, without the empty ones."""
        names = {self.target.model.values_to_rvs[value].name for value in value_vars}
        return [variable for variable in self.target.variables if variable.name in names]

    def refuse_fixed_totals(self, variables: Sequence[Variable]) -> None:
        if stuck := [v for v in variables if has_fixed_total(self.target.model[v.name])]:
            raise ValueError(
                f"No step can move {names_of(stuck)}: its counts have a fixed total, and steps "
                "change one element at a time. Write it as a chain of Binomials or as "
                "Categorical labels, or marginalise it."
            )
