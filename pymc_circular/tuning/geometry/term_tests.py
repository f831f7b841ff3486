"""Which term a fit would gain most by, and which it could do without: score and Wald tests."""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine import conditional as form
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.geometry.conditional_fit import (
    CONSTANT,
    EXACT,
    TAILS,
    Fit,
    Layer,
    Term,
    linearise,
)

WORTHWHILE = 0.04  # the least share of the loss for which a term is evaluated in every gradient
GOOD_ENOUGH, _STRICTER = 0.01, 4  # below this loss a term must save up to that many times more
SOLVED = 100 * EXACT
_ROWS_PER_DRAW = 2.5  # successive residuals are correlated, and their tails are heavy
_DECISIVE = 0.4  # a share that one element alone can claim a term with
_NEGLIGIBLE = 1e-4  # a loss that needs no further term
_PRODUCT_HANDICAP = 0.5  # products extrapolate worse than simpler terms
_RARE_HANDICAP = 0.9  # in a tie, the mean of a factor is the likelier place for a term
# An exponent that only trims the fit in the bulk ruins it down a neck, so it must save this much.
_SHARE_FOR_EXPONENT = 0.3
_ALL_PRODUCTS = 12  # with more slots, only those in use are multiplied
_COLLINEAR, _RIDGE = 1e-6, 1e-9  # a term with less of its own is one that the fit has already


class _Offer(NamedTuple):
    features: tuple[Term, ...]  # the simplest first
    counts: dict[int, int]  # how many of them each predictor may choose from
    terms: list[Term]


@functools.lru_cache(64)
def _on_offer(slots: range, factors: Collection[int], has_second: bool, tails: bool) -> _Offer:
    products = {(j, j) for j in slots} | {(a, b) for a in factors for b in factors if a < b}
    features = Term(0), *(Term(0, j) for j in slots), *(Term(0, *p) for p in sorted(products))
    linear = [form.LOG_FIRST, form.MEAN, form.LOG_SCALED]
    curved = [form.MEAN_FIRST]
    if has_second:
        linear += [form.LOG_SECOND, form.LOG_CROSS]
        curved += [form.MEAN_SECOND, form.MEAN_CROSS]
    counts = dict.fromkeys(linear, 1 + len(slots)) | dict.fromkeys(curved, len(features))
    counts |= dict.fromkeys(TAILS if tails else (), 1)
    terms = [Term(k, a, b) for k, count in counts.items() for _, a, b in features[:count]]
    return _Offer(features, counts, terms)


class _Linear(NamedTuple):
    fit: Fit
    residuals: Matrix
    slopes: np.ndarray
    jacobian: np.ndarray
    inverse: np.ndarray  # of the Jacobian's square


