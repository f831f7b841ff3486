"""Time how soon dispersed starts meet, and choose the transition whose run would cost least."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import NORMAL
from pymc_circular.chains.engine.mixture import Mixture
from pymc_circular.chains.engine.runs import Keep
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.pilot.coupling import variants
from pymc_circular.tuning.pilot.coupling.contraction import (
    mean_meeting_time,
    meeting_times,
    meeting_times_if_any,
)
from pymc_circular.tuning.pilot.coupling.thinning import (
    MEETINGS_PER_CIRCLE,
    USUAL_DRAWS,
    Performance,
)
from pymc_circular.tuning.pilot.dispersal import starts_around
from pymc_circular.tuning.pilot.draws import Draws
from pymc_circular.tuning.pilot.initialiser import Initialiser
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.window import Window

_PAIRS = 8  # gives the mean meeting time to within about a third
_SHORTEST_TRIAL, _TRIAL_CORRELATION_TIMES = 200, 40  # pairs that will meet have mostly met by then
_MOST_TRIAL_STEPS = 40_000  # a slower meeting could not be afforded anyway
_CHAINS, _MIXING_TRIAL = 4, 128  # gives a short correlation time to within about a third
_MANY_PAIRS, _HOLDS = 64, 4  # the slowest of so many takes about so many correlation times
_SLOW, _SLOW_CORRELATION_TIMES = 25, 5  # chains then mix, but are not drawn together
_FAR_FROM_NORMAL = 0.2  # in Fisher divergence: tails may be slow, though no trial went far out
_EXPENSIVE = 16  # gradients for each draw, from which proposals that often fail may cost less
_WORTHWHILE = 1.25  # a smaller saving is within the noise of the trials
# The less normal a target is, the slower are its tails, which a short pilot hardly sees. Beside
# discrete variables most of the divergence is of another kind: gradients are conditional on them.
# And a heavy-tailed proposal leaves a tail at once.
_TAIL_ALLOWANCE, _MILD_TAIL_ALLOWANCE = 3, 1


class _Variant(NamedTuple):
    transition: Transition
    steps: float
    price: float = 1.0


class Comparison:
    """Of transitions, from the same pairs of a dispersed start and a typical draw."""

    def __init__(
        self, trials: Trials, main: Window, mixture: Mixture, initialiser: Initialiser
    ) -> None:
        self._trials = trials
        self._main = main
        self._sampler = main.sampler
        self._mixture, self._initialiser = mixture, initialiser
        homes = np.array([0] * _PAIRS + list(range(1, min(_PAIRS, len(mixture.components)))))
        self._partners = trials.rng.choice(mixture.main.draws, len(homes))
        self._starts = starts_around(mixture, homes, initialiser, trials.rng)

    def measure(self, transition: Transition, correlation_time: float) -> Job[Performance]:
        """Of the transition as it was tuned."""
        sampler = self._sampler
        wanted = _SHORTEST_TRIAL + _TRIAL_CORRELATION_TIMES * correlation_time
        found = yield from self._meetings(_Variant(transition, sampler.cost), wanted)
        if not found.trial_length:  # the budget left none
            found = found._replace(meeting_time=_SLOW_CORRELATION_TIMES * correlation_time)
        if sampler.discrete.updates or sampler.difference_steps is not None:
            found = found._replace(steps_to_meet=0.0)  # most evaluations were no steps
        time = min(correlation_time, max(found.meeting_time, 1))  # a meeting bounds it
        return found._replace(mixing_time=time * self._tail_allowance(False))

    def prolonged(self, transition: Transition, found: Performance) -> Job[Performance]:
        """Where no pair met, wait as long as a circle could afford: a failed run costs far more."""
        longest = int(_MOST_TRIAL_STEPS / found.steps)
        is_longer = longest > _WORTHWHILE * found.trial_length > 0
        if found.longest_meeting or not (is_longer and self._trials.budget.could_allow(longest)):
            return found
        again = yield from self._meetings(_Variant(transition, found.steps), longest)
        counted = again.steps_to_meet if found.steps_to_meet else 0.0
        return again._replace(mixing_time=found.mixing_time, steps_to_meet=counted)

    def best(
        self, target: Target, transition: Transition, correlation_time: float
    ) -> Job[tuple[Transition, Performance]]:
        best = plain = yield from self.measure(transition, correlation_time)
        for variant in self._variants(target, transition, plain, correlation_time):
            if not self._trials.budget.could_allow():
                break
            # A pair that takes four times what the mean may be shows that it is no better.
            affordable = best.cost / variant.steps / variant.price * USUAL_DRAWS
            limit = min(plain.trial_length, 4 * affordable / MEETINGS_PER_CIRCLE)
            found = yield from self._meetings(variant, limit)
            strands_more = found.is_stranded and not best.is_stranded
            if strands_more or not found.longest_meeting or _WORTHWHILE * found.cost > best.cost:
                continue
            time = (yield from self._correlation_time(variant)) * self._tail_allowance(True)
            if variant.transition.force == NORMAL:
                time = max(time, (yield from self._longest_hold(variant, limit)) / _HOLDS)
            if _WORTHWHILE * (found := found._replace(mixing_time=time)).cost < best.cost:
                best = found
                transition = variant.transition
                if variant.price < 1:  # the other adds to HMC, which this has already beaten
                    break
        return transition, best

    def _variants(
        self, target: Target, tuned: Transition, plain: Performance, correlation_time: float
    ) -> Iterator[_Variant]:
        sampler, price = self._sampler, target.value_price
        is_slow = plain.meeting_time > max(_SLOW, _SLOW_CORRELATION_TIMES * correlation_time)
        if not variants.suits_independence(sampler):
            return
        is_expensive = price < 1 or plain.cost > _EXPENSIVE
        if is_expensive and not target.mismatch_of(
            target.forms_under(NORMAL), self._starts[:_CHAINS]
        ):
            with contextlib.suppress(np.linalg.LinAlgError):  # a covariance beyond floats
                yield _Variant(variants.without_gradient(self._main), steps=2, price=price)
        added = variants.with_independence(tuned, sampler)
        if added is not tuned and (is_slow or sampler.divergence > _FAR_FROM_NORMAL):
            yield _Variant(added, plain.steps + 1)

    def _tail_allowance(self, has_proposal: bool) -> float:
        sampler = self._sampler
        is_mild = has_proposal or sampler.held or (sampler.discrete.updates and not sampler.map)
        allowance = _MILD_TAIL_ALLOWANCE if is_mild else _TAIL_ALLOWANCE
        return 1 + allowance * math.sqrt(min(sampler.divergence, 1.0))

    def _meetings(self, variant: _Variant, wanted: float) -> Job[Performance]:
        trials, transition = self._trials, variant.transition
        pairs = list(zip(*map(transition.state_at, (self._starts, self._partners)), strict=True))
        limit = trials.budget.allow(int(min(wanted, _MOST_TRIAL_STEPS / variant.steps)))
        is_expensive = 4 * limit * variant.steps > _MOST_TRIAL_STEPS
        before = trials.evaluations
        run = meeting_times_if_any if is_expensive else meeting_times
        times = yield from run(trials, transition, pairs, limit)
        met = [time for time in times if time is not None]
        # No affordable circle would join a region from which a trial never came back.
        counted = times[:_PAIRS] + [time for time in times[_PAIRS:] if time is not None]
        return Performance(
            meeting_time=mean_meeting_time(counted, limit),
            longest_meeting=max(met, default=0),
            trial_length=limit,
            mixing_time=1.0,
            steps=variant.steps,
            price=variant.price,
            steps_to_meet=(trials.evaluations - before) / (2 * max(len(met), 1)),
            is_stranded=limit > 0 and None in times[_PAIRS:],
        )

    def _longest_hold(self, variant: _Variant, limit: float) -> Job[float]:
        """Proposals alone hold a chain for long in any tail that they miss, so try many starts."""
        trials, transition = self._trials, variant.transition
        homes = np.zeros(_MANY_PAIRS, dtype=int)
        partners = transition.state_at(self._partners)
        far = starts_around(self._mixture, homes, self._initialiser, trials.rng)
        pairs = list(zip(transition.state_at(far), itertools.cycle(partners), strict=False))
        times = yield from meeting_times(trials, transition, pairs, trials.budget.allow(int(limit)))
        return max(math.inf if time is None else time for time in times)

    def _correlation_time(self, variant: _Variant) -> Job[float]:
        trials = self._trials
        starts = list(variant.transition.state_at(self._partners[:_CHAINS]))
        if trials.budget.allow(_MIXING_TRIAL) < _MIXING_TRIAL:
            return math.inf
        keep = Keep(states=True)
        runs = yield from trials.run_chains(variant.transition, starts, _MIXING_TRIAL, keep)
        return Draws(runs, 1).correlation_time
