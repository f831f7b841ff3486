"""Find the relabellings and sign flips under which the density is about the same.

Relabellings are proposed by the model's layout, and sign flips by the regions that were found.
The density decides, and the kernels stay exact if it was misread.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.symmetry import Symmetry
from pymc_circular.chains.execution.scheduler import Call, Job
from pymc_circular.chains.kernels.relabel import Relabel
from pymc_circular.graph.density.components import Part, candidate_parts
from pymc_circular.graph.density.target import Target
from pymc_circular.native import IntMatrix, Ints, Matrix
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.window import Points, Window, evaluate_at, evaluated

_POINTS = 16  # draws at which a candidate is judged
_MOST_SUBSETS = 256  # of the parts, for each K: all of eight, or the largest and smallest of more
_EXACT = 1e-3  # nats: above the rounding of a float32 density
_ALIKE = 1.0  # nats by which the change in density may vary; more would stall the local updates
_FAR_LIGHTER = 20.0  # nats: such an image has no mass, and a start there may find its own way
_UNEQUAL, _HOME_SHARE = 1.0, 0.5  # where orders differ by a nat, the best one is proposed often
_CLEAR_SIGN = 3.0  # standard deviations from zero
_MOST_SIGN_SETS, _MOST_MENDINGS = 16, 30
_REFITS = 3  # of the reference, to the draws that it folds


class _Test(NamedTuple):
    symmetry: Symmetry
    spread: float  # of the change in log density
    change: float


def find_symmetries(
    trials: Trials, target: Target, main: Window, centres: Matrix
) -> Job[list[Relabel]]:
    """`main` is in the model's coordinates, as are the `centres` of the other regions."""
    rows = np.linspace(0, len(main.draws.lp) - 1, _POINTS).astype(np.int64)
    points = (yield from main.points(trials)).at(rows)
    size = target.layout.size
    by_count, balances = candidate_parts(target)
    candidates = [
        _joined(subset, balances, size) for parts in by_count.values() for subset in _subsets(parts)
    ]
    verdicts = yield from _judge(trials, main, points, [c for c in candidates if len(c.centre)])
    is_free = np.ones(size, dtype=bool)
    is_free[target.layout.angles] = False
    found = _disjoint(verdicts, is_free)
    signs = []
    for flipped in _sign_sets(main, centres, is_free):
        signs.append((yield from _mended(trials, main, points, flipped, is_free)))
    found += _disjoint((yield from _judge(trials, main, points, signs)), is_free)
    return [
        Relabel(_fitted(v.symmetry, main), size, _HOME_SHARE * (abs(v.change) > _UNEQUAL))
        for v in found
    ]


def _subsets(parts: list[Part]) -> list[tuple[Part, ...]]:
    sizes = sorted(range(1, len(parts) + 1), key=lambda size: min(size, len(parts) - size))
    subsets = itertools.chain.from_iterable(itertools.combinations(parts, size) for size in sizes)
    return sorted(filter(_commute, itertools.islice(subsets, _MOST_SUBSETS)), key=len)


def _commute(parts: Sequence[Part]) -> bool:
    entries = [entry for part in parts if not part.is_axis for entry in part.table.ravel()]
    return len(set(entries)) == len(entries)


def _joined(parts: Sequence[Part], balances: IntMatrix, size: int) -> Symmetry:
    """With a blank reference, for the rows that no other row disturbs."""
    table = np.vstack([part.table for part in parts])
    is_key = (np.bincount(table.ravel(), minlength=1)[table] == 1).all(axis=1)
    table = np.vstack([table[is_key], table[~is_key]])
    used, numbers = np.unique(table[table >= size], return_inverse=True)
    table[table >= size] = size + numbers
    blank = np.ones((is_key.sum(), table.shape[1]))
    labels = np.concatenate([part.labels for part in parts])
    return Symmetry(table, balances[used - size], labels, blank, blank)


def _sign_flip(coordinates: Ints, size: int) -> Symmetry:
    table = np.column_stack([coordinates, size + np.arange(len(coordinates))])
    return _joined([Part(table)], np.column_stack([coordinates, coordinates + 1]), size)


