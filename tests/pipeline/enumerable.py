"""Discrete models whose posteriors can be found exactly, by enumeration.

Each function returns a model and a list of (statistic of the posterior draws, its exact mean).
"""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


def _binary_states(size):
    return np.array(list(itertools.product([0, 1], repeat=size)))


def _joint_checks(name, states, probabilities, least=0.01):
    """The probability of each state that is common enough for a normal approximation."""
    return [
        (lambda draws, state=state: (draws[name] == state).all(axis=-1), probability)
        for state, probability in zip(states, probabilities, strict=True)
        if probability > least
    ]


def _quantile_checks(name, values, probabilities):
    cdf = np.cumsum(probabilities)
    places = np.unique(np.searchsorted(cdf, [0.05, 0.25, 0.5, 0.75, 0.9]))
    checks = [
        (lambda draws, i=i: draws[name] <= values[i], cdf[i]) for i in places if cdf[i] < 0.99
    ]
    return [*checks, (lambda draws: draws[name], probabilities @ values)]


def change_point():
    times = np.arange(100)
    counts = np.random.default_rng(1).poisson(np.where(times < 40, 3.0, 1.4))
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 0, len(times) - 1)
        rates = pm.Exponential("rates", 1.0, shape=2)
        pm.Poisson("counts", pt.where(times < switch, rates[0], rates[1]), observed=counts)
    before = np.cumsum(counts) - counts
    shapes = 1 + np.array([before, counts.sum() - before])
    exposures = 1 + np.array([times, len(times) - times])
    p = special.softmax((special.gammaln(shapes) - shapes * np.log(exposures)).sum(axis=0))
    means = (shapes / exposures) @ p
    checks = [(lambda draws, i=i: draws["rates"][..., i], means[i]) for i in range(2)]
    return model, checks + _quantile_checks("switch", times, p)


def variable_selection():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(40, 5))
    y = x @ [1.0, 0.4, 0.25, 0.0, 0.0] + rng.normal(size=40)
    with pm.Model() as model:
        included = pm.Bernoulli("included", 0.5, shape=5)
        beta = pm.Normal("beta", shape=5)
        pm.Normal("y", x @ (included * beta), 1.0, observed=y)
    states = _binary_states(5)
    covariances = [np.eye(40) + (x * state) @ x.T for state in states]
    p = special.softmax([stats.multivariate_normal(cov=c).logpdf(y) for c in covariances])
    means = p @ [
        (x * s).T @ np.linalg.solve(c, y) for s, c in zip(states, covariances, strict=True)
    ]
    checks = [(lambda draws, i=i: draws["beta"][..., i], means[i]) for i in range(5)]
    return model, checks + _joint_checks("included", states, p)


def population_size():
    seen = np.array([21, 29, 25, 18, 27])
    with pm.Model() as model:
        size = pm.NegativeBinomial("size", mu=100, alpha=4)
        detection = pm.Beta("detection", 4, 12)
        pm.Binomial("seen", size, detection, observed=seen)
    sizes = np.arange(seen.max(), 3000)
    a, b = 4 + seen.sum(), 12 + len(seen) * sizes - seen.sum()
    ways = np.log(special.comb(sizes[:, None], seen)).sum(axis=1)
    p = special.softmax(stats.nbinom(4, 4 / 104).logpmf(sizes) + ways + special.betaln(a, b))
    checks = [(lambda draws: draws["detection"], p @ (a / (a + b)))]
    return model, checks + _quantile_checks("size", sizes, p)


def fair_coins():
    with pm.Model() as model:
        pm.Bernoulli("coins", 0.5, shape=4)
    return model, _joint_checks("coins", _binary_states(4), np.full(16, 1 / 16))


def binary_chain():
    y = np.array([0.9, 0.2, 0.7, -0.3, 0.4, 1.1])
    with pm.Model() as model:
        spins = pm.Bernoulli("spins", 0.5, shape=len(y))
        pm.Potential("bonds", 1.5 * pt.eq(spins[1:], spins[:-1]).sum())
        pm.Normal("y", spins, 0.8, observed=y)
    states = _binary_states(len(y))
    bonds = 1.5 * (states[:, 1:] == states[:, :-1]).sum(axis=1)
    p = special.softmax(bonds + stats.norm(states, 0.8).logpdf(y).sum(axis=1))
    return model, _joint_checks("spins", states, p)


def array_index():
    """The prior reaches past the end of the array, and those values must never be looked up."""
    table, y = np.array([0.0, 1.5, 0.4, 2.5, 1.0, 0.7]), np.array([0.8, 1.3, 0.5])
    with pm.Model() as model:
        index = pm.Poisson("index", 4.0)
        pm.Normal("y", pt.as_tensor(table)[index], 1.0, observed=y)
    values = np.arange(len(table))
    likelihood = stats.norm(table[:, None]).logpdf(y).sum(axis=1)
    p = special.softmax(stats.poisson(4.0).logpmf(values) + likelihood)
    return model, [(lambda draws, i=i: draws["index"] == i, p[i]) for i in values if p[i] > 0.01]


MODELS = [change_point, variable_selection, population_size, fair_coins, binary_chain, array_index]
