"""The updates that continuous variables get when no step is asked for."""

import math

import numpy as np

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.chains.kernels.hmc import HMC
from pymc_circular.chains.kernels.independence import Independence
from pymc_circular.chains.kernels.random_walk import SWEEP, RandomWalk
from pymc_circular.chains.kernels.wrap_angles import WrapAngles

QUARTER_TURN = math.pi / 2  # takes a standard normal to an independent draw
_TARGET_ACCEPT = 0.87  # above the usual: a rejection parts chains that had come close
_CAREFUL_SHARE = 0.15  # enough to come down a slope or enter a neck, at little cost elsewhere
_DIVERGENT_ENERGY = 500.0  # below PyMC's: under the force cap an error grows only as a power
LARGEST_INDEPENDENT = 16  # in more dimensions an independence proposal is seldom accepted
_SWEEP_WIDTH, _SWEEPS = 1.5, 3  # in conditional scales; few sweeps already draw chains together
_CUT_SHORT = QUARTER_TURN / 2  # a shorter path leaves chains over 70% as far apart as they were


def tuned_hmc(metric: Metric, target_accept: float | None) -> HMC:
    return HMC(
        metric=metric,
        scale=np.array([1.0]),
        path_length=QUARTER_TURN,
        target_accept=target_accept or _TARGET_ACCEPT,
        # A standard normal's force is about the root of the dimension, and never gets this far.
        force_cap=2 * math.sqrt(len(metric.coordinates)) + 4,
        matched=True,
        careful_share=_CAREFUL_SHARE,
        divergent_energy=_DIVERGENT_ENERGY,
        retries=True,
    )


def companions(hmc: HMC, gradient_free: bool, wrap: WrapAngles | None) -> tuple[Update, ...]:
    """`hmc`, then whatever makes up for its weaknesses on this target."""
    metric, updates = hmc.metric, list[Update]([hmc])
    # Differences can be misled by a rough density; an independence proposal cannot.
    if gradient_free and wrap is None and len(metric.coordinates) <= LARGEST_INDEPENDENT:
        updates.append(Independence(metric))
    # Boundaries have cut the path too short to draw chains together, but seldom stop a single move.
    if hmc.path_length < _CUT_SHORT:
        scales = metric.conditional_scales(metric.coordinates)
        sweep = RandomWalk(metric, _SWEEP_WIDTH * scales, on_grid=True, mode=SWEEP)
        updates.append(Schedule((sweep,), repeats=_SWEEPS))
    return (*updates, wrap) if wrap else tuple(updates)
