"""The tuning that a run gets if a time limit stops its pilot midway."""

import numpy as np

from pymc_circular.chains.engine.chain import NORMAL
from pymc_circular.chains.engine.maps import IDENTITY
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component, Mixture
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.kernels.independence import Independence
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.native import Floats
from pymc_circular.tuning.geometry.geometry import Geometry
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.tuning import Tuning
from pymc_circular.tuning.pilot.warmup.step_size import FRESH_STEP
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.automatic import tuned_hmc
from pymc_circular.tuning.steps.design import Design

_GRID_SHARE = 0.2  # suits chains that mix in a few transitions


class Fallback:
    """The main region's latest window, or else a unit metric around a possible state."""

    def __init__(self, design: Design, start: Floats) -> None:
        continuous = coordinates_of(design.target.continuous)
        width = np.ones(len(continuous))
        metric = Metric.diagonal(continuous, start[continuous], width)
        hmc = tuned_hmc(metric, design.target_accept)._replace(
            scale=np.array([FRESH_STEP]), path_length=FRESH_STEP, max_steps=1, retries=False
        )
        if design.automatic:  # even one window was too expensive, so do without gradients
            hmc = hmc._replace(force=NORMAL)
        self._design = design
        self._sampler = Sampler(design.discrete_updates, hmc)
        values = np.delete(start, continuous)
        spread = np.ones(len(start))
        self._blank = Component(IDENTITY, metric, start, spread, width, start[None], values)
        self._latest: Window | None = None

    def note(self, window: Window) -> list[int]:
        """As the review of a warm-up, all of whose chains go on."""
        self._latest = window
        self._sampler = window.sampler
        return list(range(len(window.draws.ends)))

    def tuning(self) -> Tuning:
        design, sampler, latest = self._design, self._sampler, self._latest
        main = latest.component if latest else self._blank
        geometry = Geometry(main.metric, main.spread)
        schedule = sampler.transition.schedule
        if design.automatic and not latest:
            moves = [sampler.hmc, Independence(sampler.hmc.metric)] if sampler.size else []
            schedule = Schedule((*sampler.discrete.updates, *moves))
        elif not design.automatic:
            schedule = design.schedule(geometry, sampler.hmc, sampler.discrete)
        if design.needs_closing and sampler.hmc.force != NORMAL:
            schedule = design.closed(schedule, geometry, _GRID_SHARE)
        return Tuning(
            schedule, sampler.difference_steps, Mixture((main,)), 1, found_all_regions=False
        )
