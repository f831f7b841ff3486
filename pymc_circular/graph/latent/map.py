"""The map that standardises a latent field, given the rest of the state."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import STATE_DENSITY
from pymc_circular.chains.engine.maps import CompiledMap
from pymc_circular.chains.engine.standardising import CONDITIONAL, standardise
from pymc_circular.graph.density.agreement import Form
from pymc_circular.graph.density.graph import ModelGraph
from pymc_circular.graph.density.mismatch import Source
from pymc_circular.graph.latent.assembly import Sites
from pymc_circular.graph.latent.field import LatentField
from pymc_circular.graph.latent.sites import fit_sites
from pymc_circular.native import Floats, Ints, Matrix, Packed

_ROUNDING = 1e-3  # in nats; a nearly singular covariance makes it far larger than usual


class _Stored(NamedTuple):
    names: tuple[str, ...]  # of the variables that form the field
    sites: Sites


class FieldMap(_Stored, CompiledMap):
    """Its order of elimination may differ between installations, and it reads discrete values."""

    keeps_state = False
    entry = standardise
    field: LatentField

    @classmethod
    def of(cls, field: LatentField, sites: Sites | None = None) -> "FieldMap":
        names = tuple(variable.name for variable in field.variables)
        new = cls(names, sites or Sites.blank(field.site_count))
        new.field = field
        return new

    def with_sites(self, sites: Sites) -> "FieldMap":
        return FieldMap.of(self.field, sites)

    def __getstate__(self) -> dict[str, Any]:
        return {"field": self.field}

    @property
    def held(self) -> Ints:
        return self.field.hyperparameters

    @property
    def attributes(self) -> dict[str, str]:
        return {"latent_field": ", ".join(self.names)}

    def for_model(self, graph: ModelGraph, positions: Matrix, built: dict[Any, Any]) -> "FieldMap":
        if self.names not in built:
            built[self.names] = LatentField.named(graph, self.names)
            built[self.names].compile()
        field = built[self.names]
        shape = len(self.sites.weights), len(field.trends(self.sites))
        if shape == (field.site_count, 2 * len(field.site_sizes)):
            return FieldMap.of(field, self.sites)
        # The data have other rows, or another version of PyMC writes the density with other sites.
        return FieldMap.of(field, fit_sites(FieldMap.of(field), positions))

    @cached_property
    def _approximation(self) -> Packed:
        return Packed(self.field.approximation(self.sites))

    def load(self) -> None:
        super().load()
        self.idle.append(self.borrow_context())

    def new_context(self) -> Packed:
        return self.field.new_context(self._approximation)

    def evaluate(self, engine: Any, positions: Matrix) -> tuple[Matrix, Matrix]:
        """It has a density of its own, which skips the gradient in the hyperparameters."""
        return self.pull_back(positions, np.zeros((len(positions), positions.shape[1] + 1)))

    def log_densities(self, engine: Any, positions: Matrix) -> Floats:
        return self.conditionals(positions)[:, len(self.field.coordinates)]

    def densities(self, states: Matrix) -> tuple[Floats, Matrix]:
        """Of the states, with their gradients."""
        found = np.zeros((len(states), states.shape[1] + 1))
        self.apply(STATE_DENSITY, states, found)
        return np.where(np.isfinite(found[:, -1]), found[:, -1], -np.inf), found[:, :-1]

    def conditionals(self, positions: Matrix) -> Matrix:
        """All that the conditional density's function gives, in the model's coordinates."""
        found = np.zeros((len(positions), self.field.result_size))
        self.apply(CONDITIONAL, positions, found)
        return found

    def work(self, evaluation: float, steps: float, proposals: int) -> float:
        return work_with(self.field, evaluation, steps, proposals)

    def forms(self) -> list[Form]:
        def densities(positions: Matrix) -> Floats:
            return self.log_densities(None, positions)

        return [Form("the log density of the latent field", Source.FIELD, densities, _ROUNDING)]


def work_with(field: LatentField, evaluation: float, steps: float, proposals: int) -> float:
    """Each proposal needs a new factor. Entering the map costs about one more step."""
    evaluation = max(evaluation, field.density_work)
    step = min(evaluation, field.work + field.conditional_work)
    return proposals * (field.work + evaluation) + (steps + 1) * step
