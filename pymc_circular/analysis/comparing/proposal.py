"""The mixture as a law that can be drawn from, whose density is normalised; and its refit to a run.

It has each component in every order of any exchangeable parts. A component is a normal law in its
own coordinates, times a table for each discrete element. It may fall short of covering the
posterior: a bridge needs only that they overlap.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.chains.engine.maps import Map, with_normal_scores
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component, Mixture
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.geometry.metric_fit import diagonal_metric, fit_metric
from pymc_circular.tuning.geometry.transport_fit import fit_transport
from pymc_circular.tuning.pilot.maps.autoregressive import map_groups

_FEWEST_ROWS = 40  # of a region, to fit its component; with fewer the pilot's is the better guess
_JUDGING_SHARE = 0.2  # of the rows, by which candidates are compared
_ROWS_PER_DIMENSION = 2  # for a dense covariance
# In more dimensions a dense fit is costly, so it is made only if the pilot found more directions.
_ALWAYS_DENSE, _FEW_DIRECTIONS = 200, 16
_RIDGE = 1e-12
# Nats by which the log ratio strays, over the root of the dimension: a fit's cost grows with that.
_CLOSE_ENOUGH = 0.045
_MAPPED_ROWS = 512  # more only slow the fit of a map
_CELLS = 32  # of the table of a wide count, between its quartiles
_EVEN_SHARE = 0.1  # of the draws are spread evenly over the regions


def _cells(component: Component) -> tuple[Matrix, Floats]:
    """Of the discrete values that it has seen, sorted down each column; and their widths.

    Where values seldom recur, a cell stands for a run of them.
    """
    values = np.sort(component.draws[:, component.discrete], axis=0)
    quartiles = values[[len(values) // 4, 3 * len(values) // 4]]
    widths = np.maximum((quartiles[1] - quartiles[0]) // _CELLS, 1)
    return values // widths, widths


def _draw_from(component: Component, count: int, rng: np.random.Generator) -> Matrix:
    whitened = rng.standard_normal((count, len(component.centre)))
    (cells, widths) = _cells(component)
    rows = rng.integers(len(cells), size=(count, len(widths)))
    within = rng.integers(widths.astype(np.int64), size=rows.shape)
    whitened[:, component.discrete] = np.take_along_axis(cells, rows, axis=0) * widths + within
    return component.to_model(whitened)


def _log_density_of(component: Component, positions: Matrix) -> Floats:
    whitened, log_volumes = component.from_model(positions)
    return _log_density_at(component, whitened) - log_volumes


def _log_density_at(component: Component, whitened: Matrix) -> Floats:
    z = whitened[:, component.metric.coordinates]
    (cells, widths) = _cells(component)
    found = -(np.einsum("ij,ij->i", z, z) + z.shape[1] * math.log(2 * math.pi)) / 2
    for seen, value in zip(cells.T, (whitened[:, component.discrete] // widths).T, strict=True):
        found += np.log((seen.searchsorted(value, "right") - seen.searchsorted(value)) / len(seen))
    return found - np.log(widths).sum()


def _log_shares(mixture: Mixture, folded: Matrix) -> Matrix:
    found = np.array([math.log(x.weight) + _log_density_of(x, folded) for x in mixture.joined])
    return np.where(np.isnan(found), -np.inf, found)


def log_density(mixture: Mixture, positions: Matrix) -> Floats:
    shares = _log_shares(mixture, mixture.folded(positions))
    return logsumexp(shares, axis=0) - math.log(mixture.orders)


def draw(mixture: Mixture, count: int, rng: np.random.Generator) -> Matrix:
    """In a random order, since the density need not be quite the same in each.

    Components describe folded positions, so what they put elsewhere is drawn as NaN.
    """
    counts = rng.multinomial(count, [each.weight for each in mixture.joined])
    pairs = zip(mixture.joined, counts, strict=True)
    rows = np.vstack([_draw_from(each, n, rng) for each, n in pairs if n])[rng.permutation(count)]
    is_lost = (mixture.folded(rows) != rows).any(axis=1)
    for symmetry in mixture.symmetries:
        orders = rng.random((count, symmetry.components)).argsort(axis=1)
        distinct, kinds = np.unique(orders, axis=0, return_inverse=True)
        for kind, order in enumerate(distinct):
            rows[kinds == kind] = symmetry.reordered(rows[kinds == kind], order)
    rows[is_lost] = np.nan
    return rows


@np.errstate(all="ignore")
def refitted(mixture: Mixture, target: Target, positions: Matrix) -> Mixture:
    """To draws of the posterior, of which a run has far more than its pilot had."""
    folded = mixture.folded(positions)
    components = mixture.joined
    homes = _log_shares(mixture, folded).argmax(axis=0) if len(components) > 1 else 0
    rows = [folded[np.broadcast_to(homes == k, len(folded))] for k in range(len(components))]
    counts = np.array([len(own) + 1 for own in rows])
    weights = (1 - _EVEN_SHARE) * counts / counts.sum() + _EVEN_SHARE / len(counts)
    fitted = (
        _refitted(component, target, own)._replace(weight=weight)
        for component, own, weight in zip(components, rows, weights, strict=True)
    )
    return mixture._replace(components=tuple(fitted))


def _refitted(guess: Component, target: Target, positions: Matrix) -> Component:
    if len(positions) < _FEWEST_ROWS:
        return guess
    judged = int(_JUDGING_SHARE * len(positions))
    guess = guess._replace(draws=positions)
    best = guess
    least = (math.inf, math.inf)
    size = len(guess.metric.coordinates)
    for candidate in _maps(guess.map, target, positions[judged:]) if size else ():
        states, gradients = candidate.evaluate(target.engine, positions)
        gradients = with_normal_scores(states, gradients, candidate.held)
        for metric in _normals(guess.metric, states[judged:], gradients[judged:]):
            component = guess._replace(map=candidate, metric=metric)
            whitened, log_volume = metric.from_model(states[:judged])
            ratios = gradients[:judged, -1] + log_volume - _log_density_at(component, whitened)
            # A robust KL divergence, less a constant; and how far the log ratio strays about that.
            straying = np.abs(ratios - (level := np.median(ratios))).mean()
            if (level + straying, straying) < least:
                best = component
                least = (level + straying, straying)
            if least[1] < _CLOSE_ENOUGH * math.sqrt(size):
                return best
    return best


def _maps(old: Map, target: Target, positions: Matrix) -> Iterator[Map]:
    """The cheaper first. No triangular map is tried in place of one that reads the graph."""
    yield old
    if not (old.keeps_state and (groups := map_groups(target.layout))):
        return
    spaced = positions[:: -(-len(positions) // _MAPPED_ROWS)]
    gradients = target.engine.call_rows(DENSITY, spaced)
    if np.isfinite(gradients).all() and (new := fit_transport(groups, spaced, gradients)):
        yield new.transport


def _normals(guess: Metric, states: Matrix, gradients: Matrix) -> Iterator[Metric]:
    """The cheaper first. Scores make the fit to a normal law exact, but mislead beside a wall."""
    coordinates = guess.coordinates
    is_finite = np.isfinite(states).all(axis=1)
    is_finite &= np.isfinite(gradients[:, -1])
    if is_finite.sum() < _FEWEST_ROWS / 2:
        return
    states = states[is_finite]
    gradients = gradients[is_finite]
    x = states[:, coordinates]
    g = gradients[:, coordinates]
    centre = x.mean(axis=0)
    scale = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    has_scores = np.isfinite(g).all()
    is_correlated = len(centre) <= _ALWAYS_DENSE or len(guess.lengths) > _FEW_DIRECTIONS
    is_dense = is_correlated and len(x) >= _ROWS_PER_DIMENSION * len(centre)

    def centred(metric: Metric) -> Metric:
        shift = metric.offsets(metric.whitened_gradients(gradients.mean(axis=0)))
        return metric._replace(centre=centre + shift)

    yield (plain := Metric.diagonal(coordinates, centre, scale))
    if has_scores:
        yield centred(diagonal := diagonal_metric(coordinates, states, gradients))
        if len(guess.lengths):
            yield centred(guess)
        if is_correlated and not is_dense:
            yield centred(fit_metric(diagonal, states, gradients))
    if not is_dense:
        return
    spread = _covariance((x - centre) / scale)
    if np.isfinite(stiffness := _covariance((g - g.mean(axis=0)) * scale)).all():
        # The geometric mean of the draws' covariance and the inverse of the scores'.
        values, vectors = np.linalg.eigh(stiffness)
        root = vectors * np.sqrt(values.clip(_RIDGE))
        inner, turned = np.linalg.eigh(root.T @ spread @ root)
        half = (root / values.clip(_RIDGE)) @ (turned * inner.clip(_RIDGE) ** 0.25)
        yield centred(_with_covariance(plain, half @ half.T))
    if np.isfinite(spread).all():
        yield _with_covariance(plain, spread)


def _covariance(centred: Matrix) -> Matrix:
    return centred.T @ centred / len(centred)


def _with_covariance(diagonal: Metric, covariance: Matrix) -> Metric:
    values, vectors = np.linalg.eigh(covariance)
    return diagonal._replace(directions=vectors.T, lengths=np.sqrt(values.clip(_RIDGE)))
