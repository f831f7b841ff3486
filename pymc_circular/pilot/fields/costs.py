"""Work, in about nanoseconds. It is read from the graph, since no draw may depend on a timing."""

from typing import NamedTuple

from pymc_circular.density.cost import evaluation_work
from pymc_circular.density.sufficient import summed
from pymc_circular.density.target import Target
from pymc_circular.latent.field import LatentField
from pymc_circular.pilot.coupling.thinning import MEETINGS_PER_CIRCLE, USUAL_DRAWS
from pymc_circular.pilot.fields.proposal import block_count

_USUAL_CHAINS = 4  # whatever was asked for, so that a longer run begins as a shorter one does
_WORK_PER_COORDINATE = 15  # in the kernel itself, for each step


def thin_to_meet(meeting_time: float, draws: int = USUAL_DRAWS) -> float:
    return MEETINGS_PER_CIRCLE * meeting_time / draws


class Costs(NamedTuple):
    size: int
    step: float  # of a trajectory in the model's coordinates
    factorisation: float = 0.0
    factorisations: int = 0  # in a transition

    @classmethod
    def of(cls, target: Target) -> "Costs":
        terms, inputs = [term for _, term in target.graph.terms], target.graph.inputs
        density = evaluation_work(summed(terms, inputs), inputs)
        return cls(target.layout.size, density + _WORK_PER_COORDINATE * target.layout.size)

    def with_field(self, field: LatentField, target: Target) -> "Costs":
        discrete = len(target.layout.discrete)
        count = block_count(len(field.hyperparameters)) + bool(discrete)
        return self._replace(factorisation=field.work, factorisations=count)

    def of_transition(self, steps: float) -> float:
        """With the field. Its steps leave out any work on the hyperparameters alone."""
        held = min(self.step, self.factorisation + self.step / 4)
        return self.factorisations * (self.factorisation + self.step) + (steps + 1) * held

    def of_run(self, transition: float) -> float:
        """With no thinning."""
        return _USUAL_CHAINS * USUAL_DRAWS * transition
