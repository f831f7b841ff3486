"""The automatic transition while it is being tuned."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_circular.engine.engine import Transition
from pymc_circular.engine.order import median
from pymc_circular.engine.runs import Run
from pymc_circular.engine.schedule import Schedule
from pymc_circular.engine.transport import Transport
from pymc_circular.kernels.hmc import HMC
from pymc_circular.kernels.wrap_angles import WrapAngles
from pymc_circular.native import Floats, Matrix
from pymc_circular.steps.automatic import companions


def with_scales(schedule: Schedule, runs: Sequence[Run]) -> Schedule:
    """Give each tunable update the median of the scales that the runs arrived at."""
    found = zip(*(run.scales for run in runs), strict=True)
    return schedule.with_scales(np.exp(median(np.log(scale), axis=0)) for scale in found)


@dataclass(frozen=True)
class Sampler:
    """The automatic transition for the whole model: discrete updates, then HMC."""

    discrete: Schedule
    hmc: HMC
    difference_steps: Floats | None = None
    wrap: WrapAngles | None = None
    retry_cost: float = 1.0  # the factor by which retries were seen to lengthen trajectories
    divergence: float = 0.0  # Fisher's, of the metric from the draws that it was fitted to
    transport: Transport | None = None  # under one, states and the metric are in its coordinates
    ties: Transport | None = None  # the part of that which ties coordinates to indicators

    @property
    def has_fitted_map(self) -> bool:
        return self.transport is not self.ties

    @property
    def size(self) -> int:
        return len(self.hmc.metric.coordinates)

    @property
    def steps(self) -> float:
        """In a typical trajectory."""
        return float(np.clip(self.hmc.path_length / self.hmc.scale[0], 1, self.hmc.max_steps))

    @property
    def cost(self) -> float:
        """In gradients for each trajectory."""
        return self.steps * self.retry_cost

    def transition(self) -> Transition:
        return self._transition

    @cached_property
    def _transition(self) -> Transition:
        gradient_free = self.difference_steps is not None
        continuous = companions(self.hmc, gradient_free, self.wrap) if self.size else ()
        schedule = Schedule((*self.discrete.updates, *continuous))
        return Transition(schedule, self.difference_steps, self.transport)

    def to_model(self, states: Matrix) -> Matrix:
        return self.transport.to_model(states) if self.transport else states

    def to_state(self, positions: Matrix) -> Matrix:
        return self.transport.to_state(positions) if self.transport else positions

    def log_jacobians(self, positions: Matrix) -> Floats:
        """What the transport adds to the model's log density at each."""
        if not self.transport:
            return np.zeros(len(positions))
        level = np.zeros((len(positions), positions.shape[1] + 1))
        return self.transport.pull_back(positions, level)[1][:, -1]

    def with_hmc(self, **changes: object) -> "Sampler":
        return replace(self, hmc=self.hmc._replace(**changes))  # type: ignore[arg-type]

    def adapted(self, runs: Sequence[Run]) -> "Sampler":
        updates = with_scales(self.transition().schedule, runs).updates
        count = len(self.discrete.updates)
        hmc = updates[count] if self.size else self.hmc
        return replace(self, discrete=Schedule(updates[:count]), hmc=hmc)
