"""Test Stein's identity numerically: does the density change as its gradient says that it should?

The identity is false at a wall or a jump. A steep step, or a bend where no draw fell, is as bad,
since the gradients at the draws say nothing of it. So the log density is followed along lines that
reach far beyond the draws, and its change over each piece is compared with the integrated gradient.
"""

from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.graph.density.layout import Variable, coordinates_of
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Ints, Matrix

_BROKEN = "a wall or a jump in the density"
_RAYS, _REACH = 256, 4.0  # times a draw's distance: a wall eight deviations out is hit by one in 44
_HALVINGS, _LAST_HALVINGS = 9, 3  # down to about a hundredth of a standard deviation
_PERSISTENT = 1 / 16  # over the last halvings, which cut a smooth bend to 1 / 64, a kink to 1 / 8
_JUMP, _RELATIVE_JUMP, _ROUNDING = 1e-6, 1e-3, 100  # nats, of the change, and in last places
_CLIFF = 0.25  # nats: a kink that loses this much within one piece is as good as a wall
_DEPTH, _DEPTH_EACH = 30.0, 10.0  # nats, and more for each coordinate; a normal's ray falls by 7.5
_BLAMED_PIECES, _BLAMING_STEP = 4, 0.5  # the step is in standard deviations
_BLAMING_HALVINGS = 5  # which leave pieces as long as the rays' were

_LINES, _MOST_LINES_EACH = 64, 16  # in all, but every coordinate has one
_OUTWARDS = np.array([1, 2, 3, 4.2, 5.6, 7.5, 11, 18])  # in widths of the density along a line
_GRID = np.concatenate([-_OUTWARDS[::-1], [0], _OUTWARDS])
_RESOLVED = 12.0  # draws in a piece, above which the draws themselves show what happens in it
_NEGLIGIBLE = 1e-6  # in standard deviations
_DRAWS_PER_COORDINATE, _CHANCE = 10, 4.0  # with fewer, drop correlations under this many errors
_VALUES_PER_BATCH = 2**21


class _Pieces(NamedTuple):
    """Stretches of lines. All but `line` have a column for each end."""

    line: Ints
    place: Matrix
    lp: Matrix
    slope: Matrix

    def take(self, which: np.ndarray) -> "_Pieces":
        return _Pieces(*(x[which] for x in self))

    @property
    def length(self) -> Floats:
        return self.place[:, 1] - self.place[:, 0]

    @property
    def bend(self) -> Floats:
        return np.abs(self.slope[:, 1] - self.slope[:, 0]) * self.length

    @property
    def mismatch(self) -> Floats:
        """Between the change and the trapezium rule; infinite at a wall."""
        gap = self.lp[:, 1] - self.lp[:, 0] - self.slope.mean(axis=1) * self.length
        return np.where(np.isfinite(gap), np.abs(gap), np.inf)

    @property
    def jump(self) -> Floats:
        """The part of the mismatch that no slope between those at the ends explains."""
        return np.where(np.isinf(self.mismatch), np.inf, (self.mismatch - self.bend / 2).clip(0))


