"""Look along lines through known modes for other peaks, from which to optimise.

In many dimensions a scattered start seldom lands in another mode's basin. But modes often differ
in one element, or by a shift of a whole variable, and a line costs less than an optimisation. Where
the density falls all the way from the mode, as it does in most models, nothing more is spent.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.execution.scheduler import Call, Job
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.pilot.search.modes import Mode
from pymc_circular.tuning.pilot.trials import Trials

T = TypeVar("T")

_MOST_LINES = 24
_FEWEST_VALUES = 24  # on a line, spread as the starts are
_RUNGS, _NEAREST = 12, 2.0  # further values on each side, in geometric steps from so many scales
_OUTER = 8  # values reach beyond the starts by as much as so many of the outermost span
_RISE = 0.1  # nats; less may be rounding
_ENTRIES_AT_ONCE = 2**20
_MOST_SHOULDERS = 2
_OUTSKIRTS = np.array([0.1, 0.9])  # quantiles of the starts


class Line(NamedTuple):
    position: Floats
    moved: slice  # the coordinates that shift together
    shifts: Floats  # in rising order, with 0 among them

    def at(self, shifts: Floats) -> Matrix:
        points = np.tile(self.position, (len(shifts), 1))
        points[:, self.moved] += shifts[:, None]
        return points

    def starts_at(self, place: int) -> list[Floats]:
        """A variable that fits again when shifted may do so best as its own mirror image."""
        point = self.at(self.shifts[[place]])[0]
        mirrored = point.copy()
        mirrored[self.moved] = 2 * point[self.moved].mean() - point[self.moved]
        return [point, mirrored] if np.ptp(point[self.moved]) else [point]


class Sightings(NamedTuple):
    peaks: list[Floats]  # from which to optimise
    shoulders: list[Floats]  # of a broad component under a spike, into which an optimiser falls


class Densities(NamedTuple):
    lp: Floats
    evaluations: int


def densities_at(engine: Engine, points: Matrix) -> Densities:
    lp = engine.call_rows(DENSITY, points)[:, -1]
    return Densities(np.where(np.isfinite(lp), lp, -np.inf), len(points))


def _densities_along(engine: Engine, line: Line) -> Densities:
    count = len(line.shifts)
    batches = np.array_split(line.shifts, 1 + count * len(line.position) // _ENTRIES_AT_ONCE)
    return Densities(np.concatenate([densities_at(engine, line.at(x)).lp for x in batches]), count)


def values_like(starts: Floats, levels: Floats) -> Floats:
    """These quantiles of one coordinate of the starts, with tails added on both sides."""
    knots = np.sort(starts)
    outer = min(_OUTER, len(knots) - 1)
    knots = np.r_[2 * knots[0] - knots[outer], knots, 2 * knots[-1] - knots[-1 - outer]]
    return np.interp(levels * (len(knots) - 1), range(len(knots)), knots)


def _in_rotation(groups: Iterable[Iterable[T]], count: int) -> list[T]:
    """The first of each group, then the second of each, and so on."""
    rows = itertools.zip_longest(*groups)
    return list(itertools.islice((x for row in rows for x in row if x is not None), count))


def _directions(target: Target, promise: Floats, rng: np.random.Generator) -> list[slice]:
    """Whole variables and single elements, with a fair share for each variable."""
    order = rng.exponential(size=len(promise)) / promise
    groups = []
    for variable in sorted(target.continuous, key=lambda x: order[x.span].min()):
        elements = variable.offset + np.argsort(order[variable.span])[:_MOST_LINES]
        whole = [variable.span] if variable.size > 1 else []
        groups.append(whole + [slice(i, i + 1) for i in elements.tolist()])
    return _in_rotation(groups, _MOST_LINES)


def _line(
    mode: Mode, moved: slice, scale: float, starts: Matrix, count: int, rng: np.random.Generator
) -> Line:
    element = rng.integers(moved.start, moved.stop)
    levels = (np.arange(count) + rng.random(count)) / count
    shifts = values_like(starts[:, element], levels) - mode.position[element]
    nearest = _NEAREST * scale
    rungs = np.geomspace(nearest, max(abs(shifts).max(), nearest), _RUNGS)
    return Line(mode.position, moved, np.unique(np.r_[shifts, 0.0, rungs, -rungs]))


def _peaks(line: Line, lp: Floats) -> np.ndarray:
    """The places, other than the mode's own, to which the density rises again."""
    home = int(line.shifts.searchsorted(0.0))
    found = []
    for places in (np.arange(home, len(lp)), np.arange(home, -1, -1)):
        outward = lp[places]
        is_past_dip = outward < np.maximum.accumulate(outward) - _RISE
        lowest = np.minimum.accumulate(np.where(is_past_dip, outward, np.inf))
        is_top = (outward > np.r_[np.inf, outward[:-1]]) & (outward >= np.r_[outward[1:], -np.inf])
        found.append(places[is_top & (outward > lowest + _RISE)])
    return np.concatenate(found)


