"""Choose the terms that a layer's elements share, by stepwise regression on score tests."""

import math

import numpy as np

from pymc_circular.chains.engine import conditional as form
from pymc_circular.chains.engine.order import median
from pymc_circular.tuning.geometry.conditional_fit import (
    CONSTANT,
    LOG_PRECISION_OF_Z,
    SHIFT_OF_Z,
    TAILS,
    Fit,
    Layer,
    Term,
    solve,
)
from pymc_circular.tuning.geometry.term_tests import GOOD_ENOUGH, SOLVED, WORTHWHILE, TermTests

PLAIN = [Term(form.LOG_FIRST), Term(form.MEAN)]
_SECOND_FACTOR = [Term(form.LOG_SECOND), Term(form.MEAN_SECOND)]
_WARP = [Term(k) for k in (*TAILS, LOG_PRECISION_OF_Z, SHIFT_OF_Z)]
NORMAL_MAD = 0.6745  # the median absolute deviation of a standard normal
_STEEP = 8  # times the usual size of the scores
_SEARCHED = 12  # elements of a layer, on which its terms are chosen
_MOST_ADDITIONS = 16  # a hierarchy with a regression in its mean needs about ten
_ITERATIONS, FINAL_ITERATIONS = 6, 20  # enough to judge the next term, and to make a fit exact
_WORTH_A_WARP = 0.03  # the least loss for one, since it doubles the cost of an element
_FAR_CLOSER = 4  # times less loss: a square that has the right form
_SECOND_SHARE = 0.2  # of the precision, with which a second factor begins
_FAR_WORSE = 3.0  # than the best quarter of the elements: perhaps a local minimum


def fit_layer(layer: Layer) -> Fit:
    """Draws far down a neck can make a good fit exact, but would mislead the search for one."""
    steepness = median(np.abs(layer.scores[layer.elements]), axis=0)
    is_mild = steepness <= _STEEP * median(steepness)
    mild = layer if is_mild.all() else layer.at(is_mild)
    # From the nearest to normal to the furthest, so that every kind of element is heard.
    spreads = mild.table[layer.elements].std(axis=1) * mild.scores[layer.elements].std(axis=1)
    places = np.unique(np.linspace(0, len(spreads) - 1, _SEARCHED).round().astype(int))
    searched = np.sort(np.argsort(spreads)[places])
    fit = _search(_plain(mild.part(searched)), mild.part(searched))
    if mild is not layer:
        fit = _search(fit, layer.part(searched))
    if fit.terms == PLAIN:
        return fit
    if len(searched) < len(spreads):
        fit = _rescued(solve(_like(fit, mild, even=True), mild, FINAL_ITERATIONS), mild)
    return _without_fading_factors(solve(fit, layer, FINAL_ITERATIONS), layer)


def _search(fit: Fit, layer: Layer) -> Fit:
    """Tails come last: a varying scale makes them look heavy."""
    fit, tails, has_stalled = solve(fit, layer, _ITERATIONS), False, False
    tests, refused = TermTests(layer), set[Term]()
    for _ in range(_MOST_ADDITIONS):
        terms = [] if has_stalled and not tails else tests.best_additions(fit, refused, tails)
        if not terms and not tails and fit.loss.mean() > _WORTH_A_WARP:
            terms = tests.best_additions(fit, refused, tails := True)
        if not terms:
            break
        before = fit.loss.mean()
        fit, *rivals = [_with_added(fit, term, layer) for term in terms]
        fit = next((x for x in rivals if _FAR_CLOSER * x.loss.mean() < fit.loss.mean()), fit)
        while needless := tests.least_useful(
            fit, {*PLAIN, *_SECOND_FACTOR, *_WARP, *_implied(fit.terms)}
        ):
            refused.add(needless)
            fit = solve(fit.with_terms([t for t in fit.terms if t != needless]), layer, _ITERATIONS)
        # Among many elements a term may pay only with the next. For one, the rest are as idle.
        if len(fit.loss) == 1 and fit.loss[0] > (1 - WORTHWHILE) * before:
            if tails or fit.loss[0] <= _WORTH_A_WARP:
                break
            has_stalled = True
    return fit


def _with_added(fit: Fit, term: Term, layer: Layer) -> Fit:
    added = [*_WARP] if term.predictor in TAILS else [term]
    if term.predictor == form.LOG_SCALED and Term(form.MEAN_FIRST) not in fit.terms:
        added = [term, Term(form.MEAN_FIRST)]  # which only now differs from the plain mean
    if term.predictor == form.MEAN_FIRST and term.second:
        fit = _released(fit, term)
    iterations = _ITERATIONS * len(added)
    added += [x for x in _implied([term]) if x not in fit.terms]
    fit = solve(fit.with_terms([*fit.terms, *dict.fromkeys(added)]), layer, iterations)
    if term.predictor == form.LOG_FIRST and not fit.has_second.any():
        fit = solve(_with_second_factor(fit), layer, 2 * _ITERATIONS)
    return _rescued(fit, layer)


