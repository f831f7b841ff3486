"""The summed density and its draws, against enumeration of PyMC's own graph."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.kernels.summed_model import POSITION
from pymc_circular.compiler.interpreter import interpret
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.summing.choice import choose_summation
from pymc_circular.tuning.steps.automatic import tuned_hmc
from tests.kernels import harness

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # such as a fall back to Gibbs
Y = np.array([0.9, -0.2, 0.7, 0.3, 1.4, 0.1])
DRAWS = 20_000
LARGEST_COUNT = 45  # enumerated; the counts below have nothing near it


def labels(x):
    z = pm.Categorical("z", pt.special.softmax(x * np.arange(3)), shape=4)
    pm.Normal("y", pt.stack([x, 0, -x])[z], pt.as_tensor([1.0, 0.5, 2.0])[z], observed=Y[:4])


def presence(x):
    z = pm.Bernoulli("z", pt.sigmoid(x + Y[:4]))
    seen = [[0, 0], [1, 0], [0, 0], [0, 0]]
    pm.Bernoulli("y", z[:, None] * pt.sigmoid(-x), observed=seen)


def uneven_ranges(x):
    z = pm.DiscreteUniform("z", [-1, 2, 0], [1, 6, 0])
    pm.Normal("y", x * z[[0, 1, 1, 2, 0, 1]], observed=Y)


def count(x):
    pm.Binomial("y", pm.Poisson("z", pt.exp(x), initval=5), pt.sigmoid(x), observed=[3, 1, 2])


def count_if_present(x):
    z = pm.NegativeBinomial("z", mu=1e-3 + pm.Bernoulli("present", 0.5) * pt.exp(x), alpha=30)
    pm.Normal("y", z, 1.5, observed=Y)


def change_point(x):
    z, times = pm.DiscreteUniform("z", 1999, 2007), 2000 + np.arange(6)
    pm.Normal("y", pt.where(times < z, x, 0), pt.where(times >= z, 1, 0.7), observed=Y)


def change_points_by_subject(x):
    z, falling = pm.DiscreteUniform("z", 0, 6, shape=2), np.arange(6)[::-1, None]
    means = pt.stack([x, 1 - x])[(z >= falling).astype(int)]
    pm.Normal("y", means[..., None], observed=np.resize(Y[1:], (6, 2, 3)))


def two_change_points(x):
    z, times = pm.DiscreteUniform("z", 0, 6, shape=2), np.arange(6)
    pm.Normal("y", x * (times >= z[0]) * (times < z[1]), observed=Y)


def chain_by_potential(x):
    z = pm.Bernoulli("z", 0.4, shape=6)
    pm.Potential("bonds", -x * pt.neq(z[1:], z[:-1]).mean() * 4)
    pm.Normal("y", z * x, observed=Y)


def chain_by_dot_product(x):
    z = pm.Bernoulli("z", 0.4, shape=6)
    pm.Potential("bonds", x * pt.dot(z[1:], z[:-1]) + Y @ z)


def chain_by_logp(x):
    z = pm.DiscreteUniform("z", 0, 2, shape=5)
    moves = pt.special.softmax(x * np.eye(3) + [[0, 0, -np.inf], [0, 1, 0], [0, 0, 1]], axis=1)
    pm.Potential("moves", pm.logp(pm.Categorical.dist(moves[z[:-1]]), z[1:]))
    pm.Normal("y", z, observed=Y[:5])


def markov_chain(x):
    chain = pytest.importorskip("pymc_extras.distributions").DiscreteMarkovChain
    moves, first = pt.special.softmax(x * np.eye(2), axis=1), pm.Categorical.dist([0.3, 0.7])
    pm.Normal("y", x * chain("z", P=moves, init_dist=first, shape=6), observed=Y)


def survival(x):
    alive = pt.cumprod(pm.Bernoulli("z", pt.sigmoid(x), shape=(2, 4)), axis=1)
    pm.Bernoulli("y", alive * pt.sigmoid(-x), observed=[[0, 1, 0, 0], [0, 0, 0, 0]])


def regimes(x):
    regime = pt.cumsum(pm.Bernoulli("z", 0.3, shape=6))
    pm.Normal("y", x * regime, observed=Y)


def network(x):
    flu = pm.Bernoulli("flu", pt.sigmoid(x))
    cold = pm.Categorical("cold", pt.as_tensor([[0.1, 0.2, 0.7], [0.5, 0.5, 0]])[flu])
    pm.Normal("y", x * (flu + cold + pm.Binomial("days", 3, 0.2 + 0.3 * cold)), observed=Y)


def grid(x):
    z = pm.Bernoulli("z", 0.5, shape=(3, 3))
    pm.Potential("bonds", x * (pt.eq(z[1:], z[:-1]).sum() + pt.eq(z[:, 1:], z[:, :-1]).sum()))


FORMS = [
    *(labels, presence, uneven_ranges, count, count_if_present),
    *(change_point, change_points_by_subject, two_change_points),
    *(chain_by_potential, chain_by_dot_product, chain_by_logp, markov_chain, survival, regimes),
    *(network, grid),
]


def enumerated(whole, x):
    """Every state of the discrete elements, and PyMC's log density at each."""
    model, graph, discrete = whole.model, whole.graph, whole.layout.discrete
    ends = zip(graph.lower[discrete], graph.upper[discrete], strict=True)
    ranges = (np.arange(a, (b if b < np.inf else LARGEST_COUNT) + 1) for a, b in ends)
    states = np.array(list(itertools.product(*ranges)))
    logp = interpret(model.value_vars, [model.logp()])
    arrays = (whole.layout.arrays(np.append(x, state)) for state in states)
    typed = (map(np.ndarray.astype, each, (v.dtype for v in model.value_vars)) for each in arrays)
    return states, np.array([logp(*each)[0] for each in typed])


