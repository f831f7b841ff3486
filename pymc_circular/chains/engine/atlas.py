"""A mixture as compiled code reads it: a chart for each region, in which that looks normal.

A chain that has an atlas keeps its state in the model's coordinates. Every position belongs to
each region in part: its *share* in one is that chart's rough density there, over the sum for all.
Kernels draw a region by these shares and correct for them, so any charts and weights are exact
(after Pompe, Holmes and Łatuszyński, "A framework for adaptive MCMC targeting multimodal
distributions", 2020). Charts describe positions that every symmetry has folded.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import MAIN_MAP, TO_STATE, Chain, convert
from pymc_circular.chains.engine.metric import Metric, whiten
from pymc_circular.chains.engine.mixture import Mixture
from pymc_circular.chains.engine.symmetry import Symmetry, fold, is_in_order, reorder
from pymc_circular.chains.engine.vectors import copy, dot, identical
from pymc_circular.native import (
    Floats,
    Ints,
    addresses_of,
    as_matrix,
    compiled,
    packed_as,
    unpack,
)

_DEGREES = 10.0  # of a chart's Student-t: far from all regions, the widest does not take everything
_LOWEST = -1e9  # log density, where a map overflows; the shares must be defined everywhere
_LEAST_SPREAD = 0.05  # of a discrete element, so that no value is ruled out of a region
_BUFFERS = 7


class Chart(NamedTuple):
    """A component of the mixture. Its map is among the chain's."""

    metric: Metric
    log_volume: float  # of the metric
    weight: float
    values: Floats
    spreads: Floats  # of the discrete coordinates


class Atlas(NamedTuple):
    charts: Annotated[tuple[Chart, ...], packed_as(Ints), addresses_of]
    symmetries: Annotated[tuple[Symmetry, ...], packed_as(Ints), addresses_of]
    discrete: Ints
    lower: Floats  # of every coordinate: a discrete one's range, or an angle's turn
    upper: Floats
    first: int  # of its workspace in the chain's scratch, after that of the updates
    width: int  # of each buffer there

    @classmethod
    def of(cls, mixture: Mixture, first: int) -> "Atlas":
        discrete, symmetries, (lower, upper) = (
            mixture.main.discrete,
            mixture.symmetries,
            mixture.bounds,
        )
        charts = tuple(
            Chart(
                x.metric,
                x.metric.log_volume,
                x.weight,
                x.values,
                x.spread[discrete].clip(_LEAST_SPREAD),
            )
            for x in mixture.joined
        )
        needs = [symmetry.work_size(len(lower)) for symmetry in symmetries]
        orders = sum(symmetry.components for symmetry in symmetries)
        width = max(len(lower), len(charts), orders, *needs)
        return cls(charts, symmetries, discrete, lower, upper, first, width)

    def scratch_size(self) -> int:
        return self.first + _BUFFERS * self.width


class Work(NamedTuple):
    held: Floats  # for a kernel's own use
    folded: Floats
    orders: Floats  # that folded the state, one symmetry after another
    other_orders: Floats
    shares: Floats  # as logs
    point: Floats
    spare: Floats


@compiled
def lay_out(atlas: Atlas, scratch: Floats) -> Work:
    rows, size = as_matrix(scratch[atlas.first :], _BUFFERS, atlas.width), len(atlas.lower)
    shares = rows[4][: len(atlas.charts)]
    return Work(rows[0][:size], rows[1][:size], rows[2], rows[3], shares, rows[5][:size], rows[6])


@compiled
def fold_all(atlas: Atlas, position: Floats, orders: Floats, work: Work) -> bool:
    """In place; returns whether that changed it."""
    first, changed = 0, False
    for s in range(len(atlas.symmetries)):
        symmetry = unpack(atlas.symmetries[s], Symmetry)
        order = orders[first : first + symmetry.table.shape[1]]
        fold(symmetry, position, order, work.spare)
        first, changed = first + len(order), changed or not is_in_order(order)
    return changed


@compiled
def unfold_all(atlas: Atlas, position: Floats, work: Work) -> None:
    first = 0
    for s in range(len(atlas.symmetries)):
        symmetry = unpack(atlas.symmetries[s], Symmetry)
        order = work.orders[first : first + symmetry.table.shape[1]]
        reorder(symmetry, position, order, np.bool_(True), work.spare)
        first += len(order)


@compiled
def is_covered(atlas: Atlas, position: Floats, work: Work) -> bool:
    """Whether it is within the bounds, and folded. No move of the atlas's may leave that set."""
    for i in range(len(position)):
        if not (atlas.lower[i] <= position[i] <= atlas.upper[i] and math.isfinite(position[i])):
            return False
    copy(work.point, position)
    fold_all(atlas, work.point, work.other_orders, work)
    return identical(work.point, position)


@compiled
def standardise(atlas: Atlas, region: int, chain: Chain, position: Floats, work: Work) -> float:
    """Whiten into the spare buffer; returns the log volume that a unit there stands for."""
    chart = unpack(atlas.charts[region], Chart)
    z = work.spare[: len(chart.metric.coordinates)]
    copy(work.point, position)
    log_jacobian = convert(chain, MAIN_MAP + region, np.int64(TO_STATE), work.point)
    whiten(chart.metric, work.point, z)
    return chart.log_volume + log_jacobian


@compiled
def find_shares(atlas: Atlas, chain: Chain, position: Floats, work: Work) -> None:
    shares, top = work.shares, _LOWEST
    if len(shares) == 1:
        shares[0] = 0.0
        return
    for k in range(len(shares)):
        chart = unpack(atlas.charts[k], Chart)
        z = work.spare[: len(chart.metric.coordinates)]
        log_volume = standardise(atlas, k, chain, position, work)
        level = math.log(chart.weight) - log_volume
        level -= (_DEGREES + len(z)) / 2 * math.log1p(dot(z, z) / _DEGREES)
        for n in range(len(atlas.discrete)):
            offset = (position[atlas.discrete[n]] - chart.values[n]) / chart.spreads[n]
            level -= math.log(chart.spreads[n]) + 2 * math.log1p(offset**2)
        shares[k] = level if _LOWEST < level < math.inf else _LOWEST
        top = max(top, shares[k])
    total = 0.0
    for k in range(len(shares)):
        total += math.exp(shares[k] - top)
    for k in range(len(shares)):
        shares[k] -= top + math.log(total)


@compiled
def locate(atlas: Atlas, chain: Chain, work: Work, u: float) -> tuple[int, bool]:
    """Fold the state and draw its region; also returns whether folding changed it."""
    copy(work.folded, chain.state)
    is_reordered = fold_all(atlas, work.folded, work.orders, work)
    find_shares(atlas, chain, work.folded, work)
    region = 0
    while region + 1 < len(work.shares) and u >= math.exp(work.shares[region]):
        u, region = u - math.exp(work.shares[region]), region + 1
    return region, is_reordered