def _implied(terms: list[Term]) -> list[Term]:
    """Parents enter less their centres, so a product is exact only with each factor alone."""
    return [Term(x.predictor, slot) for x in terms if x.second for slot in (*x[1:], CONSTANT)]


def _plain(layer: Layer) -> Fit:
    """The scale that balances spread and score, by medians since both may have heavy tails."""
    scores = layer.scores[layer.elements]
    pull = median(scores, axis=1)
    precision = median(np.abs(scores - pull[:, None]), axis=1)
    precision /= median(np.abs(layer.table[layer.elements]), axis=1)
    coefficients = np.column_stack([np.log(precision), pull / precision])
    return Fit(PLAIN, coefficients, np.zeros(len(pull), dtype=bool), np.full(len(pull), np.inf))


def _with_second_factor(fit: Fit) -> Fit:
    fit = fit.with_terms([*fit.terms, *_SECOND_FACTOR])
    fit.coefficients[:, -2] = fit.coefficients[:, 0] + math.log(_SECOND_SHARE)
    fit.coefficients[:, 0] += math.log(1 - _SECOND_SHARE)
    return fit._replace(has_second=np.ones_like(fit.has_second))


def _like(found: Fit, layer: Layer, even: bool) -> Fit:
    """A start for other elements, with the typical exponents and tails.

    Their factors begin with `even` shares, or else with the typical ones.
    """
    fit, typical = _plain(layer).with_terms(found.terms), median(found.coefficients, axis=0)
    for k, term in enumerate(found.terms):
        if term not in PLAIN and term.predictor not in form.MEANS:
            fit.coefficients[:, k] = typical[k]
    scores = np.abs(layer.scores[layer.elements])
    fit.coefficients[:, 0] = 2 * np.log(median(scores, axis=1) / NORMAL_MAD)
    if has_second := found.has_second.any():
        second = found.terms.index(Term(form.LOG_SECOND))
        ratio = 0.0 if even else median(found.coefficients[:, second] - found.coefficients[:, 0])
        fit.coefficients[:, 0] -= np.logaddexp(0, ratio)
        fit.coefficients[:, second] = fit.coefficients[:, 0] + ratio
    fit = fit._replace(has_second=np.full(len(fit.loss), has_second))
    return solve(fit, layer, _ITERATIONS, means_only=True)


def _released(fit: Fit, product: Term) -> Fit:
    """Before a mean's first product, put its other parents out of reach of its exponent.

    A regression's slope is a ratio of scales, which must not multiply the intercept as well.
    """
    own = [term for term in fit.terms if term.predictor == form.MEAN_FIRST]
    if any(term.second for term in own):
        return fit
    fit = fit.with_terms([term for term in fit.terms if term.predictor != form.LOG_SCALED])
    for term in (term for term in own if term.first not in (CONSTANT, *product[1:])):
        others = [Term(k, term.first) for k in (form.MEAN, form.MEAN_SECOND)]
        value = fit.coefficients[:, fit.terms.index(term)]
        fit = fit.with_terms([t for t in dict.fromkeys([*fit.terms, *others]) if t != term])
        for other, sign in zip(others, (1, -1), strict=True):
            fit.coefficients[:, fit.terms.index(other)] += sign * value
    return fit


def _improved(fit: Fit, places: np.ndarray, other: Fit, is_better: np.ndarray) -> Fit:
    for ours, theirs in zip(fit[1:], other[1:], strict=True):
        ours[places[is_better]] = theirs[is_better]
    return fit


def _rescued(fit: Fit, layer: Layer) -> Fit:
    """Begin again with the elements that fit far worse than the best."""
    best = np.argsort(fit.loss)[: 1 + len(fit.loss) // 4]
    poor = np.flatnonzero(fit.loss > max(_FAR_WORSE * fit.loss[best[-1]], GOOD_ENOUGH))
    if not (len(poor) and fit.has_second.any()):
        return fit
    start = _like(fit._replace(coefficients=fit.coefficients[best]), layer.part(poor), even=False)
    again = solve(start, layer.part(poor), FINAL_ITERATIONS)
    return _improved(fit, poor, again, again.loss < fit.loss[poor])


def _without_fading_factors(fit: Fit, layer: Layer) -> Fit:
    """A second factor that the draws do not call for would still rule a far tail."""
    if not fit.has_second.any():
        return fit
    alone = solve(fit._replace(has_second=~fit.has_second), layer, FINAL_ITERATIONS)
    is_enough = alone.loss < (1 + WORTHWHILE) * fit.loss + SOLVED
    return _improved(fit, np.arange(len(fit.loss)), alone, is_enough)
