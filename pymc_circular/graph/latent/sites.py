"""Fit each site's quadratic, by regressing its score on its value."""

from functools import partial
from typing import Protocol

import numpy as np

from pymc_circular.chains.engine.standardising import STEEPEST_TREND
from pymc_circular.graph.latent.assembly import Sites
from pymc_circular.graph.latent.field import LatentField
from pymc_circular.native import Floats, Matrix

_MOST_ENTRIES, _FEWEST_ROWS = 10_000_000, 32  # in a regression, to bound its memory
_ROWS_PER_HYPERPARAMETER = 4  # for it to be held constant in the regression
_MOST_TRENDS = 24  # hyperparameters; more are local scales, none of which has much sway
_STEP = 0.01  # in a hyperparameter, to see how the sites follow it
_EQUAL = 1e-9
_STEEPEST_SLOPE = 4  # a precision goes as the square of a scale; far more is rounding error
CLOUD, CLOUD_WIDTH = 12, 1e-3  # points that give the curvature at one, in standard deviations
_DRIFT_ROWS, _DRIFT_QUANTILE = 32, 0.9  # it is in the tails that a drifting mean holds a chain
_NOTABLE_DRIFT = 0.3  # squared standard deviations; less would not repay another evaluation


class Standardiser(Protocol):
    """A field's map, as far as its sites are fitted through it."""

    field: LatentField

    @property
    def sites(self) -> Sites: ...

    def conditionals(self, positions: Matrix) -> Matrix: ...

    def densities(self, states: Matrix) -> tuple[Floats, Matrix]: ...


def _read(standardiser: Standardiser, positions: Matrix) -> list[Matrix]:
    """The sites' values and their scores."""
    field = standardiser.field
    found = standardiser.conditionals(positions)[:, len(field.coordinates) + 1 :]
    return np.hsplit(found[:, : 2 * field.site_count], 2)


def _regress(field: LatentField, positions: Matrix, values: Matrix, scores: Matrix) -> Sites:
    """By Stein's lemma the slope is the mean curvature. A convex site is taken to be straight."""
    held = np.column_stack([np.ones(len(positions)), positions[:, field.hyperparameters]])
    if _ROWS_PER_HYPERPARAMETER * held.shape[1] > len(held) or (held == held[0]).all():
        held = held[:, :1]
    basis = np.linalg.qr(held)[0]
    with np.errstate(all="ignore"):
        changes = values - values.mean(axis=0)
        changes -= basis @ (basis.T @ changes)
        weights = ((scores.mean(axis=0) - scores) * changes).sum(axis=0)
        weights = np.nan_to_num(weights / np.square(changes).sum(axis=0), posinf=0.0).clip(0)
        slopes = scores.mean(axis=0) + weights * values.mean(axis=0)
    return Sites(weights, np.nan_to_num(slopes, posinf=0.0, neginf=0.0))


def fit_sites(standardiser: Standardiser, positions: Matrix) -> Sites:
    """To draws. They keep the trends that they had."""
    field = standardiser.field
    if not field.site_count:
        return standardiser.sites
    rows = max(_FEWEST_ROWS, _MOST_ENTRIES // (2 * field.site_count + len(field.coordinates)))
    positions, trends = positions[:: -(-len(positions) // rows)], field.trends(standardiser.sites)
    both = positions[:, field.others] @ trends[:, :-1].T + trends[:, -1]
    both = both.clip(-STEEPEST_TREND, STEEPEST_TREND)
    values, scores = _read(standardiser, positions)
    values -= both[:, 1::2].repeat(field.site_sizes, axis=1)
    scores /= np.exp(both[:, ::2]).repeat(field.site_sizes, axis=1)
    return _regress(field, positions, values, scores)._replace(trends=trends)


def _at_a_point(standardiser: Standardiser, cloud: Matrix) -> Sites:
    """Groups move in turn from its first row, or a scale would blur the curvature of a mean."""
    field = standardiser.field
    sites = Sites.blank(field.site_count)
    for members, coordinates in field.site_groups:
        positions = np.tile(cloud[0], (len(cloud), 1))
        positions[:, coordinates] = cloud[:, coordinates]
        found = _regress(field, positions, *_read(standardiser, positions))
        sites.weights[members] = found.weights[members]
        sites.slopes[members] = found.slopes[members]
    return sites


def local_sites(standardiser: Standardiser, cloud: Matrix) -> Sites:
    """From a few positions that are close together, and share their hyperparameters.

    The sites get a trend in each that shapes the likelihood, such as a Student-t's scale. One that
    shapes the field instead is known by moving the sites of an array unequally.
    """
    field, sites = standardiser.field, _at_a_point(standardiser, cloud)
    if not field.site_count:
        return sites
    trends, firsts = field.trends(sites), np.cumsum([0, *field.site_sizes[:-1]])
    total = partial(np.add.reduceat, indices=firsts)
    (values,), (scores,) = _read(standardiser, cloud[:1])
    for coordinate in field.hyperparameters if len(field.hyperparameters) <= _MOST_TRENDS else ():
        moved = cloud.copy()
        moved[:, coordinate] += _STEP
        (changes,), (new_scores,) = _read(standardiser, moved[:1])
        changes -= values
        if not np.allclose(changes, changes[firsts].repeat(field.site_sizes), 0, _EQUAL):
            continue
        with np.errstate(all="ignore"):
            factors = total(_at_a_point(standardiser, moved).weights) / total(sites.weights)
            excess = total(new_scores) / factors - total(scores - sites.weights * changes)
            slopes = np.column_stack([np.log(factors), excess / total(sites.weights)]) / _STEP
        is_sound = (abs(slopes) < _STEEPEST_SLOPE).all(axis=1, keepdims=True)
        trends[:, field.others.searchsorted(coordinate)] = np.where(is_sound, slopes, 0).ravel()
    trends[:, -1] = -trends[:, :-1] @ cloud[0, field.others]
    return sites._replace(trends=trends)


def with_central_trends(standardiser: Standardiser, positions: Matrix) -> Sites:
    """Those at the centre of the draws, which may lie well away from the mode."""
    field, centre = standardiser.field, positions.mean(axis=0)
    near = np.vstack(
        [centre, centre + CLOUD_WIDTH * (positions[:: -(-len(positions) // CLOUD)] - centre)]
    )
    near[:, field.others] = positions[0, field.others]  # any discrete values must be possible
    near[:, field.hyperparameters] = centre[field.hyperparameters]
    return standardiser.sites._replace(trends=local_sites(standardiser, near).trends)


def with_mean_correction(standardiser: Standardiser, positions: Matrix) -> Sites:
    """If the gradient at the approximation's mean changes much with the hyperparameters."""
    field, sites = standardiser.field, standardiser.sites
    if not field.site_count:
        return sites
    states = positions[:: -(-len(positions) // _DRIFT_ROWS)].copy()
    states[:, field.coordinates] = 0.0
    gradients = standardiser.densities(states)[1][:, field.coordinates]
    with np.errstate(all="ignore"):
        usual = np.median(gradients, axis=0)
        drift = np.quantile(np.square(gradients - usual).sum(axis=1), _DRIFT_QUANTILE)
    return sites._replace(usual_gradient=usual) if _NOTABLE_DRIFT < drift < np.inf else sites
