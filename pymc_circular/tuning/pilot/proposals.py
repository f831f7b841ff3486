"""Independence proposals: mixtures of Student-t laws, fitted to draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_circular.chains.kernels.mixture_proposal import MixtureProposal
from pymc_circular.graph.latent.selection import FEW_ELEMENTS
from pymc_circular.native import Floats, Ints, Matrix

_BULK_DEGREES, _TAIL_DEGREES = 8, 2
# So that no start is held where the posterior outweighs the proposal.
_TAIL_SHARE, _TAIL_WIDTH = 0.1, 1.5
_MOST_COMPONENTS, _DRAWS_PER_PARAMETER = 4, 8  # effective ones, for another component
_WALK_SHARE = 0.12  # costs as much of the effective draws, and frees a chain that is held
_EM_STEPS = 20
_PRIOR_DRAWS = 2  # for each dimension, by which a covariance is drawn towards a wider one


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


def mixture_proposal(
    coordinates: Ints, first: Normal, whole: Normal, rows: Matrix, effective: float
) -> MixtureProposal:
    """`whole` is the normal law fitted to the `rows`, of which there may be none yet.

    `first` is a guess that was made without them.
    """
    bulk = _fit_mixture(rows, effective, whole) if len(rows) else [first]
    tails = [first, whole]
    weights = np.array([each.weight for each in bulk])
    factors = [np.linalg.cholesky(each.covariance) for each in bulk]
    factors += [_TAIL_WIDTH * np.linalg.cholesky(each.covariance) for each in tails]
    return MixtureProposal(
        coordinates=coordinates,
        weights=np.append(
            weights * (1 - _TAIL_SHARE) / weights.sum(), [_TAIL_SHARE / len(tails)] * len(tails)
        ),
        centres=np.array([each.centre for each in bulk + tails]),
        factors=np.vstack(factors),
        degrees=np.repeat([_BULK_DEGREES, _TAIL_DEGREES], [len(bulk), len(tails)]),
        walk_share=_WALK_SHARE,
        bounds=np.empty((0, 0)),
    )
