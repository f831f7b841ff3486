"""Models whose evidence is known exactly, or by quadrature in one or two dimensions."""

import itertools
import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import betaln, expit, gammaln, i0, logsumexp

MODELS = {}


def exact(define):
    """`define` returns the log evidence of the model that it makes."""

    def build():
        with pm.Model() as model:
            return model, float(define(np.random.default_rng(1)))

    MODELS[define.__name__] = build
    return define


def integral(log_integrand, *axes):
    grid = np.meshgrid(*axes, indexing="ij")
    return logsumexp(log_integrand(*grid)) + sum(math.log(x[1] - x[0]) for x in axes)


def log_scale(prior, low=-12.0, high=3.0, points=1500):
    """Values of a positive variable, with the log of the prior's mass at each."""
    logs = np.linspace(low, high, points)
    return np.exp(logs), prior.logpdf(np.exp(logs)) + logs + math.log(logs[1] - logs[0])


def poisson_gamma(counts, shape, rate):
    total = counts.sum()
    return (
        shape * math.log(rate)
        - gammaln(shape)
        + gammaln(shape + total)
        - (shape + total) * math.log(rate + len(counts))
        - gammaln(counts + 1).sum()
    )


@exact
def beta_binomial(rng):
    pm.Binomial("y", 20, pm.Beta("p", 2, 3), observed=3)
    return stats.betabinom(20, 2, 3).logpmf(3)


def _regression(rng, rows, columns):
    x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    y = rng.normal(x @ rng.normal(size=columns), 1.0)
    sigma = pt.sqrt(pm.InverseGamma("variance", 3, 2))
    pm.Normal("y", x @ pm.Normal("beta", 0, sigma, shape=columns), sigma, observed=y)
    return stats.multivariate_t(shape=2 / 3 * (np.eye(rows) + x @ x.T), df=6).logpdf(y)


@exact
def regression_10(rng):
    return _regression(rng, 50, 9)


@exact
def regression_100(rng):
    return _regression(rng, 200, 99)


def _hierarchy(y, errors, is_centred):
    mean, spread = pm.Normal("mean", 0, 5), pm.HalfNormal("spread", 5)
    if is_centred:
        effects = pm.Normal("effects", mean, spread, shape=len(y))
    else:
        effects = mean + spread * pm.Normal("z", shape=len(y))
    pm.Normal("y", effects, errors, observed=y)
    spreads, masses = log_scale(stats.halfnorm(0, 5), high=4.0, points=4000)
    weights = 1 / (spreads[:, None] ** 2 + errors**2)
    precision = weights.sum(axis=1) + 1 / 25
    squares = weights @ y**2 - (weights @ y) ** 2 / precision
    logs = np.log(weights / (2 * math.pi)).sum(axis=1) - np.log(25 * precision) - squares
    return logsumexp(logs / 2 + masses)


@exact
def eight_schools(rng):
    y, errors = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    return _hierarchy(np.array(y, float), np.array(errors, float), is_centred=True)


@exact
def hierarchy_100(rng):
    errors = rng.uniform(0.5, 2, 98)
    return _hierarchy(rng.normal(rng.normal(1, 1, 98), errors), errors, is_centred=False)


@exact
def hierarchy_500(rng):
    errors = rng.uniform(0.5, 2, 498)
    return _hierarchy(rng.normal(rng.normal(1, 1, 498), errors), errors, is_centred=True)


@exact
def rates_300(rng):
    """Each is skewed, so that no normal law fits."""
    y = rng.poisson(rng.gamma(2, 1, 300))
    pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=300), observed=y)
    return stats.nbinom(2, 0.5).logpmf(y).sum()


@exact
def gaussian_process(rng):
    x = np.linspace(0, 10, 30)
    y, squares = rng.normal(np.sin(x), 0.3), np.subtract.outer(x, x) ** 2
    length = pm.Gamma("length", 8, 5)
    covariance = pt.exp(-squares / (2 * length**2)) + 1e-4 * np.eye(30)
    pm.Normal("y", pt.linalg.cholesky(covariance) @ pm.Normal("z", shape=30), 0.3, observed=y)
    lengths, masses = log_scale(stats.gamma(8, scale=0.2), -2.5, 2.0, 300)
    marginals = (np.exp(-squares / (2 * k**2)) + (0.09 + 1e-4) * np.eye(30) for k in lengths)
    return logsumexp([stats.multivariate_normal(cov=c).logpdf(y) for c in marginals] + masses)


