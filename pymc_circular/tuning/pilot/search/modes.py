"""Optimise from many starts, and give each mode a rough mass."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.engine.schedule import Schedule, is_tunable
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.scheduler import Call, Job
from pymc_circular.chains.kernels.wrap_angles import TURN
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Ints, Packed
from pymc_circular.tuning.pilot.entropy import joint_entropy
from pymc_circular.tuning.pilot.search.lbfgs import TOO_WIDE, Ascent, ascend
from pymc_circular.tuning.pilot.search.slices import measure_slices
from pymc_circular.tuning.pilot.trials import Trials

CLEARLY_HEAVIER = 3.0  # in log mass, which an optimisation gives only roughly
_STILL_TO_RISE = 100  # how many times lower a point may be, and be visited, if it is not yet a mode
_EAGER_ACCEPT = 0.3  # on a slope half of all steps are accepted, so a lower aim makes them grow
_EAGER_ADAPTATION = 2.0  # an integer's scale may be wrong by orders of magnitude
# Sweeps of the discrete updates before each optimisation. Gibbs settles at once, a walk must first
# find its scale, and a mixture's components draw apart only a little in each turn.
_GIBBS_TURNS, _WALK_TURNS, _ALTERNATING_TURNS = [10], [40] * 3, [2] * 10
_LAST_TURN = [20]  # long enough to show the entropy of the labels
_HALVINGS = 8  # of a typical point's distance from its mode, before the mode itself is used
_SUSPICIOUSLY_NARROW = 1e-3  # relative to the position
_NUDGES, _NUDGE = 16, 1e-14  # relative: some tens of units in the last place
_ROUGH = 0.1  # a change in the log density that so small a move cannot truly make
_HOPELESS, _HOPELESS_PER_DIMENSION = 30, 6  # nats; correlation hides some of a mode's mass
_SETTLING_SWEEPS = 2  # of the last turn, which are left out of the entropy
_ATYPICAL, _ATYPICAL_PER_DIMENSION = 5, 2  # nats; a normal's draws lie half a nat down for each
_SEARCH_SHARE, _SHARE_OF_EACH = 0.7, 0.3  # of the pilot's time that is left, and then of that
_LEAST_SECONDS = 0.5  # so that a busy machine does not cut an ordinary search short


class Mode(NamedTuple):
    """Where an optimisation ended."""

    position: Floats
    scale: Floats  # of the continuous coordinates
    log_mass: float
    has_converged: bool
    evaluations: int
    was_cut_short: bool = False  # by a time limit

    @property
    def height(self) -> float:
        """The log density, if there are no discrete elements."""
        return self.log_mass - float(np.log(self.scale).sum())

    def repeats(self, other: "Mode") -> bool:
        """Whether both optimisations converged, to one point."""
        if not (self.has_converged and other.has_converged):
            return False
        return bool(
            (abs(self.position - other.position) < np.minimum(self.scale, other.scale)).all()
        )


class Effort(NamedTuple):
    rounds: int
    floor: float  # a log density below which an optimisation must keep up its pace
    verifies: bool  # whether scales that the curvature left in doubt are measured again by slices
    # Under a time limit. Some densities are thousands of times slower far out, so no count will do.
    deadline: float = math.inf
    seconds: float = math.inf  # for one optimisation

    @classmethod
    def of(cls, trials: Trials, floor: float) -> "Effort":
        seconds = max(_SEARCH_SHARE * trials.budget.seconds_left, _LEAST_SECONDS)
        limits = time.time() + seconds, _SHARE_OF_EACH * seconds
        return cls(trials.budget.optimiser_rounds, floor, not trials.budget.is_sparing, *limits)


def hopeless_margin(size: int) -> float:
    return _HOPELESS + _HOPELESS_PER_DIMENSION * size


def worth_visiting(modes: Sequence[Mode], best: Mode) -> tuple[list[Mode], float]:
    """Without repeats and hopeless ones; and how far the best of the latter falls short."""
    margin = hopeless_margin(len(best.position))
    deficit = math.inf
    kept = []
    for mode in modes:
        shortfall = best.log_mass - mode.log_mass
        if shortfall <= margin * (1 if mode.has_converged else _STILL_TO_RISE):
            kept.append(mode)
        elif mode.has_converged:
            deficit = min(deficit, shortfall)
    return distinct_modes(kept), deficit


def distinct_modes(modes: Sequence[Mode], most: float = math.inf) -> list[Mode]:
    kept: list[Mode] = []
    for mode in modes:
        if len(kept) < most and not any(map(mode.repeats, kept)):
            kept.append(mode)
    return kept


def find_modes(
    trials: Trials, target: Target, discrete: Schedule, starts: Sequence[Floats]
) -> Job[list[Mode]]:
    """One for each start, and perhaps for the best one's mirror image; the heaviest first."""
    eager = discrete.map(lambda u: u._replace(target_accept=_EAGER_ACCEPT) if is_tunable(u) else u)
    shared = trials.share(Transition(eager)) if discrete.updates else None
    # Far out on an exponential slope an optimiser can crawl for ever, below where others began.
    floor = float(target.densities(np.array(starts)).max()) - hopeless_margin(len(starts[0]))
    trials.evaluations += len(starts)
    common = coordinates_of(target.continuous), shared, Effort.of(trials, floor)
    modes = yield from trials.gather([Call(optimise, (trials.key(), x, *common)) for x in starts])
    # In many dimensions a scattered start seldom finds a narrow mode, not even a mirror image.
    mirror = max(modes, key=lambda mode: mode.log_mass).position.copy()
    mirror[common[0]] = (2 * target.layout.initial - mirror)[common[0]]
    trials.evaluations += 1
    if len(common[0]) and target.density(mirror) > floor:
        modes += yield from trials.gather([Call(optimise, (trials.key(), mirror, *common))])
    trials.budget.was_hurried |= any(mode.was_cut_short for mode in modes)
    modes.sort(key=lambda mode: -mode.log_mass)
    if len(angles := target.layout.angles):
        centre = (modes[0].position[angles] + TURN / 2) % TURN - TURN / 2
        columns = np.searchsorted(common[0], angles)
        for mode in modes:
            mode.scale[columns] = np.minimum(mode.scale[columns], TURN / 2)  # a slice may not end
            mode.position[angles] -= TURN * np.rint((mode.position[angles] - centre) / TURN)
    return modes


