"""Proposals for the coordinates that a map holds, in blocks small enough to be accepted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component
from pymc_circular.chains.kernels.mixture_proposal import MixtureProposal
from pymc_circular.graph.density.graph import ModelGraph
from pymc_circular.graph.latent.selection import FEW_ELEMENTS
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.tuning.geometry.geometry import Geometry
from pymc_circular.tuning.geometry.metric_fit import from_root
from pymc_circular.tuning.pilot.draws import Draws
from pymc_circular.tuning.pilot.proposals import Normal, fit_normal, mixture_proposal

_LEAST_VARIANCE = 0.2  # so that an integer that never moved is still offered its neighbours
_BLOCK = 4  # where there are too many to move together


def _blocks(covariance: Matrix) -> list[Ints]:
    """All together if they are few; else each of the most correlated, with its nearest."""
    size = len(covariance)
    scales = np.sqrt(np.diag(covariance))
    if size <= FEW_ELEMENTS:
        return [np.arange(size)] if size else []
    nearness = abs(covariance / np.outer(scales, scales))
    left = np.arange(size)
    found = []
    while len(left):
        among = nearness[np.ix_(left, left)]
        chosen = np.argsort(-among[np.square(among).sum(axis=1).argmax()], kind="stable")[:_BLOCK]
        found.append(np.sort(left[chosen]))
        left = np.delete(left, chosen)
    return found


def block_count(size: int) -> int:
    return -(-size // _BLOCK) if size > FEW_ELEMENTS else min(size, 1)


class Held(NamedTuple):
    """Where there are no such coordinates, None stands for it."""

    coordinates: Ints
    first_law: Normal  # which stays among the tails of the proposals
    law: Normal
    rows: Matrix  # to which that was fitted
    proposals: tuple[MixtureProposal, ...]

    @classmethod
    def around(cls, coordinates: Ints, law: Normal) -> "Held | None":
        if not len(coordinates):
            return None
        rows = np.empty((0, len(coordinates)))
        return cls(coordinates, law, law, rows, _proposals(coordinates, law, law, rows, 0.0))

    @classmethod
    def of(
        cls, coordinates: Ints, earlier: Component, proposals: Sequence[MixtureProposal]
    ) -> "Held | None":
        """As an earlier run left it, whose schedule had those `proposals` among others."""
        if not len(coordinates):
            return None
        metric = Geometry(earlier.metric, earlier.spread).block_metric(coordinates)
        root = metric.offsets(np.eye(len(coordinates)))
        law = Normal(1.0, metric.centre, root.T @ root)
        own = []
        left = set(coordinates.tolist())
        for proposal in proposals:
            if left.issuperset(proposal.coordinates.tolist()):
                left -= set(proposal.coordinates.tolist())
                own.append(proposal)
        if left:
            return cls.around(coordinates, law)
        return cls(coordinates, law, law, earlier.draws[:, coordinates], tuple(own))

    @property
    def metric(self) -> Metric:
        like = Metric.diagonal(self.coordinates, self.law.centre, self.law.centre)
        return from_root(like, np.linalg.cholesky(self.law.covariance).T)

    def shifts(self, draws: Draws) -> Floats:
        """Of their mean from the law's, in its standard deviations."""
        offsets = draws.states[:, self.coordinates].mean(axis=0) - self.law.centre
        return offsets / np.sqrt(np.diag(self.law.covariance))

    def refitted(self, draws: Draws) -> "Held":
        """To these draws, and half as many earlier ones."""
        rows = np.vstack([self.rows[-len(draws.states) // 2 :], draws.states[:, self.coordinates]])
        counts = np.full(len(rows), draws.effective_count / len(draws.states))
        law = fit_normal(rows, counts, self.law)
        proposals = _proposals(self.coordinates, self.first_law, law, rows, counts.sum())
        return self._replace(law=law, rows=rows, proposals=proposals)


def _proposals(
    coordinates: Ints, first: Normal, whole: Normal, rows: Matrix, effective: float
) -> tuple[MixtureProposal, ...]:
    return tuple(
        mixture_proposal(coordinates[x], first.within(x), whole.within(x), rows[:, x], effective)
        for x in _blocks(whole.covariance)
    )


def integer_proposals(graph: ModelGraph, states: Matrix) -> tuple[MixtureProposal, ...]:
    """For a few discrete elements, such as a change point, which a field itself would hold."""
    if not 0 < len(coordinates := graph.layout.discrete) <= _BLOCK:
        return ()
    rows = states[:, coordinates]
    law = Normal(1.0, rows.mean(axis=0), np.diag(rows.var(axis=0) + _LEAST_VARIANCE))
    found = mixture_proposal(coordinates, law, law, rows[:0], 0.0)
    return (found._replace(bounds=np.array([graph.lower[coordinates], graph.upper[coordinates]])),)
