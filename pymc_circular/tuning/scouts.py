"""Find where the posterior is, by climbing from many dispersed starts."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from pymc_circular.kernels.climb import Climb, ascend
from pymc_circular.kernels.engine import Engine, Keep, Key, Transition
from pymc_circular.kernels.metric import Metric
from pymc_circular.kernels.native import Floats, Ints, Matrix, Packed
from pymc_circular.kernels.schedule import Schedule, is_tunable
from pymc_circular.target.points import Points
from pymc_circular.target.target import Target
from pymc_circular.tuning.dispersal import Dispersal
from pymc_circular.tuning.entropy import joint_entropy
from pymc_circular.tuning.metric_fit import from_root

SCOUTS = 20
_JITTER_RADII = (2.0, 2.0, 5.0, 2.0, 15.0, 5.0)  # on the unconstrained scale
_SEARCH_ATTEMPTS = 200
_ROUNDS = 24
_NUDGES = 4
_SUSPICIOUSLY_NARROW = 1e-3  # relative to the position


class Scout(NamedTuple):
    position: Floats
    scale: Floats  # of the continuous coordinates
    log_mass: float
    at_mode: bool
    evaluations: int


def scout_starts(
    target: Target,
    points: Points,
    dispersal: Dispersal,
    seeds: Sequence[Floats],
    rng: np.random.Generator,
) -> list[Floats]:
    """`seeds` as they are, then prior draws, and jitters of every width around the defaults."""
    anchors = [dispersal.repair(x, rng) for x in (target.layout.initial, *seeds)]
    usable = [x for x in anchors if x is not None]
    anchor = usable[-1] if usable else _search(target, points, dispersal, rng)
    starts = [x for x in anchors[1:] if x is not None] or [anchor]
    centres = [target.layout.initial, *seeds]
    for i in range(SCOUTS - 1):
        radius = _JITTER_RADII[i % len(_JITTER_RADII)]
        start = centres[i % len(centres)] + rng.uniform(-radius, radius, target.layout.size)
        if i % 5 in (1, 3):
            drawn = points.from_prior(rng)
            informative = np.isfinite(drawn) & (drawn != target.layout.initial)
            start = np.where(informative, drawn, start)
        starts.append(dispersal.towards(anchor, start, rng))
    return starts


def _search(
    target: Target, points: Points, dispersal: Dispersal, rng: np.random.Generator
) -> Floats:
    for attempt in range(_SEARCH_ATTEMPTS):
        jitter = rng.uniform(-1, 1, target.layout.size) * 2 ** (attempt % 20 / 2)
        start = points.from_prior(rng) if attempt % 2 else target.layout.initial + jitter
        if (found := dispersal.repair(start, rng)) is not None:
            return found
    terms = target.graph.impossible_terms(dispersal.confine(target.layout.initial))
    raise SamplingError(
        f"No start with a finite log density was found in {_SEARCH_ATTEMPTS} tries. At the "
        f"initial point it is not finite for: {', '.join(map(repr, terms))}. Check the data for "
        "NaN or impossible values (`model.debug()` helps), or give a valid point as `initvals`."
    )


def _turns(discrete: Schedule, with_climbs: bool) -> list[int]:
    """The sweeps before each climb. Gibbs settles at once; a walk must first find its scale."""
    settling = [40] * 3 if any(map(is_tunable, discrete.leaves())) else [10]
    # A mixture's components draw apart only a little in each turn.
    return settling + [2] * (10 if with_climbs else 0) + [20]


def climb(
    engine: Engine,
    key: Key,
    start: Floats,
    continuous: Ints,
    discrete: Transition | None,
    floor: float,
) -> Scout:
    """Climb in the continuous coordinates, in turn with updates of any discrete ones."""
    position, evaluations = start, 0
    scale, log_mass, entropy, at_mode = np.empty(0), 0.0, 0.0, False
    turns = _turns(discrete.schedule, bool(len(continuous))) if discrete else [0]
    for turn, sweeps in enumerate(turns):
        if discrete:
            times = range(sum(turns[:turn]), sum(turns[:turn]) + sweeps)
            keep = Keep(lp=False, states=turn == len(turns) - 1)
            run = engine.run(discrete, key, position, times, keep, adaptation_rate=2.0)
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
    if np.any(scale < _SUSPICIOUSLY_NARROW * np.abs(position[continuous])):
        evaluations += _NUDGES
        log_mass = -np.inf if _is_rounding_error(engine, position, continuous) else log_mass
    return Scout(position, scale, log_mass + entropy, bool(at_mode) and not discrete, evaluations)


def _is_rounding_error(engine: Engine, position: Floats, continuous: Ints) -> bool:
    """Whether the density jumps about when only the last digits of the position change.

    Such a place can seem to hold all the mass: a neck too narrow for floats, or a Beta whose
    concentration is 1e13, where huge terms cancel and a climb ends on the highest error.
    """
    nudged = np.tile(position, (_NUDGES, 1))
    irregular = np.sin(np.outer(range(_NUDGES), 1 + continuous))
    nudged[:, continuous] *= 1 + 1e-14 * irregular
    levels = sorted(map(engine.density, nudged))
    # A single jump may be a real step in the density, against which the climb came to rest.
    return sum(not higher - lower < 0.1 for lower, higher in itertools.pairwise(levels)) > 1


class Curvature(NamedTuple):
    hessian: Matrix  # of the negative log density, in units of the scout's scales
    evaluations: int


def curvature(engine: Engine, scout: Scout, continuous: Ints, columns: range) -> Curvature:
    """Rows of the Hessian, by central differences of the gradient."""
    rows, step = [], 0.05
    for k in columns:
        ends = np.tile(scout.position, (2, 1))
        ends[:, continuous[k]] += np.array([-step, step]) * scout.scale[k]
        below, above = (engine.call(0, end)[continuous] for end in ends)
        with np.errstate(all="ignore"):
            rows.append((below - above) * scout.scale / (2 * step))
    return Curvature(np.array(rows), 2 * len(columns))


def laplace_metric(diagonal: Metric, hessian: Matrix) -> Metric:
    """The normal approximation at a mode, or `diagonal` if the curvature is not a mode's."""
    if not np.isfinite(hessian).all():
        return diagonal
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    if values[0] <= 1e-13 * abs(values[-1]):
        return diagonal
    return from_root(diagonal, (vectors / np.sqrt(values)).T * diagonal.scale)
