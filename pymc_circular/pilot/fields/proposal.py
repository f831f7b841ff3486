"""Proposals for a field's hyperparameters, in blocks small enough to be accepted."""

from collections.abc import Sequence

import numpy as np

from pymc_circular.density.graph import ModelGraph
from pymc_circular.kernels.mixture_proposal import MixtureProposal
from pymc_circular.latent.selection import FEW_ELEMENTS
from pymc_circular.native import Ints, Matrix
from pymc_circular.pilot.proposals import Normal, mixture_proposal

_LEAST_VARIANCE = 0.2  # so that an integer that never moved is still offered its neighbours
_BLOCK = 4  # where there are too many to move together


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
    return [
        mixture_proposal(
            coordinates[block],
            [mode.within(block) for mode in modes],
            whole.within(block),
            rows[:, block],
            effective,
        )
        for block in _blocks(whole.covariance)
    ]


def integer_proposals(graph: ModelGraph, states: Matrix) -> list[MixtureProposal]:
    """For a few discrete elements, such as a change point, which the field itself would hold."""
    if not 0 < len(coordinates := graph.layout.discrete) <= _BLOCK:
        return []
    rows = states[:, coordinates]
    law = Normal(1.0, rows.mean(axis=0), np.diag(rows.var(axis=0) + _LEAST_VARIANCE))
    (found,) = proposals(coordinates, [law], law, rows[:0], 0.0)
    return [found._replace(bounds=np.array([graph.lower[coordinates], graph.upper[coordinates]]))]