class _Lines(NamedTuple):
    target: Target
    origins: Matrix
    directions: Matrix

    def points(self, line: Ints, place: Floats) -> Matrix:
        return self.origins[line] + place[:, None] * self.directions[line]

    def _evaluate(self, line: Ints, place: Floats) -> tuple[Floats, Floats]:
        lp, slope = np.empty((2, len(line)))
        step = max(1, _VALUES_PER_BATCH // self.origins.shape[1])
        for rows in (slice(k, k + step) for k in range(0, len(line), step)):
            found = self.target.engine.call_rows(DENSITY, self.points(line[rows], place[rows]))
            along = self.directions[line[rows]]
            lp[rows] = found[:, -1]
            slope[rows] = np.where(along == 0, 0, found[:, :-1] * along).sum(axis=1)
        return np.where(np.isfinite(lp), lp, -np.inf), slope

    def cut(self, grid: Floats) -> _Pieces:
        line, place = np.meshgrid(np.arange(len(self.origins)), grid, indexing="ij")
        found = (x.reshape(line.shape) for x in self._evaluate(line.ravel(), place.ravel()))
        ends = (np.column_stack([x[:, :-1].ravel(), x[:, 1:].ravel()]) for x in (place, *found))
        return _Pieces(line[:, 1:].ravel(), *ends)

    def halve(self, pieces: _Pieces) -> _Pieces:
        """All the first halves, and then all the second."""
        middle = pieces.place.mean(axis=1)
        halves = (
            np.column_stack([np.append(ends[:, 0], new), np.append(new, ends[:, 1])])
            for ends, new in zip(
                pieces[1:], (middle, *self._evaluate(pieces.line, middle)), strict=True
            )
        )
        return _Pieces(np.tile(pieces.line, 2), *halves)


def _breaks(rays: _Lines, depth: float, halvings: int) -> tuple[Ints, Matrix]:
    """The rays that meet a wall, a jump or a cliff, and a point just before it on each."""
    pieces = rays.cut(np.array([0.0, 1.0]))
    floor, earlier = pieces.lp[:, 0] - depth, np.zeros((2, len(rays.origins)))
    last_place = max(np.finfo(variable.dtype).eps for variable in rays.target.continuous)
    least = _JUMP + _ROUNDING * float(last_place) * np.abs(pieces.lp[:, 0])
    for left in range(halvings, 0, -1):
        if left == _LAST_HALVINGS:
            earlier[:, pieces.line] = pieces.mismatch, pieces.bend
        halves = rays.halve(pieces)
        # Far down, infinities are overflows, and nothing has any weight.
        is_high = halves.lp.max(axis=1) > floor[halves.line]
        mismatch = np.where(is_high, halves.mismatch, 0).reshape(2, -1)
        worse = mismatch.argmax(axis=0) * len(pieces.line) + np.arange(len(pieces.line))
        pieces = halves.take(worse[mismatch.max(axis=0) > least[pieces.line]])
    steepest = np.abs(pieces.slope).max(axis=1) * pieces.length
    persists = np.array([pieces.mismatch, pieces.bend]) > _PERSISTENT * earlier[:, pieces.line]
    is_jump = persists[0] & (pieces.jump > least[pieces.line] + _RELATIVE_JUMP * steepest)
    is_cliff = persists[1] & (pieces.bend > np.maximum(_CLIFF, steepest / 2))
    broken = pieces.take(is_jump | is_cliff | np.isinf(pieces.mismatch))
    return broken.line, rays.points(broken.line, broken.place[:, 0])


def _only(moves: Matrix, variables: list[Variable]) -> Matrix:
    kept, coordinates = np.zeros_like(moves), coordinates_of(variables)
    kept[:, coordinates] = moves[:, coordinates]
    return kept


def _spaced(rows: Matrix, count: int) -> Matrix:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


@np.errstate(all="ignore")
def rough_variables(target: Target, positions: Matrix) -> dict[Variable, str]:
    """Those in which the identity cannot be used at all, with the reason for each."""
    rough = dict.fromkeys(target.gradient_free, "no gradient")
    rough |= dict.fromkeys(target.layout.owners(target.layout.angles), "an angle")
    near = _spaced(positions, _RAYS)
    # Towards other draws as well as outwards, since a jump may lie among them.
    across = np.roll(near, 1, axis=0) - near
    typical = np.median(np.abs(across), axis=0)
    across = across.clip(-_REACH * typical, _REACH * typical)  # or a heavy tail's peak is a step
    moves = np.vstack([(_REACH - 1) * (near - np.median(near, axis=0)), across])
    while free := [variable for variable in target.continuous if variable not in rough]:
        rays = _Lines(target, np.vstack([near, near]), _only(moves, free))
        _, points = _breaks(rays, _DEPTH + _DEPTH_EACH * len(coordinates_of(free)), _HALVINGS)
        if not len(points):
            break
        # From just before a break, move one variable at a time, each way.
        points = _spaced(points, _BLAMED_PIECES)
        steps = _BLAMING_STEP * typical * np.sign(across[: len(points)])
        origins, steps = np.vstack([points, points]), np.vstack([steps, -steps])
        alone = ((v, _Lines(target, origins, _only(steps, [v]))) for v in free)
        blamed = [v for v, own in alone if len(_breaks(own, _DEPTH, _BLAMING_HALVINGS)[0])]
        rough |= dict.fromkeys(blamed or free, _BROKEN)
    return rough


def _unresolved(lines: _Lines, draws: int) -> Floats:
    """For each line, the change in its normalised density that so many draws would not show."""
    count, pieces = len(lines.origins), lines.cut(_GRID)
    lp = pieces.lp.reshape(count, -1)
    top = lp.max(axis=1)
    masses = np.exp(pieces.lp - top[pieces.line, None]).mean(axis=1) * pieces.length
    log_mass, missed = top + np.log(np.bincount(pieces.line, masses)), np.zeros(count)
    while len(pieces.line):
        height = np.exp(pieces.lp.max(axis=1) - log_mass[pieces.line])
        # The square lets a kink pass once its piece is short, but not a cliff.
        change = height * np.minimum(pieces.jump + pieces.mismatch**2, 1)
        is_seen = draws * height * pieces.length > _RESOLVED
        missed += np.bincount(pieces.line, np.where(is_seen, 0, np.nan_to_num(change)), count)
        pieces = lines.halve(pieces.take(is_seen & (change > _NEGLIGIBLE)))
    return missed


@np.errstate(all="ignore")
def unseen_bias(target: Target, positions: Matrix, scores: Matrix, smooth: Ints) -> Floats:
    """How far the identity may miss each smooth coordinate's mean, in standard deviations.

    A coordinate's lines follow the regression of the others on it. For a normal posterior, the
    density along each is then that coordinate's marginal.
    """
    count, size = positions.shape
    spread = positions.std(axis=0)[smooth]
    z = (positions - positions.mean(axis=0))[:, smooth] / spread
    each = int(np.clip(_LINES // len(smooth), 1, _MOST_LINES_EACH))
    bias, step = np.empty(len(smooth)), max(1, _VALUES_PER_BATCH // max(count, size))
    scores = scores[:, smooth] * spread
    for own in (slice(k, k + step) for k in range(0, len(smooth), step)):
        correlations = z[:, own].T @ z / count
        if count < _DRAWS_PER_COORDINATE * len(smooth):
            correlations[np.abs(correlations) < _CHANCE / np.sqrt(count)] = 0
        widths = np.nan_to_num(1 / (correlations @ scores.T).std(axis=1), posinf=1).clip(max=1)
        directions = np.zeros((len(widths), size))
        directions[:, smooth] = correlations * spread * widths[:, None]
        origins = positions[np.linspace(0, count - 1, each * len(widths)).astype(int)]
        missed = _unresolved(_Lines(target, origins, np.tile(directions, (each, 1))), count)
        bias[own] = missed.reshape(each, -1).mean(axis=0) / widths
    return bias
