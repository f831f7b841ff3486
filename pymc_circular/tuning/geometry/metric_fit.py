"""Learn a metric from draws and their gradients.

For a normal target, the geometric mean of the draws' covariance and the inverse covariance of
their gradients is the true covariance, from any draws at all (Seyboldt et al., nutpie's mass
matrix adaptation). Here a direction is kept only as far as draws that did not choose it confirm
it, so the result is dense, of low rank or diagonal according to the evidence.
"""

import math
import sys

import numpy as np

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.native import Floats, Ints, Matrix

ALWAYS_DENSE = 32  # up to this size a direction costs too little to be worth dropping
LARGEST_DENSE = 512  # beyond this, factorising costs more than the draws did
_SEARCHED_DIRECTIONS = 48  # slow ones, and as many stiff ones, when not all can be
_WORTHWHILE = 0.12  # the least log length for which a direction is kept in a large metric
_WORTHWHILE_IF_SMALL = 0.01  # the same for a small metric, in which a direction is almost free
# Each direction is a pass over the state in every step. Those of a lesser log length than this
# leave the step size as it is, unless between them they are this share of the divergence.
_MODEST, _MODEST_SHARE = 0.45, 0.1
_FEWEST_ROWS = 12  # with fewer, the two halves could confirm nothing
_ROWS_PER_DIRECTION = 6  # that is searched for; with fewer, what is found is noise
_DIRECTION_COST = 0.3  # of a full set, relative to the divergence
_LEVEL = 0.05  # spread times force, which is 1 for a normal; below this the density is level
_STILL = 1e-12  # a spread, in the last metric's units, that is only rounding
_LEAST_RIDGE, _RELATIVE_RIDGE = 1e-10, 1e-13  # keep an exact fit's covariances positive definite
_SUBSPACE_ITERATIONS = 3  # the later eigendecomposition needs only a rough span


def fisher_divergence(metric: Metric, states: Matrix, gradients: Matrix) -> float:
    """The Fisher divergence from a standard normal, for each dimension; 0 is a perfect fit.

    It is 1 if it cannot be told.
    """
    residuals = metric.whitened(states) + metric.whitened_gradients(gradients)
    found = float(np.square(residuals - residuals.mean(axis=0)).mean())
    return 1.0 if math.isnan(found) else min(found, sys.float_info.max)


def fit_metric(previous: Metric, states: Matrix, gradients: Matrix) -> Metric:
    """The first and second halves of the rows should be nearly independent of each other."""
    try:
        return _refitted(previous, states, gradients)
    except np.linalg.LinAlgError:  # gradients so large that their squares overflow
        return previous


def _refitted(previous: Metric, states: Matrix, gradients: Matrix) -> Metric:
    usable = np.isfinite(gradients[:, previous.coordinates]).all(axis=1)
    if not usable.all():
        states, gradients = states[usable], gradients[usable]
    if len(states) < _FEWEST_ROWS:
        return previous
    size, rank = len(previous.coordinates), len(previous.lengths)
    x, g = states[:, previous.coordinates], gradients[:, previous.coordinates]
    previous = previous._replace(centre=x.mean(axis=0))
    x -= previous.centre
    g -= g.mean(axis=0)
    z, force = previous.whitened_offsets(x), previous.stretched(g * previous.scale)
    balance = _balance(z, force)
    z /= balance
    force *= balance
    noise = min(1.0, float(np.mean(np.square(z + force))))

    candidates = []
    is_dense = 2 * rank > size or size <= ALWAYS_DENSE
    if size > ALWAYS_DENSE:
        scale = _balance(x, g) if is_dense else previous.scale * balance
        x /= scale
        g *= scale
        candidates.append(Metric(previous.coordinates, previous.centre, scale, *_fit(x, g, noise)))
    if is_dense:
        correction = Metric(previous.coordinates, previous.centre, balance, *_fit(z, force, noise))
        root = previous.offsets(correction.offsets(np.eye(size)))
        candidates.append(from_root(previous, root))
    if len(candidates) == 1:
        return candidates[0]
    # Each direction is both a cost in every step and a chance to fit noise.
    return min(
        candidates,
        key=lambda m: (
            fisher_divergence(m, states, gradients) * (1 + _DIRECTION_COST * len(m.lengths) / size)
        ),
    )


def diagonal_metric(coordinates: Ints, states: Matrix, gradients: Matrix) -> Metric:
    x, g = states[:, coordinates], gradients[:, coordinates]
    with np.errstate(all="ignore"):
        centre = x.mean(axis=0)
        return Metric.diagonal(coordinates, centre, _balance(x - centre, g - g.mean(axis=0)))


