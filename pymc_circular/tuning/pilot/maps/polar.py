"""Each row of a covariance's Cholesky factor, as a standard deviation and partial correlations.

PyMC samples the entries themselves. Where the data allow a row to be short, all of its entries
must shrink together, which is a funnel. In these coordinates the prior has none.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymc.distributions.transforms import CholeskyCovPacked

from pymc_circular.chains.engine.chain import (
    MODEL_DENSITY,
    STATE_DENSITY,
    TO_MODEL,
    TO_STATE,
    Chain,
    current_density,
    model_density,
)
from pymc_circular.chains.engine.maps import CompiledMap
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.graph.density.graph import ModelGraph
from pymc_circular.graph.density.layout import transform_of
from pymc_circular.native import Entry, Floats, Ints, Packed, as_vector, compiled, isolated, unpack
from pymc_circular.tuning.pilot.maps.autoregressive import Autoregressive
from pymc_circular.tuning.pilot.search.modes import Mode
from pymc_circular.tuning.pilot.warmup.guess import Guess, Refit
from pymc_circular.tuning.pilot.window import Window

_JUDGED_ROUND = 48
_LEAST_SPREAD = 0.3  # of a row's log length; with less, it is never short
_FIRST_SCALE = 0.5  # of a log standard deviation, or a correlation's Fisher transform


class _Workspace(NamedTuple):
    firsts: Ints
    diagonals: Ints
    position: Floats


@compiled
def _log_cosh(x: float) -> float:
    return abs(x) + math.log1p(math.exp(-2 * abs(x))) - math.log(2)


@compiled
def _convert(work: _Workspace, point: Floats, forwards: bool) -> float:
    """In place; returns the log Jacobian. `left` is the log length of the rest of the row."""
    log_jacobian = 0.0
    for row in range(len(work.firsts)):
        first, diagonal = work.firsts[row], work.diagonals[row]
        left = point[diagonal]
        if forwards:
            for k in range(first, diagonal):
                log_jacobian += left
                point[k], left = math.exp(left) * math.tanh(point[k]), left - _log_cosh(point[k])
        else:
            for k in range(diagonal - 1, first - 1, -1):
                point[k] = math.asinh(point[k] * math.exp(-left))
                left += _log_cosh(point[k])
                log_jacobian += left
        point[diagonal] = left
    return log_jacobian


@compiled
def _pull_back(work: _Workspace, state: Floats, gradient: Floats) -> None:
    for row in range(len(work.firsts)):
        first, diagonal = work.firsts[row], work.diagonals[row]
        left, by_left = work.position[diagonal], gradient[diagonal]
        for k in range(diagonal - 1, first - 1, -1):
            by_entry, shortening = gradient[k], _log_cosh(state[k])
            gradient[k] = by_entry * math.exp(left - shortening) - by_left * math.tanh(state[k])
            by_left += by_entry * work.position[k] + 1
            left += shortening
        gradient[diagonal] = by_left


@Entry
def _polar(task: int, context: int, chain_address: int, argument: int, result: int) -> None:
    work = unpack(context, _Workspace)
    size = len(work.position)
    point, out = as_vector(argument, size), as_vector(result, size + 1)
    if task == MODEL_DENSITY:
        out[0] = current_density(unpack(chain_address, Chain))
        return
    if task in (TO_MODEL, TO_STATE):
        out[0] = _convert(work, point, np.bool_(task == TO_MODEL))
        return
    copy(work.position, point)
    if task == STATE_DENSITY:
        log_jacobian = _convert(work, work.position, np.bool_(True))
        model_density(unpack(chain_address, Chain), work.position, out)
    else:
        log_jacobian = _convert(work, point, np.bool_(False))
    _pull_back(work, point, out)
    out[size] += log_jacobian


class _Rows(NamedTuple):
    firsts: Ints  # the coordinate of each row's first entry
    diagonals: Ints  # and of its last, which PyMC holds as a logarithm
    size: int  # of the position


class PolarRows(_Rows, CompiledMap):
    entry = _polar

    def new_context(self) -> Packed:
        return Packed(_Workspace(self.firsts, self.diagonals, isolated(self.size)))


def polar_rows(graph: ModelGraph) -> PolarRows:
    """With none if a factor scales another variable's prior, a funnel that only a fit removes."""
    model, variables = graph.model, graph.layout.variables
    factors = [
        x for x in variables if isinstance(transform_of(model, model[x.name]), CholeskyCovPacked)
    ]
    free = {x.name for x in variables}
    priors = [(name, term) for name, term in graph.terms if name in free]
    is_centred = any(
        graph.depends_on(term, x) for x in factors for n, term in priors if n != x.name
    )
    rows = list[tuple[int, int]]()
    for factor in (x for x in factors if x.size and not is_centred):
        lengths = np.arange(2, math.isqrt(2 * factor.shape[-1]) + 1)
        for start in range(factor.offset, factor.span.stop, factor.shape[-1]):
            diagonals = start + np.cumsum(lengths)
            rows += zip(diagonals - lengths + 1, diagonals, strict=True)
    firsts, diagonals = np.array(rows, np.int64).reshape(-1, 2).T.copy()
    return PolarRows(firsts, diagonals, graph.layout.size)


class Polar(Autoregressive):
    """The map is fixed, so the rounds fit only the mass matrix."""

    stored = {"PolarRows": (PolarRows, "firsts diagonals size")}  # noqa: RUF012
    preference = 4.0  # trials seldom enter the neck, and a run that does is held there

    def suits_model(self) -> bool:
        is_free = self.design.may_reparameterise and not self.search.ties
        return is_free and len(self._map.firsts) > 0

    @cached_property
    def _map(self) -> PolarRows:
        return polar_rows(self.design.target.graph)

    def guess(self, mode: Mode) -> Job[Guess]:
        plain = yield from super().guess(mode)
        polar, coordinates = self._map, plain.sampler.hmc.metric.coordinates
        centre = polar.to_state(mode.position)
        is_moved = np.zeros(polar.size, bool)
        for first, diagonal in zip(polar.firsts, polar.diagonals, strict=True):
            is_moved[first : diagonal + 1] = True
        scale = np.where(is_moved[coordinates], _FIRST_SCALE, mode.scale)
        sampler = plain.sampler.with_hmc(
            metric=Metric.diagonal(coordinates, centre[coordinates], scale)
        )
        return Guess(replace(sampler, map=polar, base=polar), plain.starts, _while_needed)

    def resume(self, earlier: Component) -> Guess | None:
        if not (isinstance(earlier.map, PolarRows) and self.suits_model()):
            return None
        sampler = self._sampler(earlier.metric, earlier.draws[-1])
        return Guess(replace(sampler, map=self._map, base=self._map), earlier.draws, _while_needed)


def _while_needed(now: Window, length: int) -> Job[Refit | None]:
    yield []
    polar = now.sampler.map
    assert isinstance(polar, PolarRows)
    has_neck = now.draws.spread[polar.diagonals].max() > _LEAST_SPREAD
    return Refit(now, now.sampler) if has_neck or length < _JUDGED_ROUND else None