def _three_clusters(rng):
    """Data, and their evidence under an even mixture, summed over every allocation."""
    y = rng.normal(np.repeat([-5.0, 0.0, 5.0], 3), 0.5)
    members = (
        np.array(list(itertools.product(range(3), repeat=9)))[:, None] == np.arange(3)[:, None]
    )
    precision = members.sum(axis=2) / 0.25 + 1 / 25
    logs = ((members @ y / 0.25) ** 2 / precision - np.log(25 * precision)).sum(axis=1) / 2
    return y, logsumexp(logs) + stats.norm(0, 0.5).logpdf(y).sum() - 9 * math.log(3)


@exact
def mixture(rng):
    y, evidence = _three_clusters(rng)
    pm.NormalMixture("y", np.ones(3) / 3, pm.Normal("means", 0, 5, shape=3), 0.5, observed=y)
    return evidence


@exact
def ordered_mixture(rng):
    y, evidence = _three_clusters(rng)
    ordered = pm.distributions.transforms.ordered
    means = pm.Normal("means", 0, 5, shape=3, transform=ordered, initval=[-1.0, 0.0, 1.0])
    pm.NormalMixture("y", np.ones(3) / 3, means, 0.5, observed=y)
    return evidence


@exact
def labelled_mixture(rng):
    y, evidence = _three_clusters(rng)
    labels = pm.Categorical("labels", np.ones(3) / 3, shape=9)
    pm.Normal("y", pm.Normal("means", 0, 5, shape=3)[labels], 0.5, observed=y)
    return evidence


@exact
def unequal_modes(rng):
    x = pm.Normal("x", 0.5, 2, shape=2)
    pm.Normal("y", pt.stack([x[0] ** 2, x[1] - x[0]]), 0.3, observed=[9.0, 0.0])

    def joint(a, b):
        prior = stats.norm(0.5, 2).logpdf([a, b])
        return (prior + stats.norm(0, 0.3).logpdf([a**2 - 9, b - a])).sum(axis=0)

    return integral(joint, np.linspace(-4, 4, 800), np.linspace(-6, 6, 200))


@exact
def simplex(rng):
    alpha, counts = np.linspace(0.5, 3, 12), rng.multinomial(60, rng.dirichlet(np.ones(12)))
    pm.Multinomial("y", 60, pm.Dirichlet("p", alpha), observed=counts)
    return stats.dirichlet_multinomial(alpha, 60).logpmf(counts)


@exact
def change_point(rng):
    y = rng.poisson(np.repeat([3.0, 1.2], [25, 35]))
    change, rates = pm.DiscreteUniform("change", 1, 59), pm.Gamma("rates", 2, 1, shape=2)
    pm.Poisson("y", pt.switch(np.arange(60) < change, rates[0], rates[1]), observed=y)
    each = [poisson_gamma(y[:k], 2, 1) + poisson_gamma(y[k:], 2, 1) for k in range(1, 60)]
    return logsumexp(each) - math.log(59)


@exact
def indicators(rng):
    y, share = rng.normal(3 * (rng.random(40) < 0.3), 1.0), pm.Beta("share", 1, 2)
    pm.Normal("y", 3 * pm.Bernoulli("is_high", share, shape=40), 1, observed=y)

    def joint(logit):
        p = expit(logit)
        each = p[:, None] * stats.norm(3).pdf(y) + (1 - p[:, None]) * stats.norm.pdf(y)
        return np.log(each).sum(axis=1) + np.log(p) + 2 * np.log1p(-p) - betaln(1, 2)

    return integral(joint, np.linspace(-8, 8, 400))


@exact
def wall(rng):
    """The posterior is the far tail of a normal law."""
    pm.Normal("y", pm.HalfNormal("x", default_transform=None), 1, observed=-4.0)
    return math.log(2) + stats.norm(0, 2**0.5).logpdf(-4) + stats.norm(-2, 0.5**0.5).logsf(0)


@exact
def only_discrete(rng):
    chances = np.array([0.5, 0.3, 0.2])
    pm.Normal("y", pm.Categorical("k", chances), 0.3, observed=1.1)
    return math.log(chances @ stats.norm([0, 1, 2], 0.3).pdf(1.1))


@exact
def angle(rng):
    y = rng.vonmises(3.0, 0.5, 6)
    pm.VonMises("y", pm.VonMises("direction", 2.5, 0.3), 0.5, observed=y)
    length = abs(0.3 * np.exp(2.5j) + 0.5 * np.exp(1j * y).sum())
    return math.log(i0(length) / i0(0.3)) - 6 * math.log(2 * math.pi * i0(0.5))
