"""The pilot from end to end. Nothing that it draws is kept, and all that it decides is frozen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from pymc_circular.circle.scheduler import Call, Job
from pymc_circular.kernels.engine import KEEP_NOTHING, Transition
from pymc_circular.kernels.hmc import HMC
from pymc_circular.kernels.metric import Metric
from pymc_circular.kernels.native import Floats
from pymc_circular.kernels.schedule import Schedule, is_tunable
from pymc_circular.target.layout import coordinates_of
from pymc_circular.target.target import Target
from pymc_circular.tuning import coupling, scouts
from pymc_circular.tuning.dispersal import Dispersal
from pymc_circular.tuning.geometry import Geometry
from pymc_circular.tuning.lab import Lab
from pymc_circular.tuning.metric_fit import LARGEST_DENSE
from pymc_circular.tuning.regions import PilotStarts, Region
from pymc_circular.tuning.survey import distinct_ends, hopeless_margin, survey
from pymc_circular.tuning.thinning import choose_thin
from pymc_circular.tuning.trajectory import choose_path_length, pairs_from
from pymc_circular.tuning.warmup import (
    WALKERS,
    Explorer,
    Window,
    geometry_of,
    tuned_hmc,
    warm_up,
    with_scales,
)

_LEADERS = 3  # how often tuning may begin, if a far heavier region keeps turning up


class Design(Protocol):
    """What the pilot needs to know of the requested steps."""

    automatic: bool  # no step was given
    needs_closing: bool

    @property
    def discrete_updates(self) -> Schedule: ...
    def schedule(self, geometry: Geometry, hmc: HMC, discrete: Schedule) -> Schedule: ...
    def closed(self, schedule: Schedule, geometry: Geometry, share: float) -> Schedule: ...
    def with_momentum(self, position: Floats, rng: np.random.Generator) -> Floats: ...


class Findings(NamedTuple):
    transition: Transition
    thin: int
    starts: PilotStarts
    spread: Floats


@dataclass
class Pilot:
    lab: Lab
    target: Target
    design: Design
    dispersal: Dispersal
    target_accept: float | None
    announce: Callable[[str], None]

    def run(self, starts: Sequence[Floats], draws: int, thin: int | None) -> Job[Findings]:
        self.announce("Pilot: finding the posterior")
        found = yield from self._scout(starts)
        self.announce("Pilot: tuning")
        explorer, window, regions = yield from self._explore(found)
        discrete = self.target.layout.discrete
        if len(discrete):
            self.dispersal.refuse_frozen(window.states, self.lab.rng)
        geometry = geometry_of(explorer, window)
        p0 = PilotStarts(regions, geometry, self.dispersal, discrete)

        self.announce("Pilot: measuring contraction")
        time = window.correlation_time
        if self.design.automatic:
            explorer, speed_up = yield from choose_path_length(self.lab, explorer, window)
            transition, time = explorer.transition(), time / speed_up
        else:
            transition = yield from self._adapt_requested(explorer, window)
        transition = yield from self._close(transition, geometry, window, draws * (thin or 1))
        if thin is None:
            thin = yield from choose_thin(
                self.lab, transition, p0, explorer, time, draws, self.target.is_cheap
            )
        return Findings(transition, thin, p0, window.spread)

    def _scout(self, starts: Sequence[Floats]) -> Job[list[scouts.Scout]]:
        continuous, updates = coordinates_of(self.target.continuous), self.design.discrete_updates
        # On a slope half of all steps are accepted, so a lower aim makes them grow.
        eager = updates.map(lambda u: u._replace(target_accept=0.3) if is_tunable(u) else u)
        discrete = self.lab.share(Transition(eager)) if updates.updates else None
        # Far out on an exponential slope a climb can crawl for ever, below where others began.
        floor = max(map(self.target.density, starts)) - hopeless_margin(len(starts[0]))
        self.lab.evaluations += len(starts)
        common = continuous, discrete, floor
        calls = [Call(scouts.climb, (self.lab.key(), x, *common)) for x in starts]
        return sorted((yield from self.lab.gather(calls)), key=lambda scout: -scout.log_mass)

    def _explore(self, found: list[scouts.Scout]) -> Job[tuple[Explorer, Window, list[Region]]]:
        lab, discrete = self.lab, self.target.layout.discrete
        for attempt in range(_LEADERS):
            explorer = yield from self._first_explorer(found[0])
            metric, starts = explorer.hmc.metric, []
            for _ in range(WALKERS):
                start = found[0].position.copy()
                start[metric.coordinates] += metric.offsets(lab.rng.standard_normal(explorer.size))
                starts.append(self._no_worse_than_typical(found[0].position, start))
            explorer, window = yield from warm_up(lab, explorer, starts)
            explorer = self._with_differences(explorer)
            visitors = distinct_ends(found, explorer)
            regions = yield from survey(lab, explorer, window, visitors, discrete)
            heaviest = max(regions, key=lambda region: region.log_mass)
            lead = heaviest.log_mass - regions[0].log_mass
            if lead < 3 + max(heaviest.doubt, regions[0].doubt) or not lab.has_budget:
                break
            if attempt + 1 < _LEADERS:
                scale = heaviest.metric.conditional_scales(metric.coordinates)
                leader = found[0]._replace(
                    position=heaviest.draws[-1], scale=scale * heaviest.width, at_mode=False
                )
                former = found[0]._replace(position=window.ends[0], at_mode=False)
                found = [leader, former, *found[1:]]
        return explorer, window, regions

    def _first_explorer(self, scout: scouts.Scout) -> Job[Explorer]:
        continuous = coordinates_of(self.target.continuous)
        metric = Metric.diagonal(continuous, scout.position[continuous], scout.scale)
        if scout.at_mode and 1 < len(continuous) <= LARGEST_DENSE:
            blocks = [range(len(continuous))[i : i + 16] for i in range(0, len(continuous), 16)]
            calls = [Call(scouts.curvature, (scout, continuous, block)) for block in blocks]
            rows = yield from self.lab.gather(calls)
            metric = scouts.laplace_metric(metric, np.vstack([row.hessian for row in rows]))
        explorer = Explorer(self.design.discrete_updates, tuned_hmc(metric, self.target_accept))
        return self._with_differences(explorer)

    def _with_differences(self, explorer: Explorer) -> Explorer:
        differenced = self.target.engine.differenced
        if not len(differenced):
            return explorer
        # Long enough to step over a simulator's rounding, short enough to leave little bias.
        scales = explorer.hmc.metric.conditional_scales(differenced)
        return replace(explorer, difference_steps=0.02 * scales)

    def _no_worse_than_typical(self, mode: Floats, start: Floats) -> Floats:
        """From a mode itself, few trajectories are accepted; from far down a tail, few return."""
        floor = self.target.density(mode) - 2 * len(mode) - 5
        for _ in range(8):
            self.lab.evaluations += 1
            if self.target.density(start) > floor:
                break
            start = mode + (start - mode) / 2
        else:
            start = mode
        self.lab.evaluations += 1
        return start

    def _states(self, positions: Sequence[Floats]) -> list[Floats]:
        return [self.design.with_momentum(position, self.lab.rng) for position in positions]

    def _adapt_requested(self, explorer: Explorer, window: Window) -> Job[Transition]:
        geometry = geometry_of(explorer, window)
        schedule = self.design.schedule(geometry, explorer.hmc, explorer.discrete)
        states = self._states(window.ends)
        for rate in (1.0, 0.3) if any(map(is_tunable, schedule.leaves())) else ():
            transition = Transition(schedule, explorer.difference_steps)
            iterations = self.lab.allow(100, share=0.4)
            runs = yield from self.lab.walk(transition, states, iterations, KEEP_NOTHING, rate)
            schedule, states = with_scales(schedule, runs), [run.end for run in runs]
        return Transition(schedule, explorer.difference_steps)

    def _close(
        self, transition: Transition, geometry: Geometry, window: Window, length: int
    ) -> Job[Transition]:
        """Add the random grid, as often as the measured contraction makes it useful."""
        if not self.design.needs_closing:
            return transition
        lab, metric = self.lab, geometry.metric
        pairs = [(a, b) for a, b in map(self._states, pairs_from(window))]
        usual = int(6 * window.correlation_time) + 20
        limit = lab.allow(min(usual, 300) if self.design.automatic else length // 4 + 1, share=0.4)
        rate = yield from coupling.contraction_rate(lab, transition, metric, pairs, limit)
        size = len(metric.coordinates)
        share = coupling.grid_share(rate, size)

        def closed(share: float) -> Transition:
            schedule = self.design.closed(transition.schedule, geometry, share)
            return replace(transition, schedule=schedule)

        if self.design.automatic:
            return closed(max(share, 0.01))
        # Updates that stop contracting at some distance, like Metropolis, need many chances.
        options = [closed(s) for s in sorted({min(max(share, 20 / length), 1 / 3), 1 / 3})]
        limit = lab.allow(length // 2 + 1) if len(options) > 1 else 0
        costs = []
        for option in options if limit else ():
            times = yield from coupling.meeting_times(lab, option, 2 * pairs, limit)
            costs.append(coupling.mean_meeting_time(times, limit))
        return options[1] if costs and costs[1] < costs[0] else options[0]
