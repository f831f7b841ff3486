"""Which other coordinates an element depends on, apart from those offered to all."""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.order import median
from pymc_circular.chains.engine.transport import NO_PARENT
from pymc_circular.native import Ints, Matrix

_REACH = 512  # links are sought this far around an element's place in each group, for linear cost
_BY_REGRESSION, _BY_SCORES = (
    2,
    4,
)  # a level above, or two crossed; a chain's neighbours, or a grid's
_BEYOND_CHANCE = 4  # added to twice the log of the number of candidates, for a squared z-score
_LONE_LINK = 0.6  # what a link within a group must add to the noise, if few others have one
_MANY = 8  # elements, from which a scale that they share can be seen
_COLLINEAR = 1e-5  # of a candidate's variance; less is lost in single precision


def find_links(pending: list[Ints], values: Matrix, scores: Matrix) -> np.ndarray:
    """A row of coordinates or `NO_PARENT` for each element of the last group."""
    group, found = pending[-1], []
    for first in range(0, len(group), _REACH):
        places = [first * len(other) // len(group) for other in pending]
        windows = [
            g[max(0, i - _REACH) : i + 2 * _REACH] for g, i in zip(pending, places, strict=True)
        ]
        found.append(_links(group[first : first + _REACH], windows, values, scores))
    return np.vstack(found)


class _Candidates(NamedTuple):
    coordinates: Ints
    noise: float  # a correlation that chance seldom reaches

    def take_best(self, strength: Matrix) -> Ints:
        best = np.arange(len(strength)), strength.argmax(axis=1)
        chosen = np.where(strength[best] > self.noise, self.coordinates[best[1]], NO_PARENT)
        strength[best] = 0.0
        return chosen


def _links(elements: Ints, windows: list[Ints], values: Matrix, scores: Matrix) -> np.ndarray:
    near, own = np.concatenate(windows), _tamed(scores[elements])
    noise = math.sqrt((2 * math.log(len(near)) + _BEYOND_CHANCE) / own.shape[1])
    if len(own) > _MANY:  # a scale that all share makes chance correlations larger
        size = np.square(own).mean(axis=0)
        noise *= math.sqrt(np.square(size).mean()) / size.mean()
    anywhere, earlier = _Candidates(near, noise), _Candidates(near[: -len(windows[-1])], noise)
    is_other = elements[:, None] != near

    links = _by_regression(own, values[elements], values, earlier) if len(windows) > 1 else []
    # Scores are correlated as the precision matrix is, so they show direct dependence alone.
    by_scores = np.abs(own @ _tamed(scores[near]).T) * is_other
    siblings = by_scores[:, len(earlier.coordinates) :]
    if median(siblings.max(axis=1)) < noise:  # no chain; a chance link would split the layer
        siblings -= _LONE_LINK * noise
    links += [anywhere.take_best(by_scores) for _ in range(_BY_SCORES)]
    # A scale shows in the size of a score, and so does, more weakly, any element that shares it.
    by_size = np.abs(_tamed(np.abs(own)) @ _tamed(values[near]).T) * is_other
    by_size[:, len(earlier.coordinates) :] -= noise
    return np.column_stack([*links, anywhere.take_best(by_size)])


def _by_regression(scores: Matrix, own: Matrix, values: Matrix, among: _Candidates) -> list[Ints]:
    """Forward selection, for a parent whose own score is ruled by something else."""
    offered, residuals = _normalised(values[among.coordinates]), scores.copy()
    left = np.ones((len(own), len(offered)), dtype=np.float32)
    basis: list[Matrix] = []
    links, newest = [], own
    for _ in range(_BY_REGRESSION):
        direction = _normalised(newest)
        for earlier in basis:
            direction = _normalised(direction - _along(direction, earlier))
        basis.append(direction)
        residuals = _normalised(residuals - _along(residuals, direction))
        left -= np.square(direction @ offered.T)
        links.append(
            among.take_best(np.abs(residuals @ offered.T) / np.sqrt(left.clip(_COLLINEAR)))
        )
        newest = values[links[-1]]
    return links


def _along(rows: Matrix, directions: Matrix) -> Matrix:
    return (rows * directions).sum(axis=1, keepdims=True) * directions


def _normalised(rows: Matrix) -> Matrix:
    """Rows whose products are correlations."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    found = (centred / np.sqrt(np.square(centred).sum(axis=1, keepdims=True))).astype("f4")
    found[~np.isfinite(found)] = 0.0
    return found


def _tamed(rows: Matrix) -> Matrix:
    """The same, with no outlier to rule them."""
    centred = rows - median(rows, axis=1, keepdims=True)
    return _normalised(np.tanh(centred / median(np.abs(centred), axis=1, keepdims=True) / 2))