def modes_at(trials: Trials, target: Target, positions: Sequence[Floats]) -> Job[list[Mode]]:
    """Points that are typical already stay where they are, and only their scales are measured."""
    effort = Effort.of(trials, -math.inf)._replace(rounds=1, verifies=False)
    common = coordinates_of(target.continuous), None, effort
    return trials.gather([Call(optimise, (trials.key(), x, *common)) for x in positions])


def _turns(discrete: Schedule, has_continuous: bool) -> list[int]:
    settling = _WALK_TURNS if any(map(is_tunable, discrete.leaves())) else _GIBBS_TURNS
    return settling + _ALTERNATING_TURNS * has_continuous + _LAST_TURN


@np.errstate(all="ignore")  # on whichever thread runs it
def optimise(
    engine: Engine,
    key: Key,
    start: Floats,
    continuous: Ints,
    discrete: Transition | None,
    effort: Effort,
) -> Mode:
    """Optimise in the continuous coordinates, in turn with updates of any discrete ones."""
    mode = Mode(start, np.ones(len(continuous)), 0.0, False, 0)
    entropy = 0.0
    effort = effort._replace(deadline=min(effort.deadline, time.time() + effort.seconds))
    turns = _turns(discrete.schedule, bool(len(continuous))) if discrete else [0]
    rng: Any = np.random.default_rng(key) if discrete else None
    position = start
    evaluations = 0
    for turn, sweeps in enumerate(turns):
        if time.time() > effort.deadline:
            log_mass = mode.log_mass if turn else -np.inf
            return Mode(position, mode.scale, log_mass, False, evaluations, was_cut_short=True)
        is_last = turn == len(turns) - 1
        if discrete:
            times = range(sum(turns[:turn]), sum(turns[:turn]) + sweeps)
            keep = Keep(lp=False, states=is_last)
            run = engine.run(discrete, key, position, times, keep, None, _EAGER_ADAPTATION)
            position = run.end
            evaluations = evaluations + run.evaluations
            # Without it a mixture would seem best with one component empty and all labels sure.
            labels = np.delete(run.states[_SETTLING_SWEEPS:], continuous, axis=1)
            entropy = joint_entropy(labels).nats
        if not len(continuous):
            mode = Mode(position, mode.scale, engine.density(position), False, 0)
        # With the same labels it would gain nothing, and each time slide further down any funnel.
        elif not turn or is_last or np.delete(position != mode.position, continuous).any():
            own = effort._replace(verifies=effort.verifies and is_last)
            mode = ascend_from(
                engine, key, Mode(position, mode.scale, 0, False, 0), continuous, own
            )
            position = mode.position
            evaluations = evaluations + mode.evaluations
        if len(continuous) and discrete:
            # At a mode itself, labels change that a typical point would hold: a vague effect
            # that is left out goes to zero, and is then let in at no cost.
            position, cost = near_mode(engine, mode, continuous, rng)
            evaluations += cost
    has_converged = mode.has_converged and not discrete
    mode = mode._replace(position=position, has_converged=has_converged, evaluations=evaluations)
    if np.count_nonzero(mode.scale < _SUSPICIOUSLY_NARROW * abs(mode.position[continuous])):
        mode = mode._replace(evaluations=mode.evaluations + _NUDGES)
        if is_rounding_error(engine, mode.position, continuous):
            return mode._replace(log_mass=-np.inf)
    return mode._replace(log_mass=mode.log_mass + entropy) if entropy else mode


