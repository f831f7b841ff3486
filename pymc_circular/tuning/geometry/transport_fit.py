"""Learn a transport from draws and their scores, a layer of elements at a time.

The score of the last element is that of its law given all the others. Once that law is fitted and
the element standardised, the others' scores are those of their own marginal, so the one before it
is fitted in the same way. A *layer* is a set of elements of which none is another's parent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine import conditional as form
from pymc_circular.chains.engine.order import median
from pymc_circular.chains.engine.transport import NO_PARENT, Transport
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.tuning.geometry.conditional_fit import (
    CONSTANT,
    Fit,
    Layer,
    Term,
    solve,
    whole_lanes,
)
from pymc_circular.tuning.geometry.links import find_links
from pymc_circular.tuning.geometry.term_search import FINAL_ITERATIONS, NORMAL_MAD, PLAIN, fit_layer

_HUBS, _LARGEST_HUB_GROUP = 24, 32  # elements of small variables, offered as parents to all
_TWINS = 3  # groups of the same size, whose elements at the same place are offered too
_ONES = -2  # in a layer's table, where `NO_PARENT` is the row of zeros
_LAYERS_PER_GROUP = 12  # a chain halves with each; what is then left is fitted at once
_FEW = 3  # elements, which are tried one by one: a ridge has a form in one order alone
_FITS_WELL, _FAR_BETTER = 0.05, 2.0  # a loss, and the factor on it that changes the model's order
_FAR_MISS = 5.0  # standard deviations, and times the usual miss
_LEVEL = 0.003  # spread times that of the score, below which a score says nothing of the width


class Fitted(NamedTuple):
    """A transport, with what it takes to fit its coefficients again."""

    transport: Transport
    layers: list[tuple[Ints, np.ndarray, Fit]]  # elements and their slots, in the order fitted
    spread: Floats


class _Peeling:
    """Draws whose scores lose one layer after another."""

    def __init__(self, positions: Matrix, gradients: Matrix, centre: Floats, spread: Floats):
        self._positions, self._gradients = whole_lanes(positions), whole_lanes(gradients)
        self._centre, self._spread, self._fewest = centre, spread, len(positions) // 2
        self._layers: list[tuple[Ints, np.ndarray, Fit]] = []
        self._transports: list[Transport] = []
        self._tables: tuple[Matrix, Matrix] | None = None

    def peel(self, layer: Layer, fit: Fit) -> None:
        self._layers.append((layer.elements, layer.slots, fit))
        self._transports.append(_as_transport(fit, layer, self._centre, self._spread))
        self._tables = None

    def tables(self) -> tuple[Matrix, Matrix]:
        """The standardised draws, and their scores. Nobody asks for them after the last layer."""
        if self._tables is None:
            if self._transports:
                self._pull_back(self._transports[-1])
            table = np.zeros((len(self._centre) + 2, len(self._positions)))
            table[:_ONES], table[_ONES] = ((self._positions - self._centre) / self._spread).T, 1.0
            self._tables = table, np.ascontiguousarray((self._gradients[:, :-1] * self._spread).T)
        return self._tables

    def _pull_back(self, last: Transport) -> None:
        """A draw that the layer misses by far would mislead all the rest, so it goes too."""
        states, gradients = last.pull_back(self._positions, self._gradients)
        misses = np.abs(states + gradients[:, :-1])[:, last.elements].mean(axis=1)
        kept = whole_lanes(np.flatnonzero(misses < max(_FAR_MISS, _FAR_MISS * median(misses))))
        kept = kept if len(kept) > self._fewest else np.arange(len(misses))
        self._positions, self._gradients = self._positions[kept], gradients[kept]

    def result(self) -> Fitted:
        return Fitted(joined(self._transports[::-1]), self._layers, self._spread)

    @property
    def is_empty(self) -> bool:
        return not self._layers


def fit_transport(groups: Sequence[Ints], positions: Matrix, gradients: Matrix) -> Fitted | None:
    """`groups` hold the coordinates that may be mapped, in order, with likely parents first.

    The last column of `gradients` is the density. Returns None if no element needs a map.
    """
    with np.errstate(all="ignore"):
        centre, spread = _location_and_spread(positions)
        informative = spread * _location_and_spread(gradients[:, :-1])[1] > _LEVEL
        draws = _Peeling(positions, gradients, centre, spread)
        groups = [kept for group in groups if len(kept := group[informative[group]])]
        while groups:
            *groups, whole = groups
            left = whole
            for number in range(1, _LAYERS_PER_GROUP + 1):
                is_last = number == _LAYERS_PER_GROUP
                layer, fit = _next_layer(groups, whole, left, *draws.tables(), is_last)
                if fit.terms != PLAIN:
                    draws.peel(layer, fit)
                if not len(left := np.setdiff1d(left, layer.elements)):
                    break
    return None if draws.is_empty else draws.result()


def fit_again(fitted: Fitted, positions: Matrix, gradients: Matrix) -> Fitted:
    """With the same terms, from the same coefficients: a small part of the work of a search."""
    with np.errstate(all="ignore"):
        draws = _Peeling(positions, gradients, fitted.transport.centre, fitted.spread)
        for elements, slots, fit in fitted.layers:
            layer = Layer(*draws.tables(), elements, slots)
            draws.peel(layer, solve(fit, layer, FINAL_ITERATIONS))
    return draws.result()


def _location_and_spread(rows: Matrix) -> tuple[Floats, Floats]:
    centre = median(rows, axis=0)
    return centre, median(np.abs(rows - centre), axis=0) / NORMAL_MAD


def _next_layer(
    earlier: list[Ints], whole: Ints, left: Ints, table: Matrix, scores: Matrix, is_last: bool
) -> tuple[Layer, Fit]:
    """From the elements that are `left` of the `whole` group."""
    links = find_links([*earlier, left], table, scores)

    def fitted(chosen: np.ndarray) -> tuple[Layer, Fit]:
        slots = _slots(earlier, whole, left[~chosen], left[chosen], links[chosen])
        layer = Layer(table, scores, left[chosen], slots)
        return layer, fit_layer(layer)

    if is_last or len(left) > _FEW:
        return fitted(_unlinked(left, links) | is_last)
    best = fitted(left == left[-1])
    for element in left[-2::-1]:
        if not best[1].loss[0] < _FITS_WELL:
            other = fitted(left == element)
            is_better = _FAR_BETTER * other[1].loss[0] < best[1].loss[0] and other[1].has_parents
            best = other if is_better else best
    return best


def _unlinked(elements: Ints, links: np.ndarray) -> np.ndarray:
    """Marks elements, from the last backwards, of which no two are linked."""
    taken: set[int] = set()
    blocked: set[int] = set()
    for element, linked in zip(elements[::-1].tolist(), links[::-1].tolist(), strict=True):
        if element not in blocked and taken.isdisjoint(linked):
            taken.add(element)
            blocked.update(linked)
    return np.isin(elements, list(taken))


def _slots(
    earlier: list[Ints], whole: Ints, siblings: Ints, elements: Ints, links: np.ndarray
) -> np.ndarray:
    """Each element's parent in each slot: the constant, the hubs, and then its own."""
    hubs = [group for group in (*earlier, siblings) if len(group) <= _LARGEST_HUB_GROUP]
    if len(elements) > _FEW:  # a group that is nearly as large holds parents of single elements
        hubs = [group for group in hubs if len(group) <= max(_FEW, len(whole) // 2 - 1)]
    shared = np.concatenate([[_ONES], *hubs])[: 1 + _HUBS]
    places = np.searchsorted(whole, elements)
    twins = [
        group[places] for group in earlier if len(group) == len(whole) and group[0] not in shared
    ]
    own = np.column_stack([*twins[-_TWINS:], links])
    linked, counts = np.unique(links, return_counts=True)
    common = np.intersect1d(shared, linked[counts > len(elements) / 2])
    own[np.isin(own, np.concatenate([elements, common]))] = NO_PARENT
    for k in range(1, own.shape[1]):
        own[(own[:, :k] == own[:, k, None]).any(axis=1), k] = NO_PARENT
    return np.hstack([np.tile(shared, (len(elements), 1)), own[:, (own != NO_PARENT).any(axis=0)]])


def _as_transport(fit: Fit, layer: Layer, centre: Floats, spread: Floats) -> Transport:
    """In the model's own units."""
    always = [Term(form.LOG_FIRST), Term(form.LOG_SECOND), Term(form.MEAN)]
    terms = always + [t for t in fit.terms if t not in always and t.predictor < form.PREDICTORS]
    values, (predictors, *pair) = fit.with_terms(terms).coefficients, np.array(terms).T
    is_kept, own = values != 0, spread[layer.elements, None]
    parents = [np.where(slots == CONSTANT, NO_PARENT, layer.slots[:, slots]) for slots in pair]
    for slots, parent in zip(pair, parents, strict=True):
        values /= np.where(parent == NO_PARENT, 1.0, spread[parent])
        is_kept &= (parent != NO_PARENT) | (slots == CONSTANT)
    values[:, [term.predictor in form.MEANS for term in terms]] *= own
    values[:, :2] -= 2 * np.log(own)
    values[~fit.has_second, 1] = -np.inf
    values[:, 2] += centre[layer.elements]
    is_kept[:, : len(always)] = True
    return Transport(
        elements=layer.elements,
        bounds=np.append(0, is_kept.sum(axis=1).cumsum()),
        predictors=np.broadcast_to(predictors, values.shape)[is_kept],
        first_parents=parents[0][is_kept],
        second_parents=parents[1][is_kept],
        coefficients=values[is_kept],
        centre=centre,
    )


def joined(layers: list[Transport]) -> Transport:
    whole = Transport(*(np.concatenate(part) for part in zip(*layers, strict=True)))
    counts = np.concatenate([[0], *(np.diff(layer.bounds) for layer in layers)])
    return whole._replace(bounds=counts.cumsum(), centre=layers[0].centre)
