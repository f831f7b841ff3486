"""Every update in each of its forms, with settings bold enough for an error to show."""

import functools
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_circular import (
    CoupledHMC,
    CoupledLangevin,
    CoupledMetropolis,
    InverseCDFGibbs,
    RandomGridMetropolis,
    RefreshMomentum,
)
from pymc_circular.chains.engine.chain import NORMAL
from pymc_circular.chains.engine.conditional import LOG_FIRST, LOG_SECOND, MEAN, RIGHT_TAIL
from pymc_circular.chains.engine.maps import IDENTITY
from pymc_circular.chains.engine.mixture import Component, Mixture
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.symmetry import Symmetry
from pymc_circular.chains.engine.transport import Transport
from pymc_circular.chains.kernels.independence import Independence
from pymc_circular.chains.kernels.indicator_gibbs import IndicatorGibbs
from pymc_circular.chains.kernels.integer_jump import IntegerJump
from pymc_circular.chains.kernels.joint_gibbs import JointGibbs
from pymc_circular.chains.kernels.mixture_proposal import MixtureProposal
from pymc_circular.chains.kernels.random_walk import RandomWalk
from pymc_circular.chains.kernels.region_jump import RegionJump
from pymc_circular.chains.kernels.relabel import Relabel
from pymc_circular.chains.kernels.summed_model import POSITION
from pymc_circular.chains.kernels.within_map import WithinMap
from pymc_circular.chains.kernels.within_region import WithinRegion
from pymc_circular.tuning.steps.automatic import tuned_hmc
from tests.kernels.harness import FIELD, SMOOTH, Placed

WALLED = (*SMOOTH, "wall")
CARRIED = ("tau", "b", "pair")


class Case(NamedTuple):
    build: object  # from a bench and the names below to an update
    moves: tuple[str, ...]
    differenced: tuple[str, ...] = ()

    def update(self, bench):
        return self.build(bench, self.moves)


def step(kind, **options):
    return lambda bench, names: bench.described(kind(list(names), model=bench.model, **options))


def tuned(rank=0, step_size=0.7, **changes):
    def build(bench, names):
        hmc = tuned_hmc(bench.metric(*names, rank=rank), None)
        return hmc._replace(scale=np.array([step_size]), **changes)

    return build


def reckless(**changes):
    """Under a metric so wide that most first tries fail, and many second ones."""

    def build(bench, names):
        hmc = tuned(**changes)(bench, names)
        return hmc._replace(metric=hmc.metric._replace(scale=5 * hmc.metric.scale))

    return build


def jump(bench, names):
    variables = [variable for variable in bench.target.variables if variable.name in names]
    return IntegerJump(bench.target.neighbourhood(variables).blanket, 9.0)


@functools.cache
def joint_gibbs(bench, names):
    summation = bench.summation(*names)
    return JointGibbs(
        bench.target.add_function(summation.engine.functions[POSITION]), summation.kept
    )


def given(conditional):
    def build(bench, names):
        return step(InverseCDFGibbs, conditional=conditional(bench.model))(bench, names)

    return build


def whitened_walk(on_grid):
    return lambda bench, names: RandomWalk(bench.metric(*names, rank=2), np.array([0.8]), on_grid)


def whitened_langevin(bench, names):
    update = step(CoupledLangevin, step_size=0.7, persistence=0.8)(bench, names)
    return update._replace(metric=bench.metric(*names, rank=2), force_cap=1.5)


def langevin_then_refresh(bench, names):
    langevin = step(CoupledLangevin, step_size=0.5, persistence=0.9)(bench, names)
    return Schedule((Schedule((langevin,), 3), step(RefreshMomentum)(bench, ["b"])))


def independence(bench, names):
    metric = bench.metric(*names, rank=2)
    return Independence(metric._replace(scale=2 * metric.scale))


def mixture(bench, names):
    metric, rng = bench.metric(*names), np.random.default_rng(3)
    size = len(metric.coordinates)
    factors = np.vstack(np.tril(rng.normal(0, 0.3, (3, size, size)), -1) + np.diag(metric.scale))
    weights, centres = np.array([0.5, 0.2, 0.3]), rng.normal(0, 0.7, (3, size))
    degrees, graph, bounds = np.array([8, 4, 2]), bench.target.graph, np.empty((0, 0))
    if "label" in names:
        bounds = np.array([graph.lower[metric.coordinates], graph.upper[metric.coordinates]])
        centres += 1
    return MixtureProposal(metric.coordinates, weights, centres, factors, degrees, 0.2, bounds)