@contextmanager
def _alarm(deadline: float, outcome: np.ndarray) -> Iterator[None]:
    if deadline == math.inf:
        yield
        return
    timer = threading.Timer(deadline - time.time(), outcome.__setitem__, ("is_late", 1))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def ascend_from(engine: Engine, key: Key, mode: Mode, continuous: Ints, effort: Effort) -> Mode:
    settings = Ascent.prepare(continuous, mode.position, mode.scale, effort.rounds, effort.floor)
    chain, packed = engine.borrow(mode.position, key, settings.scratch_size())
    with _alarm(effort.deadline, settings.outcome):
        ascend(Packed(settings), packed)
    engine.raise_if_stopped()
    position, scale = settings.position, settings.scale
    log_mass, has_converged, _, is_late = settings.outcome.item()
    evaluations = mode.evaluations + int(chain.status["evaluations"])
    engine.give_back((chain, packed))
    if is_late:
        return Mode(position, scale, log_mass, False, evaluations, was_cut_short=True)
    doubted = settings.doubt.nonzero()[0]
    if effort.verifies and len(doubted) and log_mass - np.log(scale).sum() > effort.floor:
        guess = scale[doubted]
        slices = measure_slices(engine, position, continuous[doubted], guess)
        # Up a slope a slice reaches across the mode, and is too wide as well.
        is_slope = settings.doubt[doubted] == TOO_WIDE
        scale[doubted] = np.where(is_slope, np.minimum(guess, slices.scale), slices.scale)
        # At the bottom of a neck the density is vast, and any width that we could state too wide.
        log_mass += np.log(scale[doubted] / guess).sum() if slices.is_resolved else -np.inf
        has_converged = False
        evaluations = evaluations + slices.evaluations
    return Mode(position, scale, log_mass, bool(has_converged), evaluations)


def typical_point(
    density: Callable[[Floats], float], mode: Floats, metric: Metric, rng: np.random.Generator
) -> tuple[Floats, int]:
    """A draw from the metric around a mode, but not far down a tail; and the evaluations taken."""
    point = mode.copy()
    point[metric.coordinates] += metric.offsets(rng.standard_normal(len(metric.centre)))
    floor = density(mode) - _ATYPICAL_PER_DIMENSION * len(metric.centre) - _ATYPICAL
    for halvings in range(_HALVINGS):
        if density(point) > floor:
            return point, halvings + 2
        point = mode + (point - mode) / 2
    return mode, _HALVINGS + 1


def near_mode(
    engine: Engine, mode: Mode, continuous: Ints, rng: np.random.Generator
) -> tuple[Floats, int]:
    """A typical point by its own scales."""
    metric = Metric.diagonal(continuous, mode.position[continuous], mode.scale)
    return typical_point(engine.density, mode.position, metric, rng)


def is_rounding_error(engine: Engine, position: Floats, continuous: Ints) -> bool:
    """Whether the density jumps about when only the last digits of the position change.

    Such a place can seem to hold all the mass: a neck too narrow for floats, or a Beta whose
    concentration is 1e13, where huge terms cancel and an optimiser finds the highest error.
    """
    nudged = np.tile(position, (_NUDGES, 1))
    line = np.outer(np.arange(_NUDGES) - (_NUDGES - 1) / 2, np.sin(1 + continuous))
    nudged[:, continuous] *= 1 + _NUDGE * line
    found = engine.call_rows(DENSITY, nudged)[:, -1].tolist()
    levels = filter(math.isfinite, found)  # a boundary is no error
    # A single jump may be a real step in the density, against which the optimiser came to rest.
    return sum(not abs(after - before) < _ROUGH for before, after in itertools.pairwise(levels)) > 1
