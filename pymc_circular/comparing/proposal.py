"""A law that is close to the posterior, that can be drawn from, and whose density is normalised.

It is a mixture with a component for each of the pilot's regions, in every order of any exchangeable
parts. A component is a normal law in some coordinates, times a table for each discrete element.
It may fall short of covering the posterior: a bridge needs only that they overlap.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_circular.engine.metric import Metric
from pymc_circular.engine.symmetry import Symmetry
from pymc_circular.engine.transport import Transport
from pymc_circular.geometry.metric_fit import diagonal_metric, fit_metric
from pymc_circular.geometry.transport_fit import fit_transport
from pymc_circular.native import Floats, Ints, Matrix

_FEWEST_ROWS = 40  # of a region, to fit its component; with fewer the pilot's is the better guess
_JUDGING_SHARE = 0.2  # of the rows, by which candidates are compared
_ROWS_PER_DIMENSION = 2  # for a dense covariance
# In more dimensions a dense fit is dear, so it is made only if the pilot found more directions.
_ALWAYS_DENSE, _FEW_DIRECTIONS = 200, 16
_RIDGE = 1e-12
# Nats by which the log ratio strays, over the root of the dimension: a fit's cost grows with that.
_CLOSE_ENOUGH = 0.045
_MAPPED_ROWS = 512  # more only slow the fit of a map
_CELLS = 32  # of the table of a wide count, between its quartiles
_EVEN_SHARE = 0.1  # of the draws are spread evenly over the regions


class Component(NamedTuple):
    transport: Transport | None
    metric: Metric
    discrete: Ints
    values: Matrix  # that each discrete element was seen to take, sorted down its column

    def _cells(self) -> tuple[Matrix, Floats]:
        """With their widths. Where values seldom recur, each stands for a run of them."""
        quartiles = self.values[[len(self.values) // 4, 3 * len(self.values) // 4]]
        widths = np.maximum((quartiles[1] - quartiles[0]) // _CELLS, 1)
        return self.values // widths, widths

    def draw(self, count: int, rng: np.random.Generator) -> Matrix:
        metric = self.metric
        states = np.empty((count, len(metric.coordinates) + len(self.discrete)))
        noise = rng.standard_normal((count, len(metric.coordinates)))
        states[:, metric.coordinates] = metric.centre + metric.offsets(noise)
        rows = rng.integers(len(self.values), size=(count, len(self.discrete)))
        cells, widths = self._cells()
        within = rng.integers(widths.astype(np.int64), size=rows.shape)
        states[:, self.discrete] = np.take_along_axis(cells, rows, axis=0) * widths + within
        return self.transport.to_model(states) if self.transport else states

    def log_density(self, positions: Matrix) -> Floats:
        states, found = positions, np.zeros(len(positions))
        if self.transport:
            level = np.zeros((len(positions), positions.shape[1] + 1))
            states, pulled = self.transport.pull_back(positions, level)
            found -= pulled[:, -1]
        z = self.metric.whitened(states)
        found -= (np.einsum("ij,ij->i", z, z) + z.shape[1] * math.log(2 * math.pi)) / 2
        cells, widths = self._cells()
        found -= np.log(widths).sum()
        for seen, value in zip(cells.T, (positions[:, self.discrete] // widths).T, strict=True):
            found += np.log(
                (seen.searchsorted(value, "right") - seen.searchsorted(value)) / len(seen)
            )
        return np.where(np.isnan(found), -np.inf, found - self.metric.log_volume)


class Proposal(NamedTuple):
    """Its components describe folded positions. What they put elsewhere is drawn as NaN."""

    components: Sequence[Component]
    weights: Floats
    symmetries: Sequence[Symmetry]

    def folded(self, positions: Matrix) -> Matrix:
        return reduce(lambda x, symmetry: symmetry.folded(x), self.symmetries, positions)

    def log_shares(self, folded: Matrix) -> Matrix:
        return np.log(self.weights)[:, None] + [x.log_density(folded) for x in self.components]

    def log_density(self, positions: Matrix) -> Floats:
        log_orders = sum(math.lgamma(symmetry.components + 1) for symmetry in self.symmetries)
        return logsumexp(self.log_shares(self.folded(positions)), axis=0) - log_orders

    def draw(self, count: int, rng: np.random.Generator) -> Matrix:
        """In a random order, since the density need not be quite the same in each."""
        counts = rng.multinomial(count, self.weights)
        rows = np.vstack(
            [x.draw(n, rng) for x, n in zip(self.components, counts, strict=True) if n]
        )
        rows = rows[rng.permutation(count)]
        is_lost = (self.folded(rows) != rows).any(axis=1)
        for symmetry in self.symmetries:
            orders = rng.random((count, symmetry.components)).argsort(axis=1)
            distinct, kinds = np.unique(orders, axis=0, return_inverse=True)
            for kind, order in enumerate(distinct):
                rows[kinds == kind] = symmetry.reordered(rows[kinds == kind], order)
        rows[is_lost] = np.nan
        return rows


@np.errstate(all="ignore")
def fit_proposal(
    guess: Proposal, folded: Matrix, gradients: Matrix, groups: Sequence[Ints]
) -> Proposal:
    """The last column of `gradients` is the log density. A map may be fitted to the `groups`."""
    homes = guess.log_shares(folded).argmax(axis=0) if len(guess.weights) > 1 else 0
    components, shares = [], []
    for number, component in enumerate(guess.components):
        rows = np.flatnonzero((homes == number) & np.isfinite(gradients[:, -1]))
        if len(rows) >= _FEWEST_ROWS:
            component = _fit_component(component, folded[rows], gradients[rows], groups)
        components.append(component)
        shares.append(len(rows) + 1)
    weights = (1 - _EVEN_SHARE) * np.array(shares) / sum(shares) + _EVEN_SHARE / len(shares)
    return Proposal(components, weights, guess.symmetries)


def _fit_component(
    guess: Component, positions: Matrix, gradients: Matrix, groups: Sequence[Ints]
) -> Component:
    judged = int(_JUDGING_SHARE * len(positions))
    guess = guess._replace(values=np.sort(positions[:, guess.discrete], axis=0))
    x, g = positions[judged:], gradients[judged:]

    def misfit(component: Component) -> tuple[float, float]:
        """A robust KL divergence, less a constant; and how far the log ratio strays about that."""
        ratios = gradients[:judged, -1] - component.log_density(positions[:judged])
        straying = np.abs(ratios - (level := np.median(ratios))).mean()
        return level + straying, straying

    def transports() -> Iterator[Transport | None]:
        yield guess.transport
        spaced = slice(None, None, -(-len(x) // _MAPPED_ROWS))
        if groups and np.isfinite(g).all() and (new := fit_transport(groups, x[spaced], g[spaced])):
            yield new.transport

    best, least, coordinates = guess, (math.inf, math.inf), guess.metric.coordinates
    for transport in transports() if len(coordinates) else ():
        for metric in _normals(guess.metric, *(transport.pull_back(x, g) if transport else (x, g))):
            candidate = guess._replace(transport=transport, metric=metric)
            if (found := misfit(candidate)) < least:
                best, least = candidate, found
            if least[1] < _CLOSE_ENOUGH * math.sqrt(len(coordinates)):
                return best
    return best


def _normals(guess: Metric, states: Matrix, gradients: Matrix) -> Iterator[Metric]:
    """The cheaper first. Scores make the fit to a normal law exact, but mislead beside a wall."""
    coordinates, is_finite = guess.coordinates, np.isfinite(states).all(axis=1)
    if is_finite.sum() < _FEWEST_ROWS / 2:
        return
    states, gradients = states[is_finite], gradients[is_finite]
    x, g = states[:, coordinates], gradients[:, coordinates]
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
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