def standardised(bench, names):
    hmc = tuned(grid_share=0.3, w=0.2)(bench, FIELD)
    proposal = mixture(bench, [name for name in names if name not in FIELD])
    return Placed(WithinMap((proposal, hmc)), bench.field_map)


def symmetry(bench, flips=False):
    """The model has no such symmetry, so only the Metropolis tests keep it exact."""
    size, (first, _) = bench.target.layout.size, bench.coordinates("pair")
    centre, scale = np.array([[0.5, -0.2, 0.1]]), np.array([[1.0, 0.7, 1.3]])
    if flips:
        table, balances = np.array([[first, first + 1, size]]), np.array([[first, first + 2]])
        return Symmetry(table, balances, bench.coordinates("label"), centre, scale)
    table, none = np.array([bench.coordinates("b"), bench.coordinates("pair")]), np.empty(0, int)
    return Symmetry(table, none.reshape(0, 2), none, centre[:, :2].copy(), scale[:, :2].copy())


def relabel(flips, home_share):
    """Between random moves, since alone it would only go round one orbit."""

    def build(bench, names):
        update = Relabel(symmetry(bench, flips), bench.target.layout.size, home_share)
        return Schedule((update, step(RandomGridMetropolis, w=1.0)(bench, names), update))

    return build


def regions(bench, names, symmetric):
    """Three overlapping components whose centres, scales, weights and maps are all wrong."""
    layout, graph, components = bench.target.layout, bench.target.graph, []
    metric = bench.metric(*WALLED, rank=2)
    bent = Transport(
        bench.coordinates("t"),
        np.array([0, 4]),
        np.array([LOG_FIRST, LOG_SECOND, MEAN, RIGHT_TAIL]),
        np.r_[bench.coordinates("tau"), -1, bench.coordinates("b")[0], -1],
        np.full(4, -1),
        np.array([0.5, -np.inf, 0.7, -0.3]),
        np.zeros(layout.size),
    )
    for number, (weight, own_map) in enumerate(
        [(0.2, IDENTITY), (0.5, bent), (0.3, bench.field_map)]
    ):
        own = metric._replace(
            centre=metric.centre + 0.3 * (number - 1), scale=metric.scale * 1.15**number
        )
        if own_map is bench.field_map:  # under which those coordinates are standardised
            own = own._replace(scale=1.3 * own.scale, centre=metric.centre / 3)
        values = np.zeros(len(layout.discrete))
        for name in {"label", "count"} & set(names):
            values[np.isin(layout.discrete, bench.coordinates(name))] = number
        spread = np.ones(layout.size)
        spread[layout.discrete] = 2.0 + values
        components.append(
            Component(own_map, own, spread, spread, own.scale, spread[None], values, weight=weight)
        )
    symmetries = (symmetry(bench),) * symmetric
    return Mixture(tuple(components), symmetries, np.array([graph.lower, graph.upper]))


def region_jump(symmetric):
    return lambda bench, names: Placed(RegionJump(symmetric), regions(bench, names, symmetric))


def within_region(symmetric):
    def build(bench, names):
        found, hmc = regions(bench, names, symmetric), tuned(grid_share=0.3, w=0.2)(bench, names)
        return Placed(
            WithinRegion(tuple(hmc._replace(metric=x.metric) for x in found.components)), found
        )

    return build


def precision_given_rest(model):
    return pm.Gamma.dist(4, 3 + (model["b"] ** 2).sum() / 2)


def chance_given_rest(model):
    return pm.Beta.dist(2 + model["hits"], 3 + model["count"] - model["hits"])


def pair_given_rest(model):
    return pm.Normal.dist(0.8 * model["pair"][::-1], 0.6)


