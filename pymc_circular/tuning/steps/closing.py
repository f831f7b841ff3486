"""Whether a schedule can make two chains exactly equal, and what to add if it cannot."""

import math

import numpy as np

from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.chains.kernels.hmc import HMC
from pymc_circular.chains.kernels.langevin import Langevin, Refresh
from pymc_circular.chains.kernels.numeric_gibbs import NumericGibbs
from pymc_circular.chains.kernels.quantile_gibbs import QuantileGibbs
from pymc_circular.chains.kernels.random_walk import RandomWalk
from pymc_circular.tuning.geometry.geometry import Geometry
from pymc_circular.tuning.steps.context import Context

RAREST_CLOSING = 0.002  # as a share of transitions: twice in a circle of default length
_MOST_PASSES = 8  # equality spreads by one update in each, and longer dependencies are rare
_WIDEST_GRID, _GRID_AT_EVERY_STEP = (
    0.5,
    0.12,
)  # whitened widths that cost a few percent of acceptance


def can_meet(schedule: Schedule, context: Context) -> bool:
    """Follow which entries of two close states could be equal, with all luck on our side."""
    size = context.target.layout.size
    equal = np.zeros(size + context.momentum_size, dtype=bool)
    equal[context.target.layout.discrete] = True
    updates = list(schedule.leaves())
    for update in updates * (min(len(updates), _MOST_PASSES) + 1):
        _follow(update, equal, size, context)
        if equal.all():
            return True
    return False


def _follow(update: Update, equal: np.ndarray, size: int, context: Context) -> None:
    if isinstance(update, Refresh):
        equal[update.slots] = True
    elif isinstance(update, QuantileGibbs | NumericGibbs):
        source = update if isinstance(update, QuantileGibbs) else update.blanket
        equal[source.coordinates] = equal[context.neighbours[source.function]].all()
    elif isinstance(update, Langevin):
        slots = update.slots[update.slots >= 0]
        alike = equal[:size].all() and (not update.persistence or equal[slots].all())
        equal[update.metric.coordinates] = equal[slots] = alike
    elif hasattr(update, "metric"):
        joins = getattr(update, "joins_chains", False)
        equal[update.metric.coordinates] = joins or equal[:size].all()


def with_trajectory_grids(schedule: Schedule, share: float) -> Schedule:
    """End that share of the tuned trajectories on a random grid."""

    def change(update: Update) -> Update:
        if not (isinstance(update, HMC) and update.matched):
            return update
        # The jitter costs acceptance, so the more often it is used the finer it is.
        w = min(_WIDEST_GRID, _GRID_AT_EVERY_STEP / math.sqrt(share)) / math.sqrt(
            len(update.metric.coordinates)
        )
        return update._replace(grid_share=share, w=w)

    return schedule.map(change)


def with_closing_updates(
    schedule: Schedule, context: Context, geometry: Geometry, share: float
) -> Schedule:
    """Append an occasional joint random grid, and a refreshment of any persistent momentum."""
    metric, slots = geometry.metric, context.slots[context.slots >= 0]
    w = np.array([1 / math.sqrt(len(metric.coordinates))])
    closing: list[Update] = [RandomWalk(metric, w, on_grid=True)]
    if len(slots):
        # Refreshing more often than the momentum decays by itself would undo its persistence.
        share = min(share, max(1 - _persistence(schedule), RAREST_CLOSING))
        closing.append(Refresh(slots))
    return Schedule((*schedule.updates, Schedule(tuple(closing), probability=share)))


def _persistence(update: Update) -> float:
    """The share of a momentum that outlasts the update."""
    if isinstance(update, Schedule):
        return math.prod(map(_persistence, update.updates)) ** update.repeats
    return getattr(update, "persistence", 0.0) or 1.0
