"""A quick look at the summed density, before any pilot runs. Nothing here depends on the seed."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.graph.density.layout import Variable, coordinates_of
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.summing.summation import Summation
from pymc_circular.native import Floats, Matrix

_SPREADS = (0.1, 1.0, 0.0, 3.0)  # of a move from the default point, tried until one is possible
_ITERATIONS = 30  # enough to find the bulk, and too few to go far down a funnel
_ELEMENTS, _COORDINATES = 12, 3  # that are tried for a tie, and the most affected by each
_TIED_SHARE = 1 / 4  # of those elements; a few odd ones leave the marginal density easy
_CORRELATED = 0.5  # the pull on all the other elements, over that on the one that moved
_STEP = 1e-4  # of a difference of gradients
_BARRIER = 8.0  # nats lost in changing an element alone, there and back, as in `pilot/ties.py`
_NO_MASS = 20.0  # nats
_CONSECUTIVE, _ENTRIES_AT_ONCE = 256, 2**22
_FAR = 1.05 ** np.arange(200)  # times a window, to over ten thousand


def _moved(summation: Summation, position: Floats, spread: float, seed: int) -> Floats:
    step = np.random.default_rng(seed).uniform(-spread, spread, len(position))
    step[summation.layout.discrete] = 0
    return position + step


def find_mode(summation: Summation) -> Floats | None:
    """Roughly, in the continuous coordinates; None if no point near the default is possible."""
    engine, layout = summation.engine, summation.layout
    starts = (_moved(summation, layout.initial, x, k) for k, x in enumerate(_SPREADS * 2))
    graph, initial = summation.whole.graph, summation.whole.layout.initial
    is_inside = (initial.clip(graph.lower, graph.upper) == initial)[summation.kept].all()
    best = next((x for x in starts if is_inside and engine.density(x) > -np.inf), None)
    moving = np.delete(np.arange(layout.size), layout.discrete)
    if best is None or not (len(moving) and summation.whole.with_gradient):
        return best
    start = best.copy()
    worst = -engine.density(start)
    worst += 1 + abs(worst)  # finite, so that the line search steps back

    def cost(values: Floats) -> tuple[float, Floats]:
        start[moving] = values
        found = engine.call(DENSITY, start)
        if not np.isfinite(found).all():
            return worst, np.zeros(len(moving))
        if -found[-1] < least[0]:
            least[0], best[:] = -found[-1], start
        return -found[-1], -found[moving]

    least = [np.inf]
    options = {"maxiter": _ITERATIONS}
    optimize.minimize(cost, start[moving], jac=True, method="L-BFGS-B", options=options)
    return best


def around(summation: Summation, mode: Floats) -> list[Floats]:
    """Possible points, off the mode, where a wrong gradient would show."""
    moved = (_moved(summation, mode, spread, 0) for spread in (0.3, 0.01))
    is_whole = (x for x in moved if not np.isnan(summation.drawn(x)[1]))
    return [x for x in is_whole if summation.engine.density(x) > -np.inf] or [mode]


def _some_elements(variable: Variable, seed: int = 0) -> list[int]:
    chosen = np.random.default_rng(seed).permutation(variable.size)[:_ELEMENTS]
    return (variable.offset + chosen).tolist()


def _has_far_mass(whole: Target, position: Floats, element: int, reach: int) -> bool:
    """Next to the window every value is tried. Further out, some pairs of neighbours are."""
    sparse = np.rint((reach + _CONSECUTIVE) * _FAR)
    offsets = np.concatenate([reach + np.arange(_CONSECUTIVE), sparse, sparse + 1])
    floor = whole.density(position) - _NO_MASS
    for batch in np.array_split(offsets, 1 + len(offsets) * len(position) // _ENTRIES_AT_ONCE):
        far = np.tile(position, (len(batch), 1))
        far[:, element] = whole.graph.lower[element] + batch
        if (whole.densities(far) > floor).any():
            return True
    return False


def with_far_mass(
    summation: Summation, positions: Matrix, reaches_at: Callable[[Matrix], dict[Variable, int]]
) -> list[Variable]:
    """The counts whose density in the whole model rises again beyond their reach, at any row."""
    found: dict[Variable, None] = {}
    if not (counts := summation.tables[0].windowed):
        return []
    for number, position in enumerate(positions):
        drawn, log_chance = summation.drawn(position)
        if np.isnan(log_chance):
            continue  # a sum that was cut is widened in any case
        reaches = reaches_at(position[None])
        for variable in counts:
            elements = _some_elements(variable, number)[: -(-_ELEMENTS // len(positions))]
            if any(_has_far_mass(summation.whole, drawn, i, reaches[variable]) for i in elements):
                found[variable] = None
    return list(found)


def _stepped(whole: Target, position: Floats, coordinate: int) -> Floats:
    return whole.engine.call(DENSITY, position + _STEP * (np.arange(len(position)) == coordinate))


@np.errstate(all="ignore")
def is_correlated(whole: Target, position: Floats, variable: Variable) -> bool:
    """Whether moving an element pulls on its fellows, as in a random walk but not in effects."""
    here, shares = whole.engine.call(DENSITY, position), []
    for i in _some_elements(variable):
        pulls = np.abs(_stepped(whole, position, i) - here)
        shares.append(pulls[variable.span].sum() / pulls[i] - 1)
    return bool(np.median(shares) > _CORRELATED)


@np.errstate(all="ignore")
def is_tied(whole: Target, position: Floats, variable: Variable) -> bool:
    """Whether changing an element shifts or stretches some continuous coordinate by a lot.

    Summing out a spike and a slab would leave a needle on a plain in each such coordinate, where
    the pilot's ties serve far better. Labels that outnumber the coordinates cannot each have one.
    """
    moving = coordinates_of(whole.continuous)
    if not (variable.size <= len(moving) and whole.with_gradient):
        return False

    here, barred = whole.engine.call(DENSITY, position), []
    for i in _some_elements(variable):
        other = position.copy()
        other[i] += 1 if position[i] < whole.graph.upper[i] else -1
        if not whole.density(other) > -np.inf:
            continue
        there = whole.engine.call(DENSITY, other)
        barred.append(False)
        for j in moving[np.argsort(-np.abs(there - here)[moving])[:_COORDINATES]]:
            ends = (position, here), (other, there)
            bends = np.array([(g - _stepped(whole, x, j))[j] / _STEP for x, g in ends])
            # Each conditional is taken as a normal along this coordinate.
            slopes = np.array([here[j], there[j]])
            centres, ratio = slopes / bends, bends[0] / bends[1]
            masses = [here[-1], there[-1]] + slopes * centres / 2 - np.log(bends) / 2
            stretch, shift = (ratio + 1 / ratio) / 2 - 1, np.ptp(centres) ** 2 * bends.sum() / 2
            barred[-1] |= stretch + (shift if np.ptp(masses) < _NO_MASS else 0) > _BARRIER
    return sum(barred) > _TIED_SHARE * len(barred)
