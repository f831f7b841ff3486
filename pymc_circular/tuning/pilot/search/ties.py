"""Find the discrete elements that can change only if continuous ones move too.

An effect under a vague slab is narrow when it is included and vast when it is not, so its
indicator alone can hardly ever change. Each element's other values are therefore tried with an
optimisation. Indicators whose change is a shift and a stretch of some coordinates become parents in
a transport, which serves all their combinations at once. Any other such change gives one more mode.
"""

from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine import conditional as form
from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.runs import Key
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transport import NO_PARENT, Transport
from pymc_circular.chains.execution.scheduler import Call, Job
from pymc_circular.chains.kernels.finite_gibbs import FiniteGibbs
from pymc_circular.chains.kernels.indicator_gibbs import IndicatorGibbs
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.native import Floats, Ints
from pymc_circular.tuning.pilot.search.modes import (
    Effort,
    Mode,
    ascend_from,
    hopeless_margin,
    typical_point,
)
from pymc_circular.tuning.pilot.search.slices import measure_slices
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.steps.design import Design

_MOST_CHANGES = 512  # each costs an optimisation, and each tie an evaluation in every transition
_POINTS = 9  # around the mode, at which a change is tried with and without its shift and stretch
_BARRIER = 8.0  # nats lost in changing alone, there and back: past this Gibbs is slow
_BARRING_STRETCH = 6.0  # between two normals, this factor makes the median loss as large
_SMOOTH = 3.0  # nats by which the change in density may vary under the tie, if it is to be used
_STRETCH, _SHIFT = (
    2.5,
    0.5,
)  # a factor, and a distance in scales, beyond an optimisation's own error
_SAME_GRADIENT = 1e-9  # relative: a difference that is only rounding
_NO_MASS = 20.0  # nats below the mode: such a value is left to Gibbs, which soon leaves it


class Ties(NamedTuple):
    transport: Transport
    discrete: Schedule  # the discrete updates that are exact under it


class _Change(NamedTuple):
    """Of one element's value."""

    mode: Mode
    shift: Floats  # of the continuous coordinates
    log_stretch: Floats
    is_barred: bool
    is_smooth: bool
    evaluations: int


def find_ties(
    trials: Trials, design: Design, modes: list[Mode]
) -> Job[tuple[Ties | None, list[Mode]]]:
    """Around the heaviest mode. Also returns `modes`, with any that other changes lead to."""
    mode = modes[0]
    target, updates = design.target, design.discrete_updates.updates
    continuous = coordinates_of(target.continuous)
    if not (
        design.automatic and len(continuous) and updates and isinstance(updates[0], FiniteGibbs)
    ):
        return None, modes
    # Labels that outnumber the continuous elements cannot each have one to be tied to.
    few = coordinates_of(v for v in target.variables if v.size <= len(continuous))
    lower = target.graph.lower
    upper = target.graph.upper
    listed = updates[0].blanket
    wanted = [
        (i, value)
        for i in np.intersect1d(listed.coordinates, few)[:_MOST_CHANGES]
        for value in np.arange(lower[i], min(upper[i], lower[i] + _MOST_CHANGES) + 1)
        if value != mode.position[i]
    ]
    if not 0 < len(wanted) <= _MOST_CHANGES or trials.budget.is_sparing:
        return None, modes
    start = mode._replace(evaluations=0)
    floor = target.density(mode.position) - hopeless_margin(len(continuous))
    effort = Effort.of(trials, floor)
    (base,) = yield from trials.gather([Call(_optimise, (trials.key(), start, continuous, effort))])
    calls = [Call(_change, (trials.key(), base, continuous, effort, *change)) for change in wanted]
    tied = {}
    modes = [*modes]
    for (i, _), change in zip(wanted, (yield from trials.gather(calls)), strict=True):
        gain = change.mode.log_mass - base.log_mass
        if not (change.is_barred and gain > -_NO_MASS):
            continue
        if change.is_smooth and upper[i] - lower[i] == 1 and design.may_reparameterise:
            tied[i] = change
        else:
            modes.append(change.mode._replace(log_mass=mode.log_mass + gain))
    modes.sort(key=lambda each: -each.log_mass)
    if not tied:
        return None, modes
    indicators = np.array(list(tied))
    rest = listed.without(np.array(list(tied)))
    others = (updates[0]._replace(blanket=rest),) if len(rest.coordinates) else ()
    discrete = Schedule((*others, *updates[1:], IndicatorGibbs(indicators, lower[indicators])))
    return Ties(_as_transport(base, continuous, tied), discrete), modes


