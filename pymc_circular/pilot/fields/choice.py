"""Choose between the usual pilot and that for a latent field, by the work that each foresees.

Neither is known to be better beforehand. So the usual pilot goes first, and is set aside whenever
it has spent a fair share of what the field would cost.
"""

import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pymc_circular.compiler.function import NUMBA
from pymc_circular.density.target import Target
from pymc_circular.engine.schedule import Schedule
from pymc_circular.execution.scheduler import Job
from pymc_circular.kernels.hmc import HMC
from pymc_circular.kernels.region_jump import RegionJump
from pymc_circular.latent.field import LatentField
from pymc_circular.latent.forms import TooLargeError
from pymc_circular.latent.selection import FEW_ELEMENTS, candidates
from pymc_circular.native import Floats
from pymc_circular.pilot.fields.costs import Costs, thin_to_meet
from pymc_circular.pilot.fields.modes import FieldMode, ModeSearch
from pymc_circular.pilot.fields.tuning import FieldTuning, tune_field, typical_positions
from pymc_circular.pilot.initialiser import Initialiser
from pymc_circular.pilot.regions import SEPARATION
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.pilot.search.screening import Search
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pilot.witnesses import unmet
from pymc_circular.steps.design import Design

T = TypeVar("T")
_log = logging.getLogger("pymc.circular")
_SETUP_WORK = 1.5e9  # to read a field from the graph, compile it and find its modes
_NUMBA_SLOWING = 8  # of that, where the model is compiled by Numba
_BENEFIT_OF_DOUBT = 2  # for the field, since the usual forecast leaves out slow mixing
_USUAL_THIN, _TAIL_ALLOWANCE = 2, 1.5  # a forecast that `draws` and `thin` do not change
# A field that mixes slowly is far from Gaussian, and its tails are slower still. The usual pilot
# then gets so many times its share, as it does beside many hyperparameters, which mix slowly.
_SLOW_MIXING, _MANY_HYPERPARAMETERS, _PATIENCE = 6, 16, 8
_SEARCHES = 3  # round the field's modes, of which the last must find nothing new
_LEAST_BUDGET = 100  # iterations; reading a field cannot be stopped, and fewer would not tune it
_UNMAPPED = 30  # a usual mixing time at which some funnel is likely to be left unmapped
_SHARE = 0.15  # a usual pilot that needs more is followed by a run that is longer still
_FEWEST_TRANSITIONS = 7000  # of a run with a field, with its pilot and its starts


class _Usual:
    """The usual pilot, which can be run a little at a time."""

    def __init__(self, job: Job[Tuning], costs: Costs, evaluations: int) -> None:
        """`evaluations` are those of the search."""
        self._job, self._costs = job, costs
        self._results: Any = None
        self._evaluations = evaluations
        self.tuning: Tuning | None = None

    def _advance(self) -> Job[None]:
        try:
            self._results = yield self._job.send(self._results)
        except StopIteration as stop:
            self.tuning = stop.value
        else:
            self._evaluations += sum(result.evaluations for result in self._results)

    def finish(self) -> Job[Tuning]:
        while not self.tuning:
            yield from self._advance()
        return self.tuning

    def beats(self, work: float, patience: float = 1.0) -> Job[bool]:
        """Whether it ends within a share of that work, and foresees a run that takes less."""
        costs = self._costs
        allowed = patience * _SHARE * work / costs.step
        while not self.tuning and self._evaluations < allowed:
            yield from self._advance()
        if self.tuning is None or self.tuning.thin_needed or self.tuning.mixing_time > _UNMAPPED:
            return False
        if self.has_regions:
            return True  # a single approximation would not serve for them all
        to_meet = _TAIL_ALLOWANCE * thin_to_meet(self.tuning.meeting_time)
        hmc = next(x for x in self.tuning.schedule.leaves() if isinstance(x, HMC))
        steps = Sampler(Schedule(()), hmc).steps
        return max(_USUAL_THIN, to_meet) * costs.of_run(steps * costs.step) < work

    @property
    def has_regions(self) -> bool:
        if not (self.tuning and self.tuning.starts):
            return False
        has_jumps = isinstance(self.tuning.schedule.updates[0], RegionJump)
        return has_jumps or len(self.tuning.starts.regions) > 1


def _read_field(design: Design) -> LatentField | None:
    try:
        field = LatentField.find(design.target.graph)
        return None if field and field.is_plain_scaling else field
    except TooLargeError as error:
        _log.warning(
            f"The latent field is too large to standardise: it would need {error}. It is sampled "
            "in the model's own coordinates, which may be slow."
        )
    return None


def _without_modes(target: Target, field: LatentField, found: FieldTuning) -> LatentField | None:
    """If a mode is stranded, the field less the few small variables in which the modes differ.

    Those are then hyperparameters, whose proposal jumps between modes.
    """
    if not (found.is_stranded and (p0 := found.tuning.starts)):
        return None
    main, *others = p0.regions
    is_apart = np.any(
        [abs(x.centre - main.centre) > SEPARATION * p0.spread for x in others], axis=0
    )
    kept = [x for x in field.variables if x.size > FEW_ELEMENTS or not is_apart[x.span].any()]
    if len(kept) == len(field.variables):
        return None
    smaller = LatentField.named(target.graph, [variable.name for variable in kept])
    smaller.compile()
    return smaller


