"""Follow up the scouts that ended away from the main region: a mode is never averaged away."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.circle.scheduler import Job
from pymc_circular.kernels.engine import Keep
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


class _Visit(NamedTuple):
    end: Floats
    region: Region


def hopeless_margin(size: int) -> float:
    """A scout's measure of mass ignores correlation, which can hide a few nats a dimension."""
    return 30 + 6 * size


def distinct_ends(scouts: Sequence[Scout], explorer: Explorer) -> list[Floats]:
    """Where the scouts after the first ended, less repeats and modes that are hopelessly low."""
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
        ends.append(scout.position)
    return ends


def survey(
    lab: Lab, explorer: Explorer, window: Window, visitors: Sequence[Floats], discrete: Ints
) -> Job[list[Region]]:
    """The main region, then each other that held a visitor and is not clearly negligible."""
    metric, geometry = explorer.hmc.metric, geometry_of(explorer, window)
    main = Region.around(window.states, window.gradients, window.lp, metric)
    transition = explorer.with_hmc(max_steps=32).transition()

    def visit(starts: Sequence[Floats], length: int) -> Job[list[_Visit]]:
        """Walk from each start; return the walks that stayed away, and may matter."""
        # The budget may be spent, but a mode must not be dropped unseen.
        iterations = max(lab.allow(length, share=0.3), 4)
        keep = Keep(thin=-(-iterations // _ROWS), states=True, gradients=True)
        visits, group = [], max(4, _ENTRIES_AT_ONCE // (_ROWS * len(main.centre)))
        for first in range(0, len(starts), group):
            some = starts[first : first + group]
            for run in (yield from lab.walk(transition, some, iterations, keep, _ADAPTATION)):
                late = slice(len(run.lp) // 3, None)
                region = Region.around(run.states[late], run.gradients[late], run.lp[late], metric)
                rising = run.lp[-1] - run.lp[len(run.lp) // 2] > 3 + np.sqrt(len(main.centre))
                matters = rising or not region.is_negligible_beside(main)
                if matters and are_separate(main, region, geometry, discrete):
                    visits.append(_Visit(run.end, region))
        return visits

    pending, others = list(visitors), []
    length = int(np.clip(2 * window.correlation_time, 12, 128))
    for number in range(_VISITS + _FURTHER_VISITS):
        if not pending:
            break
        visits = yield from visit(pending, min(length << number, _LONGEST_VISIT))
        if number + 1 >= _VISITS:
            visits = [v for v in visits if not v.region.is_negligible_beside(main)]
            # A light region is often a funnel's neck, which a walk leaves if it is given time.
            last = number + 1 == _VISITS + _FURTHER_VISITS or not lab.has_budget
            light = [not last and v.region.may_be_negligible_beside(main) for v in visits]
            others += [v.region for v, waits in zip(visits, light, strict=True) if not waits]
            visits = list(itertools.compress(visits, light))
        pending = [v.end for v in visits]

    regions = [main]
    for region in sorted(others, key=lambda region: -region.log_mass):
        if all(are_separate(known, region, geometry, discrete) for known in regions[1:]):
            regions.append(region)
    return regions
