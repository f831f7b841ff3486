"""Choose between the usual pilot and that for a latent field, by the work that each foresees.

Neither is known to be better beforehand. So the usual pilot goes first, and is set aside whenever
it has spent a fair share of what the field would cost.
"""

import logging
import warnings
from collections.abc import Callable, Sequence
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
from pymc_circular.pilot.fields.tuning import FieldTuning, tune_field
from pymc_circular.pilot.initialiser import Initialiser
from pymc_circular.pilot.regions import SEPARATION
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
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
_LEAST_BUDGET = 100  # iterations; reading a field cannot be stopped, and fewer would not tune it
_UNMAPPED = 30  # a usual mixing time at which some funnel is likely to be left unmapped
_SHARE = 0.15  # a usual pilot that needs more is followed by a run that is longer still
_FEWEST_TRANSITIONS = 7000  # of a run with a field, with its pilot and its starts
# Evaluations in the usual pilot's first stage, which cannot be set aside.
_FIRST_STAGE_PER_COORDINATE, _LONGEST_FIRST_STAGE = 60, 20_000


class _Usual:
    """The usual pilot, which can be run a little at a time."""

    def __init__(self, job: Job[Tuning], costs: Costs) -> None:
        self._job, self._costs = job, costs
        self._results: Any = None
        self._evaluations = 0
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
        first_stage = min(_FIRST_STAGE_PER_COORDINATE * costs.size, _LONGEST_FIRST_STAGE)
        allowed = patience * _SHARE * work / costs.step
        while not self.tuning and max(self._evaluations, first_stage) < allowed:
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
        return LatentField.find(design.target.graph)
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
    return is_free and not design.summation and bool(candidates(target.graph))


def best_pilot(
    trials: Trials,
    design: Design,
    usual_pilot: Job[Tuning],
    initialiser: Initialiser,
    starts: Sequence[Floats],
    draws: int,
    attach: Callable[[LatentField], None],
) -> Job[Tuning]:
    """`attach` makes a field ready wherever chains run."""
    target = design.target
    costs = Costs.of(target)
    usual, chosen = _Usual(usual_pilot, costs), None
    setup = _SETUP_WORK * (_NUMBA_SLOWING if NUMBA in target.route else 1)
    is_wanted = not (yield from usual.beats(setup)) and trials.budget.could_allow(_LEAST_BUDGET)
    if is_wanted and (field := _guarded(partial(_read_field, design))):
        costs = costs.with_field(field, target)
        least = setup + _FEWEST_TRANSITIONS * costs.of_transition(1)
        patience = _PATIENCE if len(field.hyperparameters) > _MANY_HYPERPARAMETERS else 1.0
        if not (yield from usual.beats(least, patience)):
            _guarded(partial(attach, field))
        if target.engine.field:
            found = yield from tune_field(trials, design, field, initialiser, starts, costs, draws)
            if found and (smaller := _guarded(partial(_without_modes, target, field, found))):
                attach(smaller)
                costs = costs.with_field(smaller, target)
                found = yield from tune_field(
                    trials, design, smaller, initialiser, starts, costs, draws
                )
            patience = _PATIENCE if found and found.correlation_time > _SLOW_MIXING else 1.0
            if found and found.is_stranded:  # its run would fail, but jumps may join the modes
                yield from usual.finish()
                chosen = None if usual.has_regions else found.tuning
            elif found and not (yield from usual.beats(found.work / _BENEFIT_OF_DOUBT, patience)):
                chosen = found.tuning
    if chosen is None:
        target.engine.attach(None)
        chosen = yield from usual.finish()
    return chosen
