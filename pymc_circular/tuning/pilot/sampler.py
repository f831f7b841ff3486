"""The automatic transition while it is being tuned."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_circular.chains.engine.maps import IDENTITY, Map
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.order import median
from pymc_circular.chains.engine.runs import Run
from pymc_circular.chains.engine.schedule import Schedule, Update, is_tunable
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.kernels.hmc import HMC
from pymc_circular.chains.kernels.indicator_gibbs import IndicatorGibbs
from pymc_circular.chains.kernels.within_map import WithinMap
from pymc_circular.chains.kernels.wrap_angles import WrapAngles
from pymc_circular.native import Floats
from pymc_circular.tuning.pilot.held import Held
from pymc_circular.tuning.steps.automatic import companions


def median_scales(runs: Sequence[Run]) -> list[Floats]:
    """For each tunable update, of the scales that the runs arrived at."""
    found = zip(*(run.scales for run in runs), strict=True)
    return [np.exp(median(np.log(scale), axis=0)) for scale in found]


@dataclass(frozen=True)
class Sampler:
    """Discrete updates; then, under the map, proposals for what it holds and HMC for the rest."""

    discrete: Schedule
    hmc: HMC
    map: Map = IDENTITY
    base: Map = IDENTITY  # what is left of the map without any part that is fitted to the draws
    held: Held | None = None
    proposals: tuple[Update, ...] = ()  # further ones under the map
    unmapped: tuple[Update, ...] = ()  # further updates, which need the model's own coordinates
    difference_steps: Floats | None = None
    wrap: WrapAngles | None = None
    most_steps: int = 1024  # in a trajectory
    retry_cost: float = 1.0  # the factor by which retries were seen to lengthen trajectories
    divergence: float = 0.0  # Fisher's, of the metric from the draws that it was fitted to

    @property
    def size(self) -> int:
        """Of what HMC moves."""
        return len(self.hmc.metric.coordinates)

    @cached_property
    def metric(self) -> Metric:
        """Of all continuous coordinates."""
        return self.hmc.metric.beside(self.held.metric) if self.held else self.hmc.metric

    @property
    def steps(self) -> float:
        """In a typical trajectory."""
        return float(np.clip(self.hmc.path_length / self.hmc.scale[0], 1, self.hmc.max_steps))

    @property
    def cost(self) -> float:
        """In evaluations for each transition, discrete updates aside."""
        return self.steps * self.retry_cost + len(self._proposals)

    def work(self, evaluation: float) -> float:
        """Of a transition, if that is the work of one evaluation."""
        changes = len(self._proposals) + sum(len(update.coordinates) for update in self._tied)
        return self.map.work(evaluation, self.steps * self.retry_cost, changes)

    @property
    def outer_updates(self) -> tuple[Update, ...]:
        """Those with which its transition begins, and which are the same in every region."""
        return *(
            x for x in self.discrete.updates if not isinstance(x, IndicatorGibbs)
        ), *self.unmapped

    @property
    def _tied(self) -> list[IndicatorGibbs]:
        return [update for update in self.discrete.updates if isinstance(update, IndicatorGibbs)]

    @property
    def _proposals(self) -> tuple[Update, ...]:
        return *(self.held.proposals if self.held else ()), *self.proposals

    @cached_property
    def transition(self) -> Transition:
        gradient_free = self.difference_steps is not None
        continuous = companions(self.hmc, gradient_free, self.wrap) if self.size else ()
        inner: tuple[Update, ...] = *self._tied, *self._proposals, *continuous
        inner = inner if self.map.keeps_state else (WithinMap(inner),)
        return Transition(Schedule((*self.outer_updates, *inner)), self.difference_steps, self.map)

    def with_hmc(self, **changes: object) -> "Sampler":
        return replace(self, hmc=self.hmc._replace(**changes))  # type: ignore[arg-type]

    def with_most_steps(self, steps: int) -> "Sampler":
        return self.with_hmc(max_steps=min(steps, self.most_steps))

    def adapted(self, runs: Sequence[Run]) -> "Sampler":
        scales = median_scales(runs)
        hmc = (
            self.hmc._replace(scale=scales[-1]) if self.size and is_tunable(self.hmc) else self.hmc
        )
        return replace(self, discrete=self.discrete.with_scales(scales), hmc=hmc)
