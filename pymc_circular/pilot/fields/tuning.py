"""The pilot for a latent field from end to end: its modes, a warm-up, and trials of meeting."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_circular.engine.engine import Transition
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.schedule import Schedule
from pymc_circular.execution.scheduler import Job
from pymc_circular.kernels.random_walk import RandomWalk
from pymc_circular.latent.checking import field_form
from pymc_circular.latent.field import LatentField
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.budget import STAGE_SHARE
from pymc_circular.pilot.coupling.contraction import (
    contraction_rate,
    grid_share,
    mean_meeting_time,
    meeting_times_if_any,
)
from pymc_circular.pilot.fields.costs import Costs, thin_to_meet
from pymc_circular.pilot.fields.modes import FieldMode
from pymc_circular.pilot.fields.warmup import WarmedUp, warm_up_field
from pymc_circular.pilot.initialiser import Initialiser
from pymc_circular.pilot.regions import DRAWS_KEPT, Region
from pymc_circular.pilot.start_distribution import StartDistribution
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.steps.design import Design

_CHAINS, _PAIRS = 4, 6
_FEW_MODES = 3  # where ten starts end at more, further starts would find yet others
_CONTRACTION_TRIAL, _CONTRACTION_TIMES = 12, 3  # iterations, and further correlation times
_MEETING_TRIAL, _MEETING_TIMES = 600, 30  # likewise; pairs that will meet have met by then
_MOST_INTERWOVEN = 128  # elements; a larger field holds its hyperparameters nearly still
_STRAIGHT, _HELD_STEP = 1e-3, 0.4  # a site's curvature, and a step in standard deviations
_RAREST_GRID = 0.03  # in case the contraction was measured far too low
_DRAWS_PER_CORRELATION_TIME = 1.5
_SPARE_SHARE = (
    0.5  # of the usual circle does for a dear run, as a field's meeting times vary little
)
# Work that is small beside the rest of the wait, and so may go on making the draws independent.
_CHEAP_RUN, _CHEAP_STEPS, _AMPLE_TIMES = 3e9, 30, 2  # the second is for each draw


class FieldTuning(NamedTuple):
    tuning: Tuning
    work: float  # of its run
    correlation_time: float
    is_stranded: bool  # whether the start at some lighter mode never came

    def answering_to(self, witnesses: list[Floats], is_finished: bool) -> "FieldTuning":
        """Those are positions from which no chain came either, and the search may be unfinished."""
        p0 = self.tuning.starts
        assert p0 is not None
        tuning = self.tuning._replace(
            starts=p0._replace(witnesses=np.reshape(witnesses, (-1, len(p0.spread)))),
            found_all_regions=self.tuning.found_all_regions and is_finished,
        )
        return self._replace(tuning=tuning, is_stranded=self.is_stranded or bool(witnesses))


def typical_positions(
    mode: FieldMode, field: LatentField, initialiser: Initialiser, trials: Trials
) -> Matrix:
    """Positions with the field drawn from its approximation at a mode."""
    states, standardiser = np.tile(mode.state, (_CHAINS, 1)), mode.standardiser
    anchors = standardiser.to_model(states)
    states[:, field.coordinates] += trials.rng.standard_normal((_CHAINS, len(field.coordinates)))
    return initialiser.towards(anchors, standardiser.to_model(states), trials.rng)


def _start_distribution(
    field: LatentField, warmed: WarmedUp, others: Sequence[Matrix]
) -> StartDistribution:
    """`others` are positions at each of the lighter modes."""
    (tuned, draws, law), continuous = warmed, np.union1d(field.coordinates, field.hyperparameters)
    centre, spread = draws.states.mean(axis=0), np.where(draws.spread > 0, draws.spread, 1.0)
    metric = Metric.diagonal(continuous, centre[continuous], spread[continuous])
    kept = draws.states[:: max(1, len(draws.states) // DRAWS_KEPT)].copy()
    main = Region(kept, centre, 0.0, 0.0, 0.0, draws.lp.mean(), metric, np.ones(len(continuous)))
    standard, places = Metric.identity(continuous), continuous.searchsorted(field.hyperparameters)
    standard.centre[places], standard.scale[places] = law.centre, np.sqrt(np.diag(law.covariance))
    regions = main, *(main._replace(draws=rows, centre=rows.mean(axis=0)) for rows in others)
    return StartDistribution(regions, draws.spread, None, tuned.sites, standard)


def _interwoven(transition: Transition, field: LatentField, warmed: WarmedUp) -> Transition:
    """With a step of the hyperparameters in which the field itself is held (Yu and Meng, 2011).

    Where a site is straight, as in the tail of a Laplace prior, the approximation's mean runs
    away under other hyperparameters. A chain there could not leave by the other moves.
    """
    hyper, law = field.hyperparameters, warmed.law
    is_small = len(field.coordinates) <= _MOST_INTERWOVEN
    if not (len(hyper) and is_small and (warmed.tuned.sites.weights < _STRAIGHT).any()):
        return transition
    metric = Metric.diagonal(hyper, law.centre, np.sqrt(np.diag(law.covariance)))
    step = RandomWalk(metric, np.array([_HELD_STEP / math.sqrt(len(hyper))]), on_grid=True)
    *discrete, standardised = transition.schedule.updates
    return replace(transition, schedule=Schedule((*discrete, step, standardised)))


def tune_field(
    trials: Trials,
    design: Design,
    field: LatentField,
    initialiser: Initialiser,
    modes: Sequence[FieldMode],
    costs: Costs,
    count: int,
) -> Job[FieldTuning | None]:
    """For circles of `count` draws; None unless starts round the main mode all meet.

    One at a lighter mode that does not is kept among the starts, so that the run says so.
    """
    typical = [typical_positions(mode, field, initialiser, trials) for mode in modes]
    if not (warmed := (yield from warm_up_field(trials, design, field, modes, typical[0], costs))):
        return None
    tuned, draws, _ = warmed
    if mismatch := design.target.mismatch_of(
        [field_form(design.target.engine, tuned.sites)], draws.states
    ):
        warnings.warn(
            f"As pymc_circular compiled the model, {mismatch}, so the field is sampled in its own "
            "coordinates. Please report this.",
            stacklevel=2,
        )
        return None

    time, p0 = draws.correlation_time, _start_distribution(field, warmed, typical[1:])
    limit, main = _CONTRACTION_TRIAL + int(_CONTRACTION_TIMES * time), p0.regions[0]
    rate = yield from contraction_rate(
        trials,
        tuned.transition(),
        main.metric,
        draws.pairs(),
        trials.budget.allow(limit, STAGE_SHARE),
    )
    transition = tuned.transition(max(grid_share(rate, len(field.coordinates)), _RAREST_GRID))
    transition = _interwoven(transition, field, warmed)
    far = p0.around(np.array([0] * _PAIRS + list(range(1, len(modes)))), initialiser, trials.rng)
    pairs = list(zip(far, trials.rng.choice(main.draws, len(far)), strict=True))
    limit = trials.budget.allow(_MEETING_TRIAL + int(_MEETING_TIMES * time))
    times = yield from meeting_times_if_any(trials, transition, pairs, limit)
    if limit and None in times[:_PAIRS]:
        return None

    met = [each for each in times if each is not None]
    mean = mean_meeting_time(met, limit) if limit else _MEETING_TIMES * time
    each = costs.of_run(costs.of_transition(tuned.sampler.steps))
    cheap = int(min(_CHEAP_RUN / each, _CHEAP_STEPS / (tuned.sampler.steps + 1)))  # a `thin`
    to_mix = max(
        1,
        round(time / _DRAWS_PER_CORRELATION_TIME),
        min(math.ceil(_AMPLE_TIMES * time), cheap),
    )
    to_meet = thin_to_meet(mean, count)
    thin = max(to_mix, math.ceil(_SPARE_SHARE * to_meet), min(math.ceil(to_meet), cheap))
    found_all = len(modes) <= _FEW_MODES
    names = tuple(variable.name for variable in field.variables)
    found = Tuning.of(transition, p0, thin)
    return FieldTuning(
        found._replace(meeting_time=mean, field_names=names, found_all_regions=found_all),
        max(to_mix, thin_to_meet(mean)) * each,
        time,
        bool(limit) and None in times,
    )
