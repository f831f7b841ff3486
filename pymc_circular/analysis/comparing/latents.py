"""Integrate out, for each observation, a latent element that few others inform.

Given such an element, an observation seems to predict itself, and the draws may never show what
the element would be without it. Its density given the rest of the state is instead a ratio of two
integrals over that element, with its term and without. Elements that share no term move together.
"""

import numpy as np
from scipy import sparse

from pymc_circular.analysis.comparing.terms import Terms
from pymc_circular.analysis.comparing.variants import in_blocks
from pymc_circular.graph.density.blankets import colour_elements
from pymc_circular.native import Ints, Matrix

NONE = -1
# The most observations that may inform such an element. A real one costs more and needs it less.
_FEW_FOR_REAL, _FEW_FOR_DISCRETE = 3, 30
_MOST_TIED = 8  # elements in one term, each of which needs a sweep of its own
_SIDE = 48  # nodes on each side of a draw
_NODES = 2 * _SIDE + 1
# Real nodes spread out geometrically, from far within the posterior to 460 of its deviations.
_STEP, _FINEST = 0.2, 1 / 16
_STRIDE = 1 / 3  # between the nodes of a count, in standard deviations
_EDGE_SHARE = 1e-3  # of an integral, at an end of its nodes
_ROUGHNESS = 0.3  # between the logs of the sums over odd and even nodes, whose mean is far closer


class Latents:
    def __init__(self, terms: Terms) -> None:
        self._terms, size = terms, terms.layout.size
        self._is_discrete = np.isin(np.arange(size), terms.layout.discrete)
        counts = terms.informers.sum(axis=1, dtype=int)
        most = np.where(self._is_discrete, _FEW_FOR_DISCRETE, _FEW_FOR_REAL)
        is_local = ~terms.is_shared & (counts <= most) & (counts > 0)
        is_own = ~terms.is_shared & (counts == 1)
        holders = terms.incidence[:, is_local]
        is_crowded = holders.sum(axis=1, dtype=int) > _MOST_TIED
        is_crowded[: terms.observations] = False
        is_tied = terms.incidence.T @ is_crowded  # by a joint prior, through which others inform it
        direct = terms.incidence[: terms.observations]
        # For each observation, the element that the fewest inform.
        merits = direct.multiply((is_local & ~is_tied) / np.maximum(counts, 1)).tocsr()
        self.elements = np.where(merits.sum(axis=1) > 0, merits.argmax(axis=1), NONE)
        # These are neither integrated out nor left to `bounding_observations`.
        is_wanted = is_own & ~is_tied
        is_wanted |= self._is_discrete & np.isin(np.arange(size), self.elements)
        is_met = (self.elements != NONE) & is_wanted[self.elements]
        self.has_others = terms.informers.T @ is_wanted.astype(int) > is_met
        self.elements[self.has_others] = NONE
        self.observations = np.flatnonzero(self.elements != NONE)
        chosen, places = np.unique(self.elements[self.observations], return_inverse=True)
        colours = colour_elements(terms.incidence[:, chosen].T.tocsr())[places]
        self._sweeps = [np.flatnonzero(colours == k) for k in np.unique(colours)]
        self.evaluations = sum(
            self._nodes(self.elements[self.observations[x]]) for x in self._sweeps
        )

    def _nodes(self, elements: Ints) -> int:
        graph = self._terms.graph
        return int(min((graph.upper - graph.lower)[elements].max() + 1, _NODES))

    def integrated(self, positions: Matrix) -> Matrix:
        """The log density of each of `observations`, as (observation, draw); NaN if unsure."""
        found = np.empty((len(self.observations), len(positions)))
        for sweep in self._sweeps:
            found[sweep] = self._sweep(self.observations[sweep], positions)
        return found

    @np.errstate(all="ignore")
    def _sweep(self, observations: Ints, positions: Matrix) -> Matrix:
        terms, elements = self._terms, self.elements[observations]
        own = sparse.eye_array(terms.size, format="csr")[observations]
        others = terms.incidence.T.tocsr()[elements].astype(float) - own
        others.eliminate_zeros()
        nodes, deviation = self._nodes(elements), positions[:, elements].std(axis=0)[:, None]
        lower, upper = (x[elements, None] for x in (terms.graph.lower, terms.graph.upper))
        is_real = ~self._is_discrete[elements, None]
        stride = np.where(upper - lower < nodes, 1, np.floor(_STRIDE * deviation).clip(min=1))
        is_whole = ~is_real & (stride == 1)
        times = np.arange(nodes)[:, None, None]
        offsets = _FINEST * deviation * np.sinh(_STEP * (times - _SIDE))
        log_widths = np.where(is_real, np.log(np.cosh(_STEP * (times - _SIDE))), 0.0)

        found, edges, roughness = [], [], []
        for block in in_blocks(positions, max(terms.size, nodes * len(elements))):
            here, moved = block[:, elements].T, block.copy()
            first = np.maximum(
                np.minimum(here - _SIDE * stride, upper - (nodes - 1) * stride), lower
            )
            values = np.where(is_real, here + offsets, first + times * stride)
            logs = np.empty((2, *values.shape))  # without each observation, and with it
            for node, value in enumerate(values):
                moved[:, elements] = np.minimum(value, upper).T
                at = terms(moved).T
                logs[0, node] = np.where(value <= upper, others @ at + log_widths[node], -np.inf)
                logs[1, node] = logs[0, node] + at[observations]
            even, odd = (_log_total(logs[:, k::2]) for k in (0, 1))
            totals = np.logaddexp(even, odd)
            found.append(totals[1] - totals[0])
            ends = np.maximum(
                np.where(values[0] > lower, logs[:, 0], -np.inf),
                np.where(values[-1] < upper, logs[:, -1], -np.inf),
            )
            edges.append(np.exp(ends - totals).max(axis=0))
            roughness.append(np.where(is_whole, 0.0, abs(even - odd).max(axis=0)))
        is_sure = np.hstack(edges).mean(axis=1) < _EDGE_SHARE
        is_sure &= np.hstack(roughness).mean(axis=1) < _ROUGHNESS
        return np.where(is_sure[:, None], np.hstack(found), np.nan)


def _log_total(logs: np.ndarray) -> np.ndarray:
    """Over the second axis; several times quicker than SciPy's."""
    top = np.nan_to_num(logs.max(axis=1, initial=-np.inf), neginf=0.0)
    return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))