def _judge(
    trials: Trials, main: Window, points: Points, candidates: list[Symmetry]
) -> Job[list[_Test]]:
    """Those that carry the draws elsewhere at much the same density, the most exact first."""

    def changes(symmetries: list[Symmetry], points: Points) -> Job[list[Matrix]]:
        images = [
            np.vstack([s.reordered(points.positions, g) for g in _generators(s)])
            for s in symmetries
        ]
        found = yield from trials.gather([Call(evaluate_at, (image,)) for image in images])
        return [f.gradients[:, -1].reshape(2, -1) - points.gradients[:, -1] for f in found]

    states = main.draws.states
    first = yield from changes(candidates, points.at(np.arange(1)))
    candidates = [
        s
        for s, change in zip(candidates, first, strict=True)
        if np.abs(change).max() < _FAR_LIGHTER
        and not main.component.contains(s.reordered(states, _generators(s)[0]))
    ]
    with np.errstate(invalid="ignore"):
        verdicts = [
            _Test(s, change.std(axis=1).max(), np.abs(change.mean(axis=1)).max())
            for s, change in zip(candidates, (yield from changes(candidates, points)), strict=True)
        ]
    return sorted((v for v in verdicts if v.spread < _ALIKE), key=lambda v: max(v.spread, _EXACT))


def _generators(symmetry: Symmetry) -> tuple[Ints, Ints]:
    """A rotation and an exchange, which between them reach every order."""
    order = np.arange(symmetry.components)
    return np.roll(order, 1), np.r_[1, 0, order[2:]]


def _disjoint(verdicts: list[_Test], is_free: np.ndarray) -> list[_Test]:
    """Marks the coordinates that are taken."""
    kept = []
    for verdict in verdicts:
        if is_free[moved := verdict.symmetry.coordinates(len(is_free))].all():
            is_free[moved] = False
            kept.append(verdict)
    return kept


def _sign_sets(main: Window, centres: Matrix, is_free: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of the coordinates whose signs change together from one region to another."""
    centre = main.draws.states.mean(axis=0)
    continuous = main.sampler.hmc.metric.coordinates
    is_clear = is_free & (np.abs(centre) > _CLEAR_SIGN * main.draws.spread)
    clear = continuous[is_clear[continuous]]
    patterns, kinds, counts = np.unique(
        (centres * centre < 0)[:, clear].T, axis=0, return_inverse=True, return_counts=True
    )
    for kind in np.argsort(-counts, kind="stable")[:_MOST_SIGN_SETS]:
        if patterns[kind].any():
            yield np.isin(np.arange(len(centre)), clear[kinds.ravel() == kind])


def _mended(
    trials: Trials, main: Window, points: Points, flipped: np.ndarray, is_free: np.ndarray
) -> Job[Symmetry]:
    """Add the coordinates too near zero to show their sign, which the gradient points out."""
    metric = main.sampler.hmc.metric
    scales = np.zeros(len(flipped))
    scales[metric.coordinates] = metric.conditional_scales(metric.coordinates)
    scales *= is_free
    # Given the other coordinates. Near zero, a few draws would not show even its sign.
    expected = points.positions + points.gradients[:, :-1] * scales**2

    def asymmetry(mask: np.ndarray) -> Job[tuple[float, np.ndarray]]:
        signs = np.where(mask, -1.0, 1.0)
        image = yield from evaluated(trials, points.positions * signs)
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(image.gradients[:, :-1] * signs - points.gradients[:, :-1])
            # A coordinate on the wrong side of zero is pulled towards it harder than it was.
            pull = -(excess * expected).mean(axis=0) * (scales > 0)
            return float(np.square(excess * scales).mean()), pull

    least, pull = yield from asymmetry(flipped)
    is_sure = flipped
    for _ in range(_MOST_MENDINGS):
        pull[is_sure] = 0.0
        if not (least > _EXACT**2 and pull.max() > 0):
            break
        for toggled in (pull > pull.max() / 8, pull == pull.max()):
            found, new_pull = yield from asymmetry(flipped ^ toggled)
            if found < least:
                flipped = flipped ^ toggled
                least = found
                pull = new_pull
                break
        else:
            break
    return _sign_flip(np.flatnonzero(flipped), len(flipped))


def _fitted(symmetry: Symmetry, main: Window) -> Symmetry:
    """Take the reference from the draws, which may themselves have changed order on the way."""
    states = main.draws.states
    rows = symmetry.table[: len(symmetry.centre)]

    def keys(positions: Matrix) -> np.ndarray:
        sums = np.cumsum(np.insert(positions, 0, 0.0, axis=1), axis=1)
        first, stop = symmetry.balances.T
        return np.hstack([positions, sums[:, first] - sums[:, stop]])[:, rows]

    scale = np.sqrt(np.square(np.diff(keys(states), axis=0)).mean(axis=0))
    centre = keys(states[-1:])[0]
    for _ in range(_REFITS):
        symmetry = symmetry._replace(
            centre=centre.copy(), scale=np.where(scale > 0, scale, 1.0).copy()
        )
        folded = keys(symmetry.folded(states))
        centre = folded.mean(axis=0)
        scale = folded.std(axis=0)
    return symmetry