class TermTests:
    """On one layer. Successive tests share most of their work, so the last of it is kept."""

    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        self._last: _Linear | None = None
        self._features: tuple[Term, ...] = ()

    def _linear(self, fit: Fit, tails: bool = False) -> _Linear:
        if tails or self._last is None or self._last.fit is not fit:
            residuals, slopes = linearise(fit, self._layer, tails)
            jacobian = slopes[:, [term.predictor for term in fit.terms]]
            jacobian *= self._layer.features(fit.terms)
            square = jacobian @ jacobian.swapaxes(1, 2)
            unit = (square.diagonal(0, 1, 2) + EXACT) ** -0.5
            units = unit[:, :, None] * unit[:, None]
            scaled = _finite(square * units) + _RIDGE * np.eye(len(fit.terms))
            self._last = _Linear(fit, residuals, slopes, jacobian, np.linalg.inv(scaled) * units)
        return self._last

    def _merit(self, shares: Matrix, loss: Floats, rivals: int) -> Floats:
        """Of terms that save these shares of each element's loss; above 1 they are worth having."""
        draws, chance = self._layer.table.shape[1] / _ROWS_PER_DRAW, 2 * math.log(rivals) + 2
        weights = np.maximum(loss / (loss + GOOD_ENOUGH), 1 / _STRICTER) * (loss > _NEGLIGIBLE)
        shares = _finite(shares * weights[:, None])
        together = shares.mean(axis=0) / max((1 + chance / len(loss)) / draws, WORTHWHILE)
        alone = shares.max(axis=0) / max((chance + 2 * math.log(len(loss))) / draws, _DECISIVE)
        return np.maximum(together, alone)

    def _shares(self, fit: Fit, offer: _Offer, tails: bool) -> Matrix:
        _, residuals, slopes, jacobian, inverse = self._linear(fit, tails)
        explained = (inverse @ (jacobian @ residuals[..., None])).swapaxes(1, 2) @ jacobian
        basis = np.concatenate([residuals[:, None] - explained, jacobian], axis=1)
        if offer.features != self._features:
            self._features = offer.features
            self._offered = self._layer.features(list(offer.features)).swapaxes(1, 2)
            self._squares = np.square(self._offered)
        overlaps, wholes, weighted = [], [], np.empty_like(basis)
        for predictor, count in offer.counts.items():
            slope = slopes[:, predictor, None]
            overlaps.append(np.multiply(basis, slope, out=weighted) @ self._offered[..., :count])
            wholes.append((np.square(slope) @ self._squares[..., :count])[:, 0])
        overlap, whole = np.concatenate(overlaps, axis=2), np.hstack(wholes)
        own = whole - (overlap[:, 1:] * (inverse @ overlap[:, 1:])).sum(axis=1)
        total = np.square(residuals).sum(axis=1)[:, None] + EXACT
        return np.where(own > _COLLINEAR * whole, overlap[:, 0] ** 2 / own / total, 0.0)

    def best_additions(self, fit: Fit, refused: set[Term], tails: bool) -> list[Term]:
        """The best term if any. An exponent can mimic a square, so that is tried beside it."""
        if fit.loss.max() < _NEGLIGIBLE:
            return []
        slots = range(1, self._layer.slots.shape[1])
        used = frozenset(slot for term in fit.terms for slot in term[1:]) - {CONSTANT}
        factors, tails = slots if len(slots) <= _ALL_PRODUCTS else used, tails and not fit.is_warped
        offer = _on_offer(slots, factors, bool(fit.has_second.any()), tails)
        shares, taken = self._shares(fit, offer, tails), {*refused, *fit.terms}
        merit, most = self._merit(shares, fit.loss, len(offer.terms)), shares.max(axis=0)
        worth = {
            term: _handicap(term) * merit[k]
            for k in np.flatnonzero(merit > 1)
            if (term := offer.terms[k]) not in taken
            and (term.predictor != form.LOG_SCALED or most[k] > _SHARE_FOR_EXPONENT)
        }
        if max(worth.values(), default=0) <= 1:
            return []
        best = max(worth, key=worth.__getitem__)
        square = Term(form.MEAN_FIRST, best.first, best.first)
        return [best, square] if best.predictor == form.LOG_SCALED and square in worth else [best]

    def least_useful(self, fit: Fit, fixed: Collection[Term]) -> Term | None:
        """A term that later ones have made needless."""
        is_fixed = np.array([term in fixed for term in fit.terms])
        if is_fixed.all():
            return None
        variances = self._linear(fit).inverse.diagonal(0, 1, 2)
        saved, loss = np.square(fit.coefficients) / variances, fit.loss + SOLVED
        saved /= self._layer.table.shape[1]
        merit = self._merit(saved / (saved + loss[:, None]), loss + saved[:, ~is_fixed].min(1), 1)
        merit[is_fixed] = np.inf
        return fit.terms[merit.argmin()] if merit.min() < 1 / 2 else None


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _handicap(term: Term) -> float:
    is_rare = term.predictor in (form.MEAN, form.MEAN_CROSS)
    return (_PRODUCT_HANDICAP if term.second else 1.0) * (_RARE_HANDICAP if is_rare else 1.0)
