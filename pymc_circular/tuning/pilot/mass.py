"""The rough mass of a region of the posterior, from draws there."""

from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.pilot.entropy import joint_entropy

NEGLIGIBLE = 8.0  # in log mass: about one draw of a default run
_ERROR_PER_DIMENSION = 0.1  # in log mass, for correlations that a short chain cannot show
_ROWS_PER_DRAW = 4  # kept rows that are worth one independent draw


class Mass(NamedTuple):
    log: float  # up to a constant that all regions share
    bound: float  # on how far off that may be, whatever the chain was like
    error: float  # the same, by the chain's own evidence
    width: Floats  # relative to the metric, along each whitened coordinate

    @classmethod
    def of(cls, states: Matrix, gradients: Matrix, lp: Floats, metric: Metric) -> "Mass":
        """Mass is mean density times volume, so its log is mean `lp` plus entropy."""
        with np.errstate(all="ignore"):
            z = metric.whitened(states)
            force = metric.whitened_gradients(gradients)
            spread = z.std(axis=0)
            push = force.std(axis=0)
            width = np.sqrt(spread / push)
            # The spreads bound the entropy from above and the forces from below (Stam's
            # inequality), and `width` is midway. The 2 / n is the bias of n draws.
            gap = np.nan_to_num(
                np.abs(np.sum(np.log(spread * push) + 2 / len(lp))), nan=np.inf, posinf=np.inf
            )
            # A chain that could not move at all is somewhere very narrow; the force says how much.
            still = np.ptp(states[:, metric.coordinates], axis=0) == 0
            width = np.where(still, np.minimum(1 / np.abs(force).max(axis=0), 1.0), width)
        width = np.where(np.isfinite(width) & (width > 0), width, 1.0)
        entropy = joint_entropy(np.delete(states, metric.coordinates, axis=1))
        volume = metric.log_volume + np.log(width).sum()
        log_mass = float(lp.mean() + volume + entropy.nats)
        bound = np.sqrt(len(width)) + _ERROR_PER_DIMENSION * len(width) + entropy.error
        error = gap / 2 + lp.std() / np.sqrt(len(lp) / _ROWS_PER_DRAW) + entropy.error
        return cls(log_mass, bound, error, width)
