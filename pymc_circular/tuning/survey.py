"""Follow up the scouts that ended away from the main region: a mode is never averaged away."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.circle.scheduler import Job, together
from pymc_circular.kernels.engine import Keep, Run
from pymc_circular.kernels.metric import Metric
from pymc_circular.kernels.native import Floats, Ints
from pymc_circular.tuning.lab import Lab
from pymc_circular.tuning.regions import Region, are_separate
from pymc_circular.tuning.scouts import Scout
from pymc_circular.tuning.warmup import Explorer, Window, geometry_of

_ROWS = 16
_VISITS, _FURTHER_VISITS = 4, 4  # each twice as long as the last
_LONGEST_VISIT = 2048
_ENTRIES_AT_ONCE = 3_000_000
_ADAPTATION = 1.5
_STILL_TO_CLIMB = 100  # how much lower a scout may be if it has not reached a mode


class _Walker(NamedTuple):
    position: Floats
    scale: Floats  # as its scout measured it
    explorer: Explorer


def hopeless_margin(size: int) -> float:
    """A scout's measure of mass ignores correlation, which can hide a few nats a dimension."""
    return 30 + 6 * size


def distinct_ends(scouts: Sequence[Scout], explorer: Explorer) -> list[Scout]:
    """The scouts after the first, less repeats and modes that are hopelessly low."""
    metric, best = explorer.hmc.metric, scouts[0]
    margin = hopeless_margin(len(best.position))
    ends, modes = [], [metric.whitened(best.position)]
    for scout in scouts[1:]:
        if scout.log_mass < best.log_mass - margin * (1 if scout.at_mode else _STILL_TO_CLIMB):
            continue
        if scout.at_mode:
            z = metric.whitened(scout.position)
            if np.linalg.norm(modes - z, axis=1).min() < 1:
                continue
            modes.append(z)
        ends.append(scout)
    return ends


def _settled_in(walker: _Walker, run: Run, region: Region, main: Explorer) -> _Walker:
    """Where the main metric all but stops a walk, as in a funnel's neck, give it one of its own."""
    explorer, metric = walker.explorer.adapted([run]), region.metric
    if metric is not main.hmc.metric:
        explorer = explorer.with_hmc(metric=metric._replace(scale=metric.scale * region.width))
    elif explorer.hmc.scale[0] < main.hmc.scale[0] / 4:
        metric = Metric.diagonal(metric.coordinates, run.end[metric.coordinates], walker.scale)
        explorer = explorer.with_hmc(metric=metric, scale=np.array([0.3]))
    return walker._replace(position=run.end, explorer=explorer)


def _may_be_an_outskirt(region: Region, main: Region) -> bool:
    """A neck or a tail of the main region, which a walk leaves if it is given time."""
    is_alike = region.metric is main.metric and region.is_level_with(main)
    return not is_alike and region.log_mass < main.log_mass + main.doubt


def survey(
    lab: Lab, explorer: Explorer, window: Window, visitors: Sequence[Scout], discrete: Ints
) -> Job[list[Region]]:
    """The main region, then each other that held a visitor and is not clearly negligible."""
    metric, geometry = explorer.hmc.metric, geometry_of(explorer, window)
    main = Region.around(window.states, window.gradients, window.lp, metric)

    def visit(walker: _Walker, iterations: int) -> Job[list[tuple[_Walker, Region]]]:
        """Walk on; the list is empty unless the walk stayed away, and may matter."""
        keep = Keep(thin=-(-iterations // _ROWS), states=True, gradients=True)
        transition = walker.explorer.transition()
        (run,) = yield from lab.walk(transition, [walker.position], iterations, keep, _ADAPTATION)
        late = slice(len(run.lp) // 3, None)
        if not are_separate(main.draws, run.states[late], geometry, discrete):
            return []
        own = walker.explorer.hmc.metric
        region = Region.around(run.states[late], run.gradients[late], run.lp[late], own)
        rising = run.lp[-1] - run.lp[len(run.lp) // 2] > 3 + np.sqrt(len(main.centre))
        if region.is_negligible_beside(main) and not rising:
            return []
        return [(_settled_in(walker, run, region, explorer), region)]

    brisk = explorer.with_hmc(max_steps=32)
    pending, others = [_Walker(scout.position, scout.scale, brisk) for scout in visitors], []
    length = int(np.clip(2 * window.correlation_time, 12, 128))
    group = max(4, _ENTRIES_AT_ONCE // (_ROWS * len(main.centre)))
    for number in range(_VISITS + _FURTHER_VISITS):
        if not pending:
            break
        # The budget may be spent, but a mode must not be dropped unseen.
        iterations = max(lab.allow(min(length << number, _LONGEST_VISIT), share=0.3), 4)
        visits: list[tuple[_Walker, Region]] = []
        for first in range(0, len(pending), group):
            jobs = [visit(walker, iterations) for walker in pending[first : first + group]]
            visits += itertools.chain(*(yield from together(jobs)))
        last = number + 1 == _VISITS + _FURTHER_VISITS or not lab.has_budget
        pending = []
        for walker, region in visits:
            if number + 1 < _VISITS:
                pending.append(walker)
            elif region.is_negligible_beside(main):
                continue
            elif not last and _may_be_an_outskirt(region, main):
                pending.append(walker)
            else:
                others.append(region)

    regions = [main]
    for region in sorted(others, key=lambda region: -region.log_mass):
        if all(are_separate(x.draws, region.draws, geometry, discrete) for x in regions[1:]):
            regions.append(region)
    return regions