@pytest.mark.parametrize("form", FORMS)
def test_the_sum_its_gradient_and_the_joint_law_of_its_draws_match_enumeration(form):
    with pm.Model() as model:
        form(pm.Normal("x"))
    summation, x, step = choose_summation(whole := Target(model), ()), np.array([0.6]), 1e-6
    assert summation.layout.size == 1
    states, lp = enumerated(whole, x)
    total, exact = special.logsumexp(lp), special.softmax(lp)
    slope = (special.logsumexp(enumerated(whole, x + step)[1]) - total) / step
    found = summation.engine.call(DENSITY, x)
    assert found[1] == pytest.approx(total, abs=1e-6)  # PyMC holds some constants as singles
    assert found[0] == pytest.approx(slope, abs=1e-4)
    means = np.concatenate([moments[0, :, 0] for moments in summation.moments(x[None]).values()])
    np.testing.assert_allclose(means, exact @ states, atol=1e-6)

    keep = Keep(recorder=POSITION, draws=True)
    draws = summation.engine.run(Transition(Schedule(())), Key(1, 0), x, range(DRAWS), keep).draws
    numbers = {tuple(state): k for k, state in enumerate(states)}
    drawn = np.array([numbers[tuple(row)] for row in draws[:, 1:-1]])
    np.testing.assert_allclose(draws[:, -1], lp[drawn] - total, atol=1e-6)
    expected, seen = DRAWS * exact, np.bincount(drawn, minlength=len(states))
    order = np.argsort(expected)
    firsts = np.r_[0, np.flatnonzero((expected[order] > 10) & (expected[order].cumsum() > 40))[1:]]
    pooled = (np.add.reduceat(each[order], firsts) for each in (seen, expected))
    assert stats.chisquare(*pooled).pvalue > 1e-5
    is_common = drawn == exact.argmax()
    assert abs(np.corrcoef(is_common[1:], is_common[:-1])[0, 1]) < 4.5 / np.sqrt(DRAWS)


def test_a_chain_on_the_summed_density_with_its_draws_leaves_the_whole_target_invariant():
    summation = harness.bench().summation("label", "count", "spin")
    layout, rng = summation.layout, np.random.default_rng(0)
    moving = np.delete(np.arange(layout.size), layout.discrete)
    metric = Metric.diagonal(moving, np.zeros(len(moving)), np.full(len(moving), 0.7))
    hmc = tuned_hmc(metric, None)._replace(scale=np.array([0.5]))
    transition, keep = Transition(Schedule((hmc,))), Keep(2, recorder=POSITION, draws=True)
    starts = harness.exact_states(250, rng)
    runs = [
        summation.engine.run(transition, Key(0, k), start[summation.kept], range(48), keep)
        for k, start in enumerate(starts)
    ]
    states = np.array([run.draws[1:, :-1] for run in runs])
    momenta = rng.standard_normal((*states.shape[:2], starts.shape[1] - states.shape[2]))
    z, statistic = harness.departure(np.concatenate([states, momenta], axis=-1), rng)
    assert z < harness.LIMIT, statistic
    assert np.isfinite([run.draws for run in runs]).all()
    assert ((np.ptp(states, axis=1) > 0).mean(axis=0) < 0.9).sum() == len(layout.discrete) == 1
