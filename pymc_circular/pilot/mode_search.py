"""Stage 1: find where the posterior is, by climbing from many dispersed starts."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.density.layout import coordinates_of
from pymc_circular.density.target import Target
from pymc_circular.engine.engine import Engine, Keep, Key, Transition
from pymc_circular.engine.schedule import Schedule, is_tunable
from pymc_circular.execution.scheduler import Call, Job
from pymc_circular.kernels.wrap_angles import TURN
from pymc_circular.native import Floats, Ints, Packed
from pymc_circular.pilot.entropy import joint_entropy
from pymc_circular.pilot.lbfgs import Climb, ascend
from pymc_circular.pilot.slices import measure_slices
from pymc_circular.pilot.trials import Trials

_ROUNDS = 24  # of L-BFGS, some 1,300 iterations in all; warm-up finishes what is left
_EAGER_ACCEPT = 0.3  # on a slope half of all steps are accepted, so a lower aim makes them grow
_EAGER_ADAPTATION = 2.0  # an integer's scale may be wrong by orders of magnitude
# Sweeps of the discrete updates before each climb. Gibbs settles at once, a random walk must first
# find its scale, and a mixture's components draw apart only a little in each turn.
_GIBBS_TURNS, _WALK_TURNS, _ALTERNATING_TURNS = [10], [40] * 3, [2] * 10
_LAST_TURN = [20]  # long enough to show the entropy of the labels
_SUSPICIOUSLY_NARROW = 1e-3  # relative to the position
_NUDGES, _NUDGE = 4, 1e-14  # relative: some tens of units in the last place
_ROUGH = 0.1  # a change in the log density that so small a move cannot truly make


class Peak(NamedTuple):
    """Where a climb ended."""

    position: Floats
    scale: Floats  # of the continuous coordinates
    log_mass: float
    at_mode: bool
    evaluations: int


def hopeless_margin(size: int) -> float:
    """A peak's measure of mass ignores correlation, which can hide a few nats a dimension."""
    return 30 + 6 * size


def find_peaks(
    trials: Trials, target: Target, discrete: Schedule, starts: Sequence[Floats]
) -> Job[list[Peak]]:
    """One for each start, the heaviest first."""
    eager = discrete.map(lambda u: u._replace(target_accept=_EAGER_ACCEPT) if is_tunable(u) else u)
    shared = trials.share(Transition(eager)) if discrete.updates else None
    # Far out on an exponential slope a climb can crawl for ever, below where others began.
    floor = max(map(target.density, starts)) - hopeless_margin(len(starts[0]))
    trials.evaluations += len(starts)
    common = coordinates_of(target.continuous), shared, floor
    peaks = yield from trials.gather([Call(climb, (trials.key(), x, *common)) for x in starts])
    peaks.sort(key=lambda peak: -peak.log_mass)
    if len(angles := target.layout.angles):
        centre = (peaks[0].position[angles] + TURN / 2) % TURN - TURN / 2
        for peak in peaks:
            peak.position[angles] -= TURN * np.rint((peak.position[angles] - centre) / TURN)
    return peaks


def _turns(discrete: Schedule, with_climbs: bool) -> list[int]:
    settling = _WALK_TURNS if any(map(is_tunable, discrete.leaves())) else _GIBBS_TURNS
    return settling + _ALTERNATING_TURNS * with_climbs + _LAST_TURN


def climb(
    engine: Engine,
    key: Key,
    start: Floats,
    continuous: Ints,
    discrete: Transition | None,
    floor: float,
) -> Peak:
    """Climb in the continuous coordinates, in turn with updates of any discrete ones."""
    position, evaluations = start, 0
    scale, log_mass, entropy, at_mode = np.empty(0), 0.0, 0.0, False
    turns = _turns(discrete.schedule, bool(len(continuous))) if discrete else [0]
    for turn, sweeps in enumerate(turns):
        if discrete:
            times = range(sum(turns[:turn]), sum(turns[:turn]) + sweeps)
            keep = Keep(lp=False, states=turn == len(turns) - 1)
            run = engine.run(
                discrete, key, position, times, keep, adaptation_rate=_EAGER_ADAPTATION
            )
            position, evaluations = run.end, evaluations + run.evaluations + 1
            log_mass = engine.density(position)
            # Without it a mixture would seem best with one component empty and all labels sure.
            entropy = joint_entropy(np.delete(run.states[2:], continuous, axis=1)).nats
        if len(continuous):
            chain, packed = engine.borrow(position, key, scratch=0)
            chain.status["update"] = -1  # an update number that no schedule uses
            settings = Climb.prepare(continuous, position, _ROUNDS, floor)
            settings.scale[:] = scale if turn else 1.0
            ascend(Packed(settings), packed)
            engine.raise_if_stopped()
            position, scale = settings.best_position, settings.best_scale
            log_mass, at_mode, _ = settings.summit.item()
            evaluations += int(chain.status["evaluations"])
            engine.give_back((chain, packed))
    if len(continuous) and len(doubted := np.flatnonzero(settings.best_doubted)):
        slices = measure_slices(engine, position, continuous[doubted], scale[doubted])
        log_mass += np.log(slices.scale / scale[doubted]).sum()
        scale[doubted], at_mode, evaluations = slices.scale, False, evaluations + slices.evaluations
    if np.any(scale < _SUSPICIOUSLY_NARROW * np.abs(position[continuous])):
        evaluations += _NUDGES
        log_mass = -np.inf if _is_rounding_error(engine, position, continuous) else log_mass
    return Peak(position, scale, log_mass + entropy, bool(at_mode) and not discrete, evaluations)


def _is_rounding_error(engine: Engine, position: Floats, continuous: Ints) -> bool:
    """Whether the density jumps about when only the last digits of the position change.

    Such a place can seem to hold all the mass: a neck too narrow for floats, or a Beta whose
    concentration is 1e13, where huge terms cancel and a climb ends on the highest error.
    """
    nudged = np.tile(position, (_NUDGES, 1))
    irregular = np.sin(np.outer(range(_NUDGES), 1 + continuous))
    nudged[:, continuous] *= 1 + _NUDGE * irregular
    levels = sorted(map(engine.density, nudged))
    # A single jump may be a real step in the density, against which the climb came to rest.
    return sum(not higher - lower < _ROUGH for lower, higher in itertools.pairwise(levels)) > 1
