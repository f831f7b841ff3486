"""The pilot from end to end. Nothing that it draws is kept, and all that it decides is frozen."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.tuning.pilot.coupling.closing import Coupling, couple
from pymc_circular.tuning.pilot.earlier import WarmStart
from pymc_circular.tuning.pilot.fallback import Fallback
from pymc_circular.tuning.pilot.findings import cause_of_failure, is_artefact, modes_to_try_instead
from pymc_circular.tuning.pilot.initialiser import Initialiser
from pymc_circular.tuning.pilot.maps.kinds import KINDS
from pymc_circular.tuning.pilot.race import Entrant, race
from pymc_circular.tuning.pilot.search.modes import Mode
from pymc_circular.tuning.pilot.search.screening import Search
from pymc_circular.tuning.pilot.survey import Survey
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.tuning import Tuning
from pymc_circular.tuning.pilot.warmup.guess import Guess, Kind
from pymc_circular.tuning.pilot.warmup.rounds import warm_up
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.design import Design
from pymc_circular.warning import warn

_SEARCHES = 5  # of which the last must find nothing new
_FEWEST_BATCHES = 4  # of twenty starts; ten starts for each region seldom miss its like
_WORST_FIT = 10.0  # a Fisher divergence


class _Main(NamedTuple):
    """The main region, tuned under one kind of map."""

    survey: Survey
    modes: list[Mode]  # that it must account for, the best first
    is_searched: bool  # False if it passed over a mode that may be real
    finding: str
    coupling: Coupling | None  # of that region alone, if it was needed for a choice
    is_warm: bool

    @property
    def work(self) -> float:
        """With a premium for a poor fit, under which a run meets worse than any trial did.

        The trials' own allowance for tails has paid for a divergence of up to one.
        """
        if not self.coupling:
            return math.inf
        return self.coupling.work * max(1, min(_WORST_FIT, self.survey.main.sampler.divergence))


@dataclass
class Pilot:
    """The `search` has been run. `draws` and any `thin` are those of the circles to come."""

    trials: Trials
    design: Design
    initialiser: Initialiser
    search: Search
    draws: int
    thin: int | None
    announce: Callable[[str], None] = lambda phase: None
    fallback: Fallback | None = None

    def run(self, earlier: WarmStart | None = None) -> Job[Tuning]:
        self.announce("Pilot: tuning")
        main = (yield from self._resume(earlier)) if earlier else None
        main = main or (yield from self._choose_map())
        survey, coupling = main.survey, main.coupling
        # With a finding, no other mode is looked into.
        is_finished = not main.finding and (yield from self._account_for_modes(survey, main.modes))

        self.announce("Pilot: measuring contraction")
        if not coupling or survey.has_changed:
            coupling = yield from self._couple(survey, bool(main.finding))
        tuning = yield from coupling.tuning(self.draws, self.thin)
        return tuning._replace(
            mixture=coupling.mixture._replace(witnesses=survey.witnesses()),
            dropped_mass=survey.dropped_mass,
            found_all_regions=is_finished and main.is_searched and self.search.is_finished,
            finding=main.finding,
            is_warm=main.is_warm,
        )

    def _new_kinds(self) -> list[Kind]:
        return [kind(self.trials, self.design, self.search) for kind in KINDS]

    def _resume(self, earlier: WarmStart) -> Job[_Main | None]:
        """None if the earlier tuning no longer serves. Its regions are searched in any case."""
        hints = list(filter(self.initialiser.is_possible, earlier.positions(self.design)))
        main = None
        if found := earlier.guess(self._new_kinds()):
            main = yield from self._tune_main(*found, is_compared=True)
        if main and main.coupling and not main.coupling.is_hopeless(self.draws):
            yield from self.search.add_draws(hints[1:])
            return main._replace(modes=self.search.modes)
        yield from self.search.optimise(hints)
        return None

    def _choose_map(self) -> Job[_Main]:
        first, *others = (kind for kind in self._new_kinds() if kind.suits_model())
        # A long search is a sign of how hard the model's own coordinates are.
        entrants = [Entrant(first, self._begin(first, bool(others)), self.trials.evaluations)]
        return race(entrants + [Entrant(kind, self._begin(kind, True)) for kind in others])

    def _begin(self, kind: Kind, is_compared: bool) -> Job[_Main | None]:
        guess = yield from kind.guess(self.search.modes[0])
        return guess and (yield from self._tune_main(kind, guess, is_compared))

    def _tune_main(self, kind: Kind, guess: Guess, is_compared: bool) -> Job[_Main | None]:
        trials = self.trials
        design = self.design
        modes = self.search.modes
        is_searched = True
        if not (window := (yield from self._warm_up(guess))):
            return None
        if others := modes_to_try_instead(design, window, modes):
            modes, is_searched = others, is_artefact(design.target, modes[0], others[0])
            again = yield from kind.guess(modes[0])
            if not (again and (window := (yield from self._warm_up(again)))):
                return None
        if len(design.target.layout.discrete):
            self.initialiser.refuse_frozen(window.positions, trials.rng)
        survey = Survey([kind, self._new_kinds()[0]], window)
        finding = cause_of_failure(trials, design, window)
        coupling = (yield from self._couple(survey, bool(finding))) if is_compared else None
        return _Main(survey, modes, is_searched, finding, coupling, bool(guess.earlier))

    def _warm_up(self, guess: Guess) -> Job[Window | None]:
        review = self.fallback.note if self.fallback else None
        target = self.design.target
        window = yield from warm_up(self.trials, self.design, guess, review)
        if window and (
            mismatch := target.mismatch_of(window.sampler.map.forms(), window.positions)
        ):
            warn(
                f"As pymc_circular compiled the model, {mismatch}, so the model is sampled in its "
                "own coordinates. Please report this."
            )
            return None
        return window

    def _account_for_modes(self, survey: Survey, modes: list[Mode]) -> Job[bool]:
        """Returns whether the search ended because it found no more."""
        search = self.search
        best = modes[0]
        modes = modes + (yield from search.add_draws(survey.sightings()))
        if not survey.contains_mode(best):
            modes += yield from search.widen([survey.main.ends[0]])
        for _ in range(_SEARCHES):
            has_grown = yield from survey.merge(modes, best)
            if not (has_grown and survey.may_jump and survey.is_complete):
                return survey.is_complete
            # A run that weighs its regions can pass, so the search goes on until it finds no more.
            ends = [window.ends[0] for window in survey.windows]
            modes = yield from search.widen(ends, max(_FEWEST_BATCHES, len(ends) // 2))
        return False

    def _couple(self, survey: Survey, is_hopeless: bool) -> Job[Coupling]:
        # Giving the `thin` that a run chose must not change its transition.
        is_moot = bool(self.thin) and (survey.has_jumps or not self.design.automatic)
        length = self.draws * (self.thin or 1)
        return couple(self.initialiser, survey, length, is_measured=not (is_hopeless or is_moot))