@np.errstate(all="ignore")
def _optimise(engine: Engine, key: Key, start: Mode, continuous: Ints, effort: Effort) -> Mode:
    if engine.density(start.position) == -np.inf:
        return start._replace(log_mass=-np.inf, evaluations=1)
    return ascend_from(engine, key, start, continuous, effort)


@np.errstate(all="ignore")
def _change(
    engine: Engine, key: Key, base: Mode, continuous: Ints, effort: Effort, i: int, value: float
) -> _Change:
    def with_value(position: Floats, value: float) -> Floats:
        return np.where(np.arange(len(position)) == i, value, position)

    # Only what the element bears on may move, or an optimiser's drift would be taken for a tie.
    rng = np.random.default_rng(key)
    metric = Metric.diagonal(continuous, base.position[continuous], base.scale)
    near = typical_point(engine.density, base.position, metric, rng)[0]
    old, new = engine.call_rows(DENSITY, np.array([near, with_value(near, value)]))[:, continuous]
    responds = ~np.isclose(old, new, rtol=_SAME_GRADIENT, atol=0)
    responds |= np.isin(continuous, engine.differenced)
    start = Mode(with_value(base.position, value), base.scale[responds], 0, False, 0)
    mode = _optimise(engine, key, start, continuous[responds], effort)
    scale = base.scale.copy()
    scale[responds] = mode.scale
    mode = mode._replace(scale=scale, log_mass=mode.log_mass + np.log(scale[~responds]).sum())
    shift = (mode.position - base.position)[continuous]
    log_stretch = np.log(mode.scale / base.scale)
    if not mode.log_mass > base.log_mass - _NO_MASS:
        return _Change(mode, shift, log_stretch, False, False, mode.evaluations)
    stretched = np.flatnonzero(np.abs(log_stretch) > np.log(_STRETCH))
    before, after = (
        measure_slices(engine, end.position, continuous[stretched], end.scale[stretched])
        for end in (base, mode)
    )
    log_stretch[:] = 0.0
    log_stretch[stretched] = np.log(after.scale / before.scale)
    log_stretch *= np.abs(log_stretch) > np.log(_STRETCH)
    shift *= (log_stretch != 0) | (np.abs(shift) > _SHIFT * np.maximum(base.scale, mode.scale))

    levels = np.empty((_POINTS, 4))
    evaluations = mode.evaluations + before.evaluations + after.evaluations
    for row in levels:
        here, cost = typical_point(engine.density, base.position, metric, rng)
        there = with_value(here, value)
        there[continuous] += shift + np.expm1(log_stretch) * (here - base.position)[continuous]
        row[:] = [
            *map(engine.density, (here, there, with_value(here, value), with_value(there, here[i])))
        ]
        evaluations += cost + len(row)
    barrier = np.median(levels[:, :2].sum(axis=1) - levels[:, 2:].sum(axis=1))
    is_smooth = (levels[:, 1] - levels[:, 0]).std() < _SMOOTH
    found = mode._replace(position=there, has_converged=False)
    # So few points may chance to lie near the narrow mode, and hide the barrier that it makes.
    is_barred = not barrier < _BARRIER or np.abs(log_stretch).max() > np.log(_BARRING_STRETCH)
    return _Change(found, shift, log_stretch, bool(is_barred), bool(is_smooth), evaluations)


def _as_transport(base: Mode, continuous: Ints, tied: dict[int, _Change]) -> Transport:
    """Each coordinate that moves is held in units of its scale at the mode."""
    terms = [
        [
            (form.LOG_FIRST, NO_PARENT, -2 * np.log(scale)),
            (form.LOG_SECOND, NO_PARENT, -np.inf),
            (form.MEAN, NO_PARENT, centre),
        ]
        for centre, scale in zip(base.position[continuous], base.scale, strict=True)
    ]
    for i, change in tied.items():
        step = change.mode.position[i] - base.position[i]
        for predictor, sizes in (
            (form.LOG_FIRST, -2 * change.log_stretch),
            (form.MEAN, change.shift),
        ):
            for k in np.flatnonzero(sizes):
                terms[k].append((predictor, i, sizes[k] / step))
    moved = [k for k, own in enumerate(terms) if any(term[1] != NO_PARENT for term in own)]
    predictors, parents, coefficients = map(
        np.array, zip(*(t for k in moved for t in terms[k]), strict=True)
    )
    bounds = np.cumsum([0, *(len(terms[k]) for k in moved)])
    none = np.full_like(parents, NO_PARENT)
    return Transport(
        continuous[moved], bounds, predictors, parents, none, coefficients, base.position
    )
