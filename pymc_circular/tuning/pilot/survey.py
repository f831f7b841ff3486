"""Account for every mode that the search finds, and so build the mixture.

Each is put to two trials. A chain is run from it with the main region's sampler. If that reaches no
component, the place gets a warm-up of its own, which goes on until its chains reach a component,
prove to hold no mass, or are tuned and become one.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.mixture import MOST_COMPONENTS, SEPARATION, Mixture
from pymc_circular.chains.engine.runs import Keep
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.chains.kernels.relabel import Relabel
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.pilot.budget import STAGE_SHARE
from pymc_circular.tuning.pilot.mass import NEGLIGIBLE
from pymc_circular.tuning.pilot.search.modes import (
    CLEARLY_HEAVIER,
    Mode,
    distinct_modes,
    is_rounding_error,
    near_mode,
    worth_visiting,
)
from pymc_circular.tuning.pilot.symmetries import find_symmetries
from pymc_circular.tuning.pilot.warmup.guess import Kind
from pymc_circular.tuning.pilot.warmup.rounds import FEWEST_ITERATIONS, warm_up
from pymc_circular.tuning.pilot.window import Window, evaluated, observe

_STRETCHES = 12, 24, 48, 96  # of a chain from a mode; most reach the main region in the first
_ROWS = 16  # kept of each stretch, of which the first third is of a chain that is still arriving
_MOST_STEPS = 32  # in their trajectories, so that they do so cheaply
_STRUGGLING = 2  # times the usual cost of a whole trial; a warm-up of its own then costs less
_AFFORDABLE = 500_000  # evaluations for the other regions, or else twice those for the main one
# Rounds of a minor region's warm-up: enough for a rough mass, and for a sampler to jump to.
_ROUGH_ROUND, _LONGEST_ROUND = 48, 384
_UNSETTLED = 2  # how much further off a mass may be before the first of those
_REORDERED = 0.02  # the share of folded draws from which a sampler was fitted to a blend of orders


class _Unassigned(NamedTuple):
    """A chain from a mode, which has reached no component."""

    mode: Mode
    positions: Matrix  # its latest
    lp: Floats
    evaluations: int = 0


class Survey:
    def __init__(self, kinds: Sequence[Kind], main: Window) -> None:
        """A further region gets the first of these `kinds` of map that serves it."""
        self._kinds = kinds
        self.trials = kinds[0].trials
        self.design = kinds[0].design
        self._first_main = main
        self._most_evaluations = 0
        self._dropped_log_mass = -math.inf
        self._passed_over: list[Window] = []  # kept, so that no place is tried twice
        self._stragglers: list[Floats] = []  # chains that others had left behind
        self._weighty: list[Mode] = []  # by the search's rough masses
        self.windows = [main]  # one for each component; their draws are folded
        self.relabellings: list[Relabel] = []
        self.is_complete = True  # False if a region was found that it could not afford

    @property
    def mixture(self) -> Mixture:
        """With no jumps yet."""
        main, *others = (window.component for window in self.windows)
        symmetries = tuple(relabel.symmetry for relabel in self.relabellings)
        return Mixture((main, *(each._replace(weight=0.0) for each in others)), symmetries)

    @property
    def has_changed(self) -> bool:
        return self.main is not self._first_main or self._size > 1

    @property
    def main(self) -> Window:
        return self.windows[0]

    @property
    def dropped_mass(self) -> float:
        """Of the heaviest region that was judged negligible, over the main one's."""
        return math.exp(min(self._dropped_log_mass - self.main.mass.log, 0.0))

    @property
    def may_jump(self) -> bool:
        """No jump would make up for chains that hardly mix, unless by relabelling them."""
        mixes = self.main.draws.are_mixing or bool(self.relabellings)
        return mixes and self.design.automatic and not self.trials.budget.is_sparing

    @property
    def joinable(self) -> list[Window]:
        """Those that get jumps. The others only give starts, which must find their own way."""
        others = [each for each in self.windows[1:] if each.draws.are_mixing]
        return [self.main, *others] if self.may_jump else [self.main]

    @property
    def has_jumps(self) -> bool:
        return self.may_jump and bool(self.joinable[1:] or self.relabellings)

    def sightings(self) -> list[Floats]:
        return self._kinds[0].sightings(self.main)

    def contains(self, positions: Matrix, lp: Floats) -> bool:
        folded = self.mixture.folded(positions)
        known = lp if np.array_equal(folded, positions) else None  # a symmetry may be inexact
        # Its chains may have been far apart, so it answers for nothing higher than they.
        tried = [window for window in self._passed_over if lp.mean() <= window.model_lp.max()]
        return any(each.component.contains(folded, known) for each in (*self.windows, *tried))

    def contains_mode(self, mode: Mode) -> bool:
        if not mode.has_converged:
            return False
        typical_lp = self.design.target.density(mode.position) - len(mode.scale) / 2
        return self.contains(mode.position[None], np.array([typical_lp]))

    def merge(self, modes: Sequence[Mode], best: Mode) -> Job[bool]:
        """Account for each of these modes; returns whether that took anything new."""
        spent = self.trials.evaluations
        self._most_evaluations = self._most_evaluations or spent + max(_AFFORDABLE, 2 * spent)
        visited, deficit = worth_visiting(modes, best)
        self._dropped_log_mass = max(self._dropped_log_mass, self.main.mass.log - deficit)
        least = best.log_mass - NEGLIGIBLE - CLEARLY_HEAVIER
        self._weighty += [x for x in visited if x.has_converged and x.log_mass > least]
        unassigned = yield from self.unassigned(visited)
        size = self._size
        if unassigned and size == 1 and self.design.automatic and not self.trials.budget.is_sparing:
            yield from self._add_symmetries(unassigned)
        for chain in unassigned:
            if self.contains(chain.positions, chain.lp):  # a component may have been added since
                continue
            if len(self.windows) == MOST_COMPONENTS:
                self.is_complete = False
                break
            found = yield from self._warm_up(chain.mode)
            if self._outweighs_main(found) and self._rests_on_rounding_error(found):
                continue
            apart = self._chains_apart(found)
            if self._is_light(found, apart):
                self._passed_over.append(found)
                self._dropped_log_mass = max(self._dropped_log_mass, found.mass.log)
            elif self._outweighs_main(found) and not self._is_spent:
                # A mode's mass is a rough guess. All that was judged by the old one is judged anew.
                old = best._replace(position=self.main.ends[0], has_converged=False)
                self.windows = [found]
                self.relabellings = []
                yield from self.merge([old, *modes], best)
                return True
            elif 0 < len(apart) < len(found.ends) and not found.draws.are_mixing:
                # A slow way into a component, whose draws give no shape to disperse starts by.
                self._passed_over.append(found)
                self._stragglers += list(found.ends[apart])
            elif apart:
                self.is_complete &= not (self.may_jump and self._is_spent)
                self.windows.append((yield from self._in_order(found)))
        return self._size > size

    def witnesses(self) -> Matrix:
        """The stragglers, and a point near each weighty mode that is no component's own."""
        target = self.design.target
        points = list(self._stragglers)
        continuous = coordinates_of(target.continuous)
        for mode in distinct_modes(self._weighty):
            if not self.contains_mode(mode):
                points.append(near_mode(target.engine, mode, continuous, self.trials.rng)[0])
        return np.reshape(points, (len(points), target.layout.size))

    def unassigned(self, modes: Sequence[Mode]) -> Job[list[_Unassigned]]:
        """Follow a chain from each mode that no component already explains."""
        trials, sampler = self.trials, self.main.sampler
        away = [
            _Unassigned(mode, mode.position[None], np.array([mode.height - len(mode.scale) / 2]))
            for mode in modes
            if not self.contains_mode(mode)
        ]
        brisk = sampler.with_most_steps(min(_MOST_STEPS, trials.budget.most_steps)).transition
        stuck: list[_Unassigned] = []
        most_evaluations = _STRUGGLING * self._kinds[0].longest_trial * sampler.cost
        for stretch, total in zip(_STRETCHES, itertools.accumulate(_STRETCHES), strict=True):
            if not away or total > self._kinds[0].longest_trial:
                break
            iterations = max(trials.budget.allow(stretch, STAGE_SHARE), FEWEST_ITERATIONS)
            starts = brisk.state_at(self.mixture.folded(np.array([x.positions[-1] for x in away])))
            keep = Keep(thin=-(-iterations // _ROWS), states=True)
            runs = yield from trials.run_chains(brisk, list(starts), iterations, keep)
            followed = zip(away, starts, runs, strict=True)
            away = []
            for chain, start, run in followed:
                # A chain that cannot move at all would pay for every retry, to no end.
                if np.array_equal(start, run.end, equal_nan=True) or not run.lp[-1] > -np.inf:
                    stuck.append(chain)
                    continue
                late = slice(len(run.lp) // 3, None)
                positions = brisk.position_at(run.states[late])
                lp = run.lp[late] - brisk.state_map.from_model(positions)[1]
                if self.contains(positions, lp):
                    continue
                left = _Unassigned(chain.mode, positions, lp, chain.evaluations + run.evaluations)
                (stuck if left.evaluations > most_evaluations else away).append(left)
        return sorted(away + stuck, key=lambda chain: -chain.mode.log_mass)

    def _warm_up(self, mode: Mode) -> Job[Window]:
        mode = mode._replace(position=self.mixture.folded(mode.position))
        for kind in self._kinds:
            guess = yield from kind.guess(mode)
            rounds = guess and warm_up(
                self.trials, self.design, guess, self._review, self._is_weighed
            )
            if rounds and (found := (yield from rounds)):
                return found
        raise AssertionError("The last kind of map serves any region.")

    @property
    def _size(self) -> int:
        return len(self.windows) + len(self.relabellings)

    @property
    def _is_spent(self) -> bool:
        trials = self.trials
        return trials.evaluations > self._most_evaluations or not trials.budget.could_allow()

    @property
    def _longest(self) -> int:
        """Of the rounds of a minor region's warm-up."""
        return _LONGEST_ROUND if self.may_jump else _ROUGH_ROUND

    def _review(self, candidate: Window) -> list[int]:
        """Which chains of a warm-up are worth another round."""
        is_long = candidate.draws.iterations >= self._longest
        if self._is_spent or (is_long and not self._outweighs_main(candidate)):
            return []
        apart = self._chains_apart(candidate)
        return [] if self._is_light(candidate, apart) else apart

    def _is_weighed(self, candidate: Window) -> bool:
        """One that seems light must go on until that can be trusted, however well it mixes."""
        seems_light = self.main.mass.log - candidate.mass.log > NEGLIGIBLE
        return not seems_light or candidate.draws.iterations >= _ROUGH_ROUND

    def _chains_apart(self, candidate: Window) -> list[int]:
        """By their later halves, since a chain may reach a component in the course of a round."""
        rows = candidate.draws.rows_by_chain
        return [
            chain
            for chain, late in enumerate(rows[:, rows.shape[1] // 2 :])
            if not self.contains(candidate.positions[late], candidate.model_lp[late])
        ]

    def _outweighs_main(self, candidate: Window) -> bool:
        own, main = candidate.mass, self.main.mass
        return own.log - main.log > CLEARLY_HEAVIER + max(own.bound, own.error)

    def _rests_on_rounding_error(self, candidate: Window) -> bool:
        """Chains can climb from an ordinary place to where the density is only that."""
        target = self.design.target
        highest = candidate.positions[candidate.model_lp.argmax()]
        continuous = candidate.sampler.metric.coordinates
        is_frozen = not candidate.draws.are_mixing
        return is_frozen and is_rounding_error(target.engine, highest, continuous)

    def _is_light(self, candidate: Window, apart: list[int]) -> bool:
        """Chains that have not filled their region understate its volume, and cannot tell.

        Until they have had as long as the main ones, it is taken to be no less than the main one's.
        But a region that is far higher is a funnel's neck, which is too narrow in any case.
        At first they may still be climbing, or in the neck of another funnel than the main one.
        """
        main, draws = self.main.mass, candidate.draws
        # Chains that have left for a component would lend the region that one's mass.
        is_draining = 0 < len(apart) < len(draws.ends)
        rows = draws.rows_by_chain[apart if is_draining else slice(None)].ravel()
        own = candidate.mass_of(rows) if is_draining else candidate.mass
        rise = candidate.model_lp[rows].mean() - self.main.model_lp.mean()
        is_narrower = rise > SEPARATION * math.sqrt(draws.states.shape[1])
        margin = own.bound + main.bound + CLEARLY_HEAVIER
        if draws.iterations < _ROUGH_ROUND:
            margin *= _UNSETTLED
        elif is_narrower:  # its error only grows as chains drift along the neck
            margin = main.error + min(own.error, CLEARLY_HEAVIER)
        elif is_draining or draws.are_mixing:
            margin = min(margin, own.error + main.error)
        deficit = main.log - own.log
        if not is_narrower and draws.iterations < min(self.main.draws.iterations, self._longest):
            deficit = min(deficit, -rise)
        return deficit > NEGLIGIBLE + margin

    def _add_symmetries(self, chains: Sequence[_Unassigned]) -> Job[None]:
        trials = self.trials
        centres = np.array([x.positions.mean(axis=0) for x in chains])
        plain = yield from self.main.unmapped(trials)
        self.relabellings = yield from find_symmetries(trials, self.design.target, plain, centres)
        self.windows[0] = yield from self._in_order(self.main)

    def _in_order(self, window: Window) -> Job[Window]:
        """Tuned again on folded draws, if labels changed places during its warm-up."""
        trials, mixture = self.trials, self.mixture
        folded = mixture.folded(window.positions)
        if (folded != window.positions).any(axis=1).mean() <= _REORDERED:
            return window
        points = yield from evaluated(trials, folded, window.sampler.hmc.force)
        new = window.under(window.sampler.base, points, mixture.folded(window.ends))
        if not (iterations := trials.budget.allow(_STRETCHES[-1], STAGE_SHARE)):
            return new
        adapted = yield from observe(trials, new.sampler, new.draws.ends, iterations, 1.0)
        return Window(adapted.sampler, new.draws)
