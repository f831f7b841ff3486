"""Independence proposals for the hyperparameters: mixtures of Student-t laws, fitted to draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_circular.density.graph import ModelGraph
from pymc_circular.kernels.mixture_proposal import MixtureProposal
from pymc_circular.latent.selection import FEW_ELEMENTS
from pymc_circular.native import Floats, Ints, Matrix

_BULK_DEGREES, _TAIL_DEGREES = 8, 2
# At each mode, so that no start is held where the posterior outweighs the proposal.
_TAIL_SHARE, _TAIL_WIDTH = 0.1, 1.5
_MOST_COMPONENTS, _DRAWS_PER_PARAMETER = 4, 8  # effective ones, for another component
_WALK_SHARE = 0.12  # costs as much of the effective draws, and frees a chain that is held
_EM_STEPS = 20
_REAL = np.empty((0, 0))
_LEAST_VARIANCE = 0.2  # so that an integer that never moved is still offered its neighbours
_PRIOR_DRAWS = 2  # for each dimension, by which a covariance is drawn towards a wider one
_BLOCK = 4  # where there are too many to move together


class Normal(NamedTuple):
    weight: float
    centre: Floats
    covariance: Matrix

    def within(self, block: Ints) -> "Normal":
        return Normal(self.weight, self.centre[block], self.covariance[np.ix_(block, block)])

    def log_density(self, rows: Matrix) -> Floats:
        factor = np.linalg.cholesky(self.covariance)
        squares = np.square(np.linalg.solve(factor, (rows - self.centre).T)).sum(axis=0)
        return np.log(self.weight) - np.log(np.diag(factor)).sum() - squares / 2


def fit_normal(rows: Matrix, counts: Floats, prior: Normal) -> Normal:
    """`counts` are the effective draws that each row is worth."""
    strength = _PRIOR_DRAWS * min(rows.shape[1], FEW_ELEMENTS)
    total = counts.sum() + strength
    centre = (counts @ rows + prior.centre) / (counts.sum() + 1)
    scatter = (counts * (rows - centre).T) @ (rows - centre)
    return Normal(total, centre, (scatter + strength * prior.covariance) / total)


def _fit_mixture(rows: Matrix, effective: float, whole: Normal) -> list[Normal]:
    """By EM, from equal slices along the direction in which the draws reach farthest."""
    size = rows.shape[1]
    count = int(effective / _DRAWS_PER_PARAMETER / ((size + 1) * (size + 2) / 2))
    count = min(count, _MOST_COMPONENTS)
    if count < 2:
        return [whole]
    whitened = np.linalg.solve(np.linalg.cholesky(whole.covariance), (rows - whole.centre).T).T
    skew = np.square(whitened).sum(axis=1) @ whitened
    shares = np.eye(count)[np.argsort(np.argsort(whitened @ skew)) * count // len(rows)]
    prior = whole._replace(covariance=whole.covariance / 2)
    for _ in range(_EM_STEPS):
        found = [fit_normal(rows, share * effective / len(rows), prior) for share in shares.T]
        shares = softmax(np.array([each.log_density(rows) for each in found]), axis=0).T
    return found


def _blocks(covariance: Matrix) -> list[Ints]:
    """All together if they are few; else each of the most correlated, with its nearest."""
    size, scales = len(covariance), np.sqrt(np.diag(covariance))
    if size <= FEW_ELEMENTS:
        return [np.arange(size)] if size else []
    nearness, left, found = abs(covariance / np.outer(scales, scales)), np.arange(size), []
    while len(left):
        among = nearness[np.ix_(left, left)]
        chosen = np.argsort(-among[np.square(among).sum(axis=1).argmax()], kind="stable")[:_BLOCK]
        found.append(np.sort(left[chosen]))
        left = np.delete(left, chosen)
    return found


def block_count(size: int) -> int:
    return -(-size // _BLOCK) if size > FEW_ELEMENTS else min(size, 1)


def proposals(
    coordinates: Ints, modes: Sequence[Normal], whole: Normal, rows: Matrix, effective: float
) -> list[MixtureProposal]:
    """`whole` is the normal law fitted to the `rows`, of which there may be none yet."""
    found = []
    for block in _blocks(whole.covariance):
        bulk = _fit_mixture(rows[:, block], effective, whole.within(block))
        bulk = bulk if len(rows) else [mode.within(block) for mode in modes]
        tails = [each.within(block) for each in (*modes, whole)]
        weights = np.array([each.weight for each in bulk])
        weights = np.append(
            weights * (1 - _TAIL_SHARE) / weights.sum(), [_TAIL_SHARE / len(tails)] * len(tails)
        )
        factors = [np.linalg.cholesky(each.covariance) for each in bulk]
        factors += [_TAIL_WIDTH * np.linalg.cholesky(each.covariance) for each in tails]
        centres = np.array([each.centre for each in bulk + tails])
        degrees = np.repeat([_BULK_DEGREES, _TAIL_DEGREES], [len(bulk), len(tails)])
        found.append(
            MixtureProposal(
                coordinates[block],
                weights,
                centres,
                np.vstack(factors),
                degrees,
                _WALK_SHARE,
                _REAL,
            )
        )
    return found


def integer_proposals(graph: ModelGraph, states: Matrix) -> list[MixtureProposal]:
    """For a few discrete elements, such as a change point, which the field itself would hold."""
    if not 0 < len(coordinates := graph.layout.discrete) <= _BLOCK:
        return []
    rows = states[:, coordinates]
    law = Normal(1.0, rows.mean(axis=0), np.diag(rows.var(axis=0) + _LEAST_VARIANCE))
    (found,) = proposals(coordinates, [law], law, rows[:0], 0.0)
    return [found._replace(bounds=np.array([graph.lower[coordinates], graph.upper[coordinates]]))]