CASES = {
    **{
        f"grid, {mode}": Case(step(RandomGridMetropolis, w=w, mode=mode), WALLED)
        for mode, w in (("joint", 0.8), ("sweep", 1.5), ("random", 2.0))
    },
    **{
        f"Metropolis, {mode}": Case(step(CoupledMetropolis, scale=scale, mode=mode), WALLED)
        for mode, scale in (("joint", 0.5), ("sweep", 1.0), ("random", 1.2))
    },
    "grid, low rank": Case(whitened_walk(on_grid=True), WALLED),
    "Metropolis, low rank": Case(whitened_walk(on_grid=False), WALLED),
    "independence": Case(independence, ("tau", "t", "p")),
    "mixture proposal": Case(mixture, ("tau", "t", "p")),
    "mixture proposal, integers": Case(mixture, ("label",)),
    "standardised field": Case(standardised, SMOOTH),
    "Langevin": Case(step(CoupledLangevin, step_size=0.6), WALLED),
    "Langevin, persistent": Case(step(CoupledLangevin, step_size=0.6, persistence=0.9), CARRIED),
    "Langevin, low rank and capped": Case(whitened_langevin, CARRIED),
    "Langevin, refreshed": Case(langevin_then_refresh, CARRIED),
    "Langevin, differences": Case(step(CoupledLangevin, step_size=0.5), WALLED, ("tau", "wall")),
    "HMC": Case(step(CoupledHMC, step_size=0.5, path_length=1.5), SMOOTH),
    "HMC, varied length": Case(step(CoupledHMC, step_size=0.4), WALLED),
    "tuned HMC": Case(tuned(rank=2), SMOOTH),
    "tuned HMC, normal force": Case(tuned(rank=2, force=NORMAL, max_steps=1), SMOOTH),
    "tuned HMC, wall": Case(tuned(step_size=0.5), WALLED),
    "tuned HMC, one long step": Case(tuned(step_size=1.8, careful_share=0.0), ("tau", "t")),
    "tuned HMC, all careful": Case(tuned(rank=2, careful_share=1.0), SMOOTH),
    "tuned HMC, tight cap": Case(tuned(rank=7, force_cap=1.0), SMOOTH),
    "tuned HMC, cut short": Case(tuned(step_size=0.3, max_steps=2), SMOOTH),
    "tuned HMC, wide grid": Case(tuned(rank=2, grid_share=0.7, w=0.6), SMOOTH),
    "tuned HMC, wide grid in one step": Case(
        tuned(step_size=1.6, grid_share=1.0, w=1.5), ("tau", "t")
    ),
    "tuned HMC, wide grid in many steps": Case(
        tuned(rank=1, step_size=0.4, grid_share=1.0, w=1.5), ("tau", "p")
    ),
    "tuned HMC, differences": Case(tuned(rank=2, grid_share=0.3, w=0.3), SMOOTH, ("tau", "b", "t")),
    "tuned HMC, retried": Case(reckless(step_size=1.0), ("tau", "b", "t")),
    "tuned HMC, retried after a grid": Case(
        reckless(grid_share=1.0, w=0.1, refinement=3), ("tau", "pair")
    ),
    "indicator Gibbs": Case(
        lambda bench, _: IndicatorGibbs(bench.coordinates("spin"), np.zeros(2)), ("spin",)
    ),
    "relabel": Case(relabel(False, 0.0), ("b", "pair")),
    "relabel, with a balance and labels": Case(relabel(True, 0.4), ("pair", "label")),
    "region jump": Case(region_jump(False), (*WALLED, "label", "count")),
    "region jump, folded": Case(region_jump(True), WALLED),
    "within a region": Case(within_region(False), WALLED),
    "within a region, folded": Case(within_region(True), WALLED),
    "integer jump": Case(jump, ("count", "hits", "label")),
    "finite Gibbs": Case(step(InverseCDFGibbs), ("label", "spin")),
    "joint Gibbs": Case(joint_gibbs, ("label", "count", "spin")),
    "integer grid": Case(step(RandomGridMetropolis, w=2), ("label", "count", "hits", "spin")),
    "numeric Gibbs": Case(step(InverseCDFGibbs), WALLED),
    "quantile Gibbs, log": Case(given(precision_given_rest), ("tau",)),
    "quantile Gibbs, log odds": Case(given(chance_given_rest), ("p",)),
    "quantile Gibbs, in turn": Case(given(pair_given_rest), ("pair",)),
}


def nested(bench, update):
    """`update` among others, three levels down, so that each inherits the last one's caches."""
    names = ("integer grid", "Langevin, persistent", "grid, random", "finite Gibbs")
    integers, langevin, grid, labels = (CASES[name].update(bench) for name in names)
    update, coordinates = update if isinstance(update, Placed) else (update, IDENTITY)
    inner = Schedule((update, Schedule((labels, update), probability=0.5), langevin), repeats=2)
    return Placed(Schedule((integers, inner, grid)), coordinates)
