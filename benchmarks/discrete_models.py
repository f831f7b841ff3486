"""Models with a latent state for each subject, as they are written and as summed out by hand.

Each function takes the number of subjects and `by_hand`, and simulates its own data.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit, gammaln

SIZES = {}


def of_size(size):
    def register(define):
        SIZES[define] = size
        return define

    return register


def build(define, by_hand=False, size=None):
    with pm.Model() as model:
        define(np.random.default_rng(0), size or SIZES[define], by_hand)
    return model


def _means(count):
    ordered, first = pm.distributions.transforms.ordered, np.linspace(-1, 1, count)
    return pm.Normal("means", 0, 5, shape=count, transform=ordered, initval=first)


@of_size(500)
def occupancy(rng, size, by_hand):
    cover, wind = rng.normal(size=size), rng.normal(size=(size, 3))
    seen = (rng.random((size, 1)) < expit(0.3 + cover[:, None])) * rng.binomial(1, expit(-1 - wind))
    a, b = pm.Normal("a", 0, 2, shape=2), pm.Normal("b", 0, 2, shape=2)
    chance, detection = pt.sigmoid(a[0] + a[1] * cover), pt.sigmoid(b[0] + b[1] * wind)
    if by_hand:
        history = pt.exp(pm.logp(pm.Bernoulli.dist(detection), seen).sum(axis=1))
        pm.Potential("seen", pt.log(chance * history + (1 - chance) * (seen.sum(axis=1) == 0)))
    else:
        pm.Bernoulli("seen", pm.Bernoulli("state", chance)[:, None] * detection, observed=seen)


@of_size(150)
def n_mixture(rng, size, by_hand):
    cover = rng.normal(size=size)
    counts = rng.binomial(rng.poisson(np.exp(1.8 + cover / 2))[:, None], 0.35, (size, 3))
    beta, p = pm.Normal("beta", 0, 3, shape=2), pm.Uniform("p")
    log_mean = beta[0] + beta[1] * cover
    if by_hand:
        n = counts.max(axis=1) + np.arange(80)[:, None]
        ways = 2 * gammaln(n + 1) - gammaln(n[..., None] - counts + 1).sum(axis=-1)
        total = pt.logsumexp(ways + n * (log_mean + 3 * pt.log1p(-p)), axis=0) - pt.exp(log_mean)
        pm.Potential("counts", total.sum() + counts.sum() * pm.math.logit(p))
    else:
        state = pm.Poisson("state", pt.exp(log_mean), initval=counts.max(axis=1) + 1)
        pm.Binomial("counts", state[:, None], p, observed=counts)


@of_size(400)
def closed_population(rng, size, by_hand):
    """Animals differ in how easily they are caught, and the list is padded with unseen ones."""
    caught = rng.binomial(6, (rng.random(size) < 0.4) * expit(rng.normal(-0.5, 0.7, size)))
    effects = pm.HalfNormal("spread") * pm.Normal("effects", shape=size)
    p, share = pt.sigmoid(pm.Logistic("mean", 0, 1) + effects), pm.Uniform("share")
    if by_hand:
        pm.ZeroInflatedBinomial("caught", share, 6, p, observed=caught)
    else:
        pm.Binomial("caught", 6, pm.Bernoulli("state", share, shape=size) * p, observed=caught)


@of_size(600)
def mixture(rng, size, by_hand):
    y = rng.normal(rng.choice([-3.0, 0.0, 3.0], size, p=[0.3, 0.3, 0.4]))
    weights, means, sigma = (
        pm.Dirichlet("weights", np.ones(3)),
        _means(3),
        pm.HalfNormal("sigma", 2),
    )
    if by_hand:
        pm.NormalMixture("y", weights, means, sigma, observed=y)
    else:
        pm.Normal("y", means[pm.Categorical("state", weights, shape=size)], sigma, observed=y)


@of_size(300)
def hidden_markov(rng, size, by_hand):
    y = rng.normal(2.0 * (np.cumsum(rng.random(size) < 0.1) % 2))
    moves = pt.log(pm.Dirichlet("moves", np.ones((2, 2))))
    means, sigma = _means(2), pm.HalfNormal("sigma", 2)
    if by_hand:
        fits = pm.logp(pm.Normal.dist(means, sigma), y[:, None])
        forward, _ = pytensor.scan(
            lambda fit, last, moves: fit + pt.logsumexp(last[:, None] + moves, axis=0),
            fits[1:],
            fits[0],
            moves,
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))
    else:
        state = pm.Categorical("state", [0.5, 0.5], shape=size)
        pm.Potential("chain", moves[state[:-1], state[1:]].sum())
        pm.Normal("y", means[state], sigma, observed=y)


@of_size(200)
def capture_history(rng, size, by_hand, years=6):
    weight = rng.normal(size=(size, 1))
    alive = np.cumprod(rng.random((size, years)) < expit(1.3 + weight / 2), axis=1)
    seen = alive * (rng.random((size, years)) < 0.5)
    beta, p = pm.Normal("beta", 0, 2, shape=2), pm.Uniform("p")
    survival = pt.sigmoid(beta[0] + beta[1] * weight)
    if by_hand:
        phi, last, times = survival[:, 0], (seen * np.arange(1, years + 1)).max(1), seen.sum(1)
        unseen = pt.ones(size)
        for year in range(years, 0, -1):
            unseen = pt.where(year > last, 1 - phi + phi * (1 - p) * unseen, 1.0 * unseen)
        known = last * pt.log(phi) + times * pt.log(p) + (last - times) * pt.log1p(-p)
        pm.Potential("seen", known + pt.log(unseen))
    else:
        state = pm.Bernoulli("state", survival, shape=(size, years))
        pm.Bernoulli("seen", pt.cumprod(state, axis=1) * p, observed=seen)


@of_size(111)
def change_point(rng, size, by_hand):
    years = np.arange(size)
    counts = rng.poisson(np.where(years < size // 3, 3.1, 0.9))
    early, late = pm.Exponential("early", 1.0), pm.Exponential("late", 1.0)
    if by_hand:
        before = np.cumsum(counts) - counts
        logs = before * pt.log(early) + (counts.sum() - before) * pt.log(late)
        pm.Potential("counts", pt.logsumexp(logs - years * early - (size - years) * late))
    else:
        state = pm.DiscreteUniform("state", 0, size - 1)
        pm.Poisson("counts", pt.where(years < state, early, late), observed=counts)