def _shoulders(line: Line, lp: Floats) -> np.ndarray:
    """Where the mass for each doubling of the distance rises again, although the density falls."""
    distances = abs(line.shifts)
    places = _peaks(line, lp + np.log(distances.clip(distances[distances > 0].min())))
    sides_with_peaks = np.sign(line.shifts[_peaks(line, lp)])
    return places[~np.isin(np.sign(line.shifts[places]), sides_with_peaks)]


@np.errstate(all="ignore")
def _lines(
    target: Target, modes: Sequence[Mode], starts: Matrix, points: int, rng: np.random.Generator
) -> list[Line]:
    positions = np.array([mode.position for mode in modes])
    scales = np.ones(positions.shape)
    scales[:, coordinates_of(target.continuous)] = [mode.scale for mode in modes]
    # A mode hides along the coordinates in which those found are far apart for their width.
    promise = 1 + np.nan_to_num(positions.std(axis=0) / np.median(scales, axis=0), posinf=0.0)
    directions = _directions(target, promise, rng)
    pairs = [
        ((turn + k) % len(modes), moved)
        for turn in range(len(modes))
        for k, moved in enumerate(directions)
    ][:_MOST_LINES]
    shares = np.array([promise[moved].mean() for _, moved in pairs])
    counts = np.maximum(_FEWEST_VALUES, points * shares / shares.sum()).astype(int)
    return [
        _line(modes[k], moved, scales[k, moved].min(), starts, count, rng)
        for (k, moved), count in zip(pairs, counts, strict=True)
    ]


def look_along_lines(
    trials: Trials, target: Target, modes: Sequence[Mode], starts: Matrix, points: int, most: int
) -> Job[Sightings]:
    """The `most` best peaks, on lines through the `modes` with at least so many `points`."""
    lines = _lines(target, modes, starts, points, trials.rng)
    calls = [Call(_densities_along, (line,)) for line in lines]
    profiles = [found.lp for found in (yield from trials.gather(calls, len(lines[0].shifts)))]

    def best(find: Callable[[Line, Floats], np.ndarray], count: int) -> list[tuple[Line, int]]:
        # Many elements of one variable must not crowd out the single peak of another.
        kinds: dict[object, list[tuple[float, int, int]]] = {}
        for number, (line, lp) in enumerate(zip(lines, profiles, strict=True)):
            (owner,) = target.layout.owners(np.array([line.moved.start]))
            own = kinds.setdefault((owner, line.moved == owner.span), [])
            own += [(-lp[place], number, place) for place in find(line, lp)]
        chosen = _in_rotation(sorted(map(sorted, kinds.values())), count)
        return [(lines[number], place) for _, number, place in chosen]

    return Sightings(
        [start for line, place in best(_peaks, most) for start in line.starts_at(place)],
        [line.starts_at(place)[0] for line, place in best(_shoulders, _MOST_SHOULDERS)],
    )


def starts_beside_discrete(
    target: Target, mode: Mode, starts: Matrix, most: int, rng: np.random.Generator
) -> list[Floats]:
    """With one variable far out on either side, for discrete neighbours to follow.

    They stay put along a line, which therefore shows no mode in which they differ too.
    """
    terms = (target.graph.variables_in([term]) for _, term in target.graph.terms)
    neighbours = {x for term in terms if any(x.discrete for x in term) for x in term}
    found: list[Floats] = []
    for number in rng.permutation(len(target.continuous)):
        if (variable := target.continuous[number]) in neighbours:
            element = variable.offset + rng.integers(variable.size)
            shifts = values_like(starts[:, element], _OUTSKIRTS) - mode.position[element]
            found.extend(Line(mode.position, variable.span, shifts).at(shifts))
    return [start for start in found if target.density(start) > -np.inf][:most]
