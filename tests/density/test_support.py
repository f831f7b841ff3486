import numpy as np
import pymc as pm
import pytest

from pymc_circular.compiler.interpreter import interpret
from pymc_circular.graph.density.target import Target


def geometric():
    return pm.Geometric.dist(0.2)


def short(upper):
    return pm.Truncated.dist(geometric(), upper=upper)


DISTRIBUTIONS = {
    "Bernoulli": (lambda: pm.Bernoulli("x", 0.3), 0, 1),
    "Categorical": (lambda: pm.Categorical("x", np.full(4, 0.25)), 0, 3),
    "OrderedLogistic": (lambda: pm.OrderedLogistic("x", 0.0, np.array([-1.0, 1.0])), 0, 2),
    "DiscreteUniform": (lambda: pm.DiscreteUniform("x", -2, pm.Data("top", 5)), -2, 5),
    "Binomial": (lambda: pm.Binomial("x", 7, 0.4), 0, 7),
    "BetaBinomial": (lambda: pm.BetaBinomial("x", n=6, alpha=2, beta=3), 0, 6),
    "HyperGeometric": (lambda: pm.HyperGeometric("x", N=10, k=7, n=5), 2, 5),
    "Poisson": (lambda: pm.Poisson("x", 2.0), 0, np.inf),
    "NegativeBinomial": (lambda: pm.NegativeBinomial("x", mu=2.0, alpha=1.0), 0, np.inf),
    "DiscreteWeibull": (lambda: pm.DiscreteWeibull("x", 0.9, 1.0), 0, np.inf),
    "Geometric": (lambda: pm.Geometric("x", 0.3), 1, np.inf),
    "DiracDelta": (lambda: pm.DiracDelta("x", 3), 3, 3),
    "Truncated": (lambda: pm.Truncated("x", pm.Poisson.dist(3.0), lower=2, upper=6), 2, 6),
    "Truncated above": (lambda: pm.Truncated("x", pm.Poisson.dist(3.0), upper=6), 0, 6),
    "Truncated, of a real type": (lambda: pm.Truncated("x", geometric(), lower=3), 3, np.inf),
    "Truncated at both ends": (lambda: pm.Truncated("x", geometric(), lower=2, upper=5), 2, 5),
    "Truncated uniform": (lambda: pm.Truncated("x", pm.DiscreteUniform.dist(0, 9), 3, 6), 3, 6),
    "Mixture of truncated": (lambda: pm.Mixture("x", [0.5, 0.5], [short(2), short(4)]), 1, 4),
    "Censored above": (lambda: pm.Censored("x", pm.Poisson.dist(3.0), None, 4), 0, 4),
    "Censored": (lambda: pm.Censored("x", pm.Poisson.dist(3.0), lower=1, upper=4), 1, 4),
    "ZeroInflatedBinomial": (lambda: pm.ZeroInflatedBinomial("x", psi=0.5, n=4, p=0.5), 0, 4),
}


@pytest.mark.parametrize(("build", "lower", "upper"), DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)
def test_bounds_are_exactly_the_values_that_pymc_allows(build, lower, upper):
    with pm.Model() as model:
        build()
    graph = Target(model).graph
    assert (graph.lower[0], graph.upper[0]) == (lower, upper)
    logp = interpret(graph.model.value_vars, [graph.model.logp()])
    for value in range(-4, 10):
        assert np.isfinite(logp(value)[0]) == (lower <= value <= upper)


def test_each_element_has_its_own_bounds():
    with pm.Model() as model:
        pm.Binomial("x", [1, 4], 0.5, shape=(2, 2))
    assert Target(model).graph.upper.tolist() == [1, 4, 1, 4]
