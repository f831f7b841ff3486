"""The pilot's picture of the posterior: a component for each region, and any symmetries.

Every mode that the search finds is put to two trials. A chain is run from it with the main
component's sampler. If that reaches no component, the place gets a warm-up of its own, which goes
on until its chains reach a component, prove to hold no mass, or are tuned and become one.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_circular.density.layout import coordinates_of
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.runs import Keep
from pymc_circular.execution.scheduler import Job
from pymc_circular.kernels.relabel import Relabel
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.budget import STAGE_SHARE
from pymc_circular.pilot.component import Component, evaluated, observe
from pymc_circular.pilot.regions import NEGLIGIBLE, SEPARATION
from pymc_circular.pilot.search.modes import (
    CLEARLY_HEAVIER,
    Mode,
    is_rounding_error,
    typical_point,
    worth_visiting,
)
from pymc_circular.pilot.search.ties import Ties
from pymc_circular.pilot.symmetries import find_symmetries
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.warmup.windows import FEWEST_ITERATIONS, warm_up
from pymc_circular.steps.design import Design

_STRETCHES = 12, 24, 48, 96  # of a chain from a mode; most reach the main region in the first
_ROWS = 16  # kept of each stretch, of which the first third is of a chain that is still arriving
_MOST_STEPS = 32  # in their trajectories, so that they do so cheaply
_MOST_COMPONENTS = 32  # each is consulted in every transition
_AFFORDABLE = 500_000  # evaluations for the other regions, or else twice those for the main one
# Windows of a minor region's warm-up: enough for a rough mass, and for a sampler to jump to.
_ROUGH_WINDOW, _LONGEST_WINDOW = 48, 384
_UNSETTLED = 2  # how much further off a mass may be before the first of those
_REORDERED = 0.02  # the share of folded draws from which a sampler was fitted to a blend of orders


class _Stray(NamedTuple):
    """A chain from a mode, which has reached no component."""

    mode: Mode
    positions: Matrix  # its latest
    lp: Floats


class Mixture:
    def __init__(self, trials: Trials, design: Design, ties: Ties | None, main: Component) -> None:
        self._trials, self._design, self._ties = trials, design, ties
        self._most_evaluations = trials.evaluations + max(_AFFORDABLE, 2 * trials.evaluations)
        self._dropped_log_mass = -math.inf
        self._light: list[Component] = []  # kept, so that no place is tried twice
        self._weighty: list[Mode] = []  # by the search's rough masses
        self.components = [main]  # the main one first; their draws are folded
        self.relabellings: list[Relabel] = []
        self.is_complete = True  # False if a region was found that it could not afford

    @property
    def main(self) -> Component:
        return self.components[0]

    @property
    def dropped_mass(self) -> float:
        """Of the heaviest region that was judged negligible, over the main one's."""
        return math.exp(min(self._dropped_log_mass - self.main.region.log_mass, 0.0))

    @property
    def may_jump(self) -> bool:
        """No jump would make up for chains that hardly mix, unless by relabelling them."""
        mixes = self.main.draws.are_mixing or bool(self.relabellings)
        return mixes and self._design.automatic and not self._trials.budget.is_sparing

    @property
    def joinable(self) -> list[Component]:
        """Those that get jumps. The others only give starts, which must find their own way."""
        others = [each for each in self.components[1:] if each.draws.are_mixing]
        return [self.main, *others] if self.may_jump else [self.main]

    @property
    def has_jumps(self) -> bool:
        return self.may_jump and bool(self.joinable[1:] or self.relabellings)

    def folded(self, positions: Matrix) -> Matrix:
        return reduce(lambda x, relabel: relabel.symmetry.folded(x), self.relabellings, positions)

    def holds(self, positions: Matrix, lp: Floats) -> bool:
        folded = self.folded(positions)
        known = lp if np.array_equal(folded, positions) else None  # a symmetry may be inexact
        if any(each.holds(folded, known) for each in self.components):
            return True
        # A light one's chains may have been far apart, so it answers for nothing higher than they.
        return any(lp.mean() <= x.model_lp.max() and x.holds(folded, known) for x in self._light)

    def absorb(self, modes: Sequence[Mode], best: Mode) -> Job[bool]:
        """Account for each of these modes; returns whether that took anything new."""
        visited, deficit = worth_visiting(modes, best)
        self._dropped_log_mass = max(self._dropped_log_mass, self.main.region.log_mass - deficit)
        least = best.log_mass - NEGLIGIBLE - CLEARLY_HEAVIER
        self._weighty += [x for x in visited if x.has_converged and x.log_mass > least]
        strays, size = (yield from self.strays(visited)), self._size
        if strays and size == 1 and self._design.automatic and not self._trials.budget.is_sparing:
            yield from self._add_symmetries(strays)
        for stray in strays:
            if self.holds(stray.positions, stray.lp):  # by a component that has been added since
                continue
            if len(self.components) == _MOST_COMPONENTS:
                self.is_complete = False
                break
            start = stray.mode._replace(position=self.folded(stray.mode.position))
            found = yield from warm_up(self._trials, self._design, start, self._ties, self._review)
            if self._outweighs_main(found) and self._rests_on_rounding_error(found):
                continue
            if self._is_light(found):
                self._light.append(found)
                self._dropped_log_mass = max(self._dropped_log_mass, found.region.log_mass)
            elif self._outweighs_main(found) and not self._is_spent:
                # A mode's mass is a rough guess. All that was judged by the old one is judged anew.
                old = best._replace(position=self.main.ends[0], has_converged=False)
                self.components, self.relabellings = [found], []
                yield from self.absorb([old, *modes], best)
                return True
            elif self._chains_apart(found):
                self.is_complete &= not (self.may_jump and self._is_spent)
                self.components.append((yield from self._in_order(found)))
        return self._size > size

    def witnesses(self) -> Matrix:
        """A point near each weighty mode that is no component's own, although its chain left it."""
        target, rng = self._design.target, self._trials.rng
        continuous, points = coordinates_of(target.continuous), []
        for number, mode in enumerate(self._weighty):
            if not (self.holds_mode(mode) or any(map(mode.repeats, self._weighty[:number]))):
                metric = Metric.diagonal(continuous, mode.position[continuous], mode.scale)
                points.append(typical_point(target.engine, mode.position, metric, rng)[0])
        return np.reshape(points, (len(points), target.layout.size))

    def holds_mode(self, mode: Mode) -> bool:
        if not mode.has_converged:
            return False
        typical_lp = self._design.target.density(mode.position) - self.main.sampler.size / 2
        return self.holds(mode.position[None], np.array([typical_lp]))

    def strays(self, modes: Sequence[Mode]) -> Job[list[_Stray]]:
        """Follow a chain from each mode that no component already explains."""
        trials, sampler = self._trials, self.main.sampler
        away = [
            _Stray(mode, mode.position[None], np.array([mode.height - sampler.size / 2]))
            for mode in modes
            if not self.holds_mode(mode)
        ]
        brisk = sampler.with_hmc(max_steps=min(_MOST_STEPS, trials.budget.most_steps)).transition()
        stuck: list[_Stray] = []
        for stretch in _STRETCHES:
            if not away:
                break
            iterations = max(trials.budget.allow(stretch, STAGE_SHARE), FEWEST_ITERATIONS)
            starts = sampler.to_state(self.folded(np.array([x.positions[-1] for x in away])))
            keep = Keep(thin=-(-iterations // _ROWS), states=True)
            runs = yield from trials.run_chains(brisk, list(starts), iterations, keep)
            followed, away = zip(away, starts, runs, strict=True), []
            for stray, start, run in followed:
                # A chain that cannot move at all would pay for every retry, to no end.
                if np.array_equal(start, run.end, equal_nan=True) or run.lp[-1] == -np.inf:
                    stuck.append(stray)
                    continue
                late = slice(len(run.lp) // 3, None)
                positions = sampler.to_model(run.states[late])
                lp = run.lp[late] - sampler.log_jacobians(positions)
                if not self.holds(positions, lp):
                    away.append(_Stray(stray.mode, positions, lp))
        return sorted(away + stuck, key=lambda stray: -stray.mode.log_mass)

    @property
    def _size(self) -> int:
        return len(self.components) + len(self.relabellings)

    @property
    def _is_spent(self) -> bool:
        trials = self._trials
        return trials.evaluations > self._most_evaluations or not trials.budget.could_allow()

    @property
    def _longest(self) -> int:
        """Of the windows of a minor region's warm-up."""
        return _LONGEST_WINDOW if self.may_jump else _ROUGH_WINDOW

    def _review(self, candidate: Component) -> list[int]:
        """Which chains of a warm-up are worth another window."""
        is_done = candidate.draws.iterations >= self._longest and not self._outweighs_main(
            candidate
        )
        if is_done or self._is_spent or self._is_light(candidate):
            return []
        return self._chains_apart(candidate)

    def _chains_apart(self, candidate: Component) -> list[int]:
        """By their later halves, since a chain may reach a component in the course of a window."""
        rows = candidate.draws.rows_by_chain
        return [
            chain
            for chain, late in enumerate(rows[:, rows.shape[1] // 2 :])
            if not self.holds(candidate.positions[late], candidate.model_lp[late])
        ]

    def _outweighs_main(self, candidate: Component) -> bool:
        own, main = candidate.region, self.main.region
        return own.log_mass - main.log_mass > CLEARLY_HEAVIER + max(own.doubt, own.error)

    def _rests_on_rounding_error(self, candidate: Component) -> bool:
        """Chains can climb from an ordinary place to where the density is only that."""
        target, highest = self._design.target, candidate.positions[candidate.model_lp.argmax()]
        continuous = candidate.sampler.hmc.metric.coordinates
        is_frozen = not candidate.draws.are_mixing
        return is_frozen and is_rounding_error(target.engine, highest, continuous)

    def _is_light(self, candidate: Component) -> bool:
        """Chains that have not filled their region understate its volume, and cannot tell.

        Until they have had as long as the main ones, it is taken to be no less than the main one's.
        But a region that is far higher is a funnel's neck, which is too narrow in any case.
        At first they may still be climbing, or in the neck of another funnel than the main one.
        """
        main, draws, apart = self.main.region, candidate.draws, self._chains_apart(candidate)
        # Chains that have left for a component would lend the region that one's mass.
        is_draining = 0 < len(apart) < len(draws.ends)
        rows = draws.rows_by_chain[apart if is_draining else slice(None)].ravel()
        own = candidate.region_of(rows) if is_draining else candidate.region
        rise = candidate.model_lp[rows].mean() - self.main.model_lp.mean()
        is_narrower = rise > SEPARATION * math.sqrt(len(own.centre))
        margin = own.doubt + main.doubt + CLEARLY_HEAVIER
        if draws.iterations < _ROUGH_WINDOW:
            margin *= _UNSETTLED
        elif is_narrower or is_draining or draws.are_mixing:
            margin = min(margin, own.error + main.error)
        deficit = main.log_mass - own.log_mass
        if not is_narrower and draws.iterations < min(self.main.draws.iterations, self._longest):
            deficit = min(deficit, -rise)
        return deficit > NEGLIGIBLE + margin

    def _add_symmetries(self, strays: Sequence[_Stray]) -> Job[None]:
        trials, centres = self._trials, np.array([x.positions.mean(axis=0) for x in strays])
        plain = yield from self.main.unmapped(trials)
        self.relabellings = yield from find_symmetries(trials, self._design.target, plain, centres)
        self.components[0] = yield from self._in_order(self.main)

    def _in_order(self, component: Component) -> Job[Component]:
        """Tuned again on folded draws, if labels changed places during its warm-up."""
        trials, folded = self._trials, self.folded(component.positions)
        if (folded != component.positions).any(axis=1).mean() <= _REORDERED:
            return component
        points = yield from evaluated(trials, folded)
        new = component.under(component.sampler.ties, points, self.folded(component.ends))
        if not (iterations := trials.budget.allow(_STRETCHES[-1], STAGE_SHARE)):
            return new
        adapted = yield from observe(trials, new.sampler, new.draws.ends, iterations, 1.0)
        return Component(adapted.sampler, new.draws)