def from_root(like: Metric, root: Matrix) -> Metric:
    """The metric whose covariance is ``root.T @ root``."""
    scale = np.sqrt(np.square(root).sum(axis=0))
    _, lengths, directions = np.linalg.svd(root / scale)
    return Metric(like.coordinates, like.centre, scale, np.ascontiguousarray(directions), lengths)


def _balance(x: Matrix, g: Matrix) -> Floats:
    """For centred rows, the scale that gives each column of x and of g the same variance."""
    spread, force = (np.sqrt(np.einsum("ij,ij->j", a, a) / len(a)) for a in (x, g))
    with np.errstate(all="ignore"):
        balance = np.sqrt(spread / force)
    # A level density says nothing of its width, and a chain that stood still nothing at all.
    balance = np.where(force * spread > _LEVEL, balance, 2 * spread)
    return np.where(spread > _STILL, balance, 1.0)


def _fit(x: Matrix, g: Matrix, noise: float) -> tuple[Matrix, Floats]:
    """Directions and lengths for rows that are centred and scaled."""
    count, size = x.shape
    smallest = _WORTHWHILE_IF_SMALL if size <= ALWAYS_DENSE else _WORTHWHILE
    if size == 1 or noise < smallest**2 / size:
        return np.empty((0, size)), np.empty(0)
    whole = size <= 2 * _SEARCHED_DIRECTIONS or size <= min(count // 2, LARGEST_DENSE)
    searched = None if whole else min(_SEARCHED_DIRECTIONS, max(count // _ROWS_PER_DIRECTION, 1))
    # Each half chooses directions for the other to confirm, and then all the rows choose.
    parts = [
        (x[rows], g[rows]) for rows in (slice(count // 2), slice(count // 2, None), slice(None))
    ]
    *chosen, directions = _directions(parts, noise, searched)
    confirmed = (_log_lengths(chosen[0], *parts[1]) + _log_lengths(chosen[1], *parts[0])) / 2
    apparent = _log_lengths(directions, x, g)
    keep = (confirmed * apparent > 0) & (np.abs(confirmed) > smallest)
    # Twice the data chose the final directions, so they are better than those that were tested.
    logs = np.where(abs(confirmed) < abs(apparent), (confirmed + apparent) / 2, apparent)
    is_modest = np.abs(logs) < _MODEST
    saved = np.square(2 * np.sinh(logs[keep & is_modest])).sum()
    if not whole and saved < _MODEST_SHARE * noise * size:
        keep &= ~is_modest
    return np.ascontiguousarray(directions[keep]), np.exp(logs[keep])


def _log_lengths(directions: Matrix, x: Matrix, g: Matrix) -> Floats:
    return np.log(_balance(x @ directions.T, g @ directions.T))


def _directions(
    parts: list[tuple[Matrix, Matrix]], noise: float, searched: int | None
) -> list[Matrix]:
    """For each, the eigenvectors of the geometric mean, from the stiffest to the slowest."""
    bases = [
        np.linalg.qr(np.hstack([_leading(x, searched), _leading(g, searched)]))[0]
        for x, g in parts
        if searched
    ]
    if bases:
        parts = [(x @ basis, g @ basis) for (x, g), basis in zip(parts, bases, strict=True)]
    size = parts[0][0].shape[1]
    counts, identity = np.array([len(x) for x, _ in parts])[:, None, None], np.eye(size)
    spread, stiffness = (
        np.array([a.T @ a for a in rows]) / counts for rows in zip(*parts, strict=True)
    )
    ridge = identity * (noise * size / counts / 2 + _LEAST_RIDGE)
    root = np.linalg.cholesky(stiffness * (1 + _RELATIVE_RIDGE * identity) + ridge)
    turned = root.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(turned @ (spread + ridge) @ root)
    half = np.linalg.solve(turned, vectors * np.abs(values[:, None]) ** 0.25)
    found = np.linalg.eigh(half @ half.swapaxes(1, 2))[1].swapaxes(1, 2)
    return [v @ basis.T for v, basis in zip(found, bases, strict=True)] if bases else list(found)


def _leading(rows: Matrix, count: int) -> Matrix:
    """Columns that span about the leading principal components, by subspace iteration."""
    weights = np.random.default_rng(0).standard_normal((len(rows), count))
    for _ in range(_SUBSPACE_ITERATIONS):
        weights = np.linalg.qr(rows @ (rows.T @ weights))[0]
    return rows.T @ weights