def _guarded(what: Callable[[], T]) -> T | None:
    """The usual pilot can take any model, so no fault in reading its field need end the run."""
    try:
        return what()
    except Exception as error:
        warnings.warn(
            f"The model's latent field could not be standardised ({error!r}), so it is sampled in "
            "its own coordinates, which may be slow. Please report this.",
            stacklevel=2,
        )
    return None


def may_have_field(design: Design) -> bool:
    target = design.target
    is_free = design.may_reparameterise and not target.engine.calls_python
    return is_free and bool(candidates(target.graph))


class _FieldPilot:
    """That for one attached field."""

    def __init__(
        self,
        trials: Trials,
        design: Design,
        field: LatentField,
        initialiser: Initialiser,
        costs: Costs,
        draws: int,
    ) -> None:
        self._own_search = ModeSearch(trials, design, field)
        self._tune = partial(
            tune_field, trials, design, field, initialiser, costs=costs, count=draws
        )
        self._typical = partial(
            typical_positions, field=field, initialiser=initialiser, trials=trials
        )
        self._modes: list[FieldMode] = []

    def tune(self, search: Search) -> Job[FieldTuning | None]:
        self._modes = self._own_search.modes(search.starts)
        return (yield from self._tune(self._modes)) if self._modes else None

    def account_for(self, search: Search, found: FieldTuning | None) -> Job[FieldTuning | None]:
        """Tuned again whenever the search has found a mode that its own did not."""
        unseen, unexplained, is_finished = search.modes, list[Floats](), False
        for _ in range(_SEARCHES):
            if not found:
                return None
            before = self._modes
            unseen = unseen + (yield from search.widen(self.draws_at_modes()))
            self._modes, more = yield from self._own_search.with_witnesses(
                before, found.tuning, unseen, search.modes[0]
            )
            unseen, unexplained = [], unexplained + more
            is_finished = self._modes == before
            if not is_finished:
                found = yield from self._tune(self._modes)
            if is_finished or (found and found.is_stranded):
                break
        return found and found.answering_to(unexplained, is_finished and search.is_finished)

    def draws_at_modes(self) -> list[Floats]:
        return [self._typical(mode)[0] for mode in self._modes]


def _promising_field(
    trials: Trials, design: Design, usual: _Usual, costs: Costs
) -> Job[LatentField | None]:
    setup = _SETUP_WORK * (_NUMBA_SLOWING if NUMBA in design.target.route else 1)
    is_wanted = not (yield from usual.beats(setup)) and trials.budget.could_allow(_LEAST_BUDGET)
    if not (is_wanted and (field := _guarded(partial(_read_field, design)))):
        return None
    least = setup + _FEWEST_TRANSITIONS * costs.with_field(field, design.target).of_transition(1)
    patience = _PATIENCE if len(field.hyperparameters) > _MANY_HYPERPARAMETERS else 1.0
    return None if (yield from usual.beats(least, patience)) else field


def best_pilot(
    trials: Trials,
    design: Design,
    usual_pilot: Callable[[], Job[Tuning]],
    initialiser: Initialiser,
    search: Search,
    draws: int,
    attach: Callable[[LatentField], None],
) -> Job[Tuning]:
    """`attach` makes a field ready wherever chains run. Each pilot answers to the other's modes."""
    target, costs = design.target, Costs.of(design.target)
    usual = _Usual(usual_pilot(), costs, trials.evaluations)
    if field := (yield from _promising_field(trials, design, usual, costs)):
        _guarded(partial(attach, field))
    if not (field and target.engine.field):
        return (yield from usual.finish())

    def pilot_for(field: LatentField) -> _FieldPilot:
        own_costs = costs.with_field(field, target)
        return _FieldPilot(trials, design, field, initialiser, own_costs, draws)

    pilot = pilot_for(field)
    found = yield from pilot.tune(search)
    if found and not found.is_stranded:
        patience = _PATIENCE if found.correlation_time > _SLOW_MIXING else 1.0
        if (yield from usual.beats(found.work / _BENEFIT_OF_DOUBT, patience)):
            tuning = yield from usual.finish()
            if not (yield from unmet(trials, tuning, pilot.draws_at_modes())):
                target.engine.attach(None)
                return tuning
    found = yield from pilot.account_for(search, found)
    if found and (smaller := _guarded(partial(_without_modes, target, field, found))):
        yield from search.add_draws(pilot.draws_at_modes())
        attach(smaller)
        pilot = pilot_for(smaller)
        found = yield from pilot.tune(search)
        found = yield from pilot.account_for(search, found)
    if found and not found.is_stranded:
        return found.tuning
    # The field's run would fail, but jumps may join the modes.
    yield from search.add_draws(pilot.draws_at_modes())
    tuning = yield from usual_pilot()
    if found and tuning.thin_needed:
        return found.tuning
    target.engine.attach(None)
    return tuning
