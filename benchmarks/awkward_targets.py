"""Small posteriors that are awkward for a pilot: narrow peaks, kinks, jumps and flat tails.

Each defines a model, and returns exact draws of some scalars where they can be had.
"""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from benchmarks.known_targets import EXACT, from_grid

TARGETS = {}


def target(define):
    TARGETS[define.__name__.replace("_", " ")] = define
    return define


def _normal_fit(y, means, noise):
    return np.array([-np.square(y - mean).sum() for mean in means]) / (2 * noise**2)


@target
def narrow_peak(rng):
    x, grid = np.linspace(0, 1000, 2000), np.linspace(299.99, 300.01, 2001)

    def line(centre):
        return 2 / (1 + ((x - centre) / 0.5) ** 2)

    y = rng.normal(line(300.0), 0.003)
    pm.Normal("y", line(pm.Normal("centre", 340, 80)), 0.003, observed=y)
    return {"centre": from_grid(rng, grid, _normal_fit(y, map(line, grid), 0.003))}


@target
def unknown_frequency(rng):
    t, grid = np.sort(rng.uniform(0, 100, 80)), np.linspace(7.28, 7.32, 4001)
    y = rng.normal(np.sin(7.3 * t), 0.4)
    pm.Normal("y", pt.sin(pm.Uniform("frequency", 0, 20) * t), 0.4, observed=y)
    return {"frequency": from_grid(rng, grid, _normal_fit(y, np.sin(np.outer(grid, t)), 0.4))}


@target
def continuous_change_point(rng):
    t = np.arange(100)
    y = rng.poisson(np.where(t < 40, 3.0, 1.0))
    rates = pm.Exponential("before", 1), pm.Exponential("after", 1)
    pm.Poisson("y", pt.switch(t < pm.Uniform("change", 0, 100), *rates), observed=y)
    totals, days = np.cumsum(y), t + 1
    fit = sum(
        special.gammaln(1 + total) - (1 + total) * np.log(1 + length)
        for total, length in ((totals, days), (y.sum() - totals, 100 - days))
    )
    return {"change": from_grid(rng, t, fit) + rng.random(EXACT)}


@target
def no_successes(rng):
    pm.Deterministic("log_p", pt.log(p := pm.Beta("p", 0.01, 0.01)))
    pm.Binomial("y", 25, p, observed=0)
    tiny = np.log(rng.gamma(1.01, 1, EXACT)) + np.log(rng.random(EXACT)) / 0.01
    return {"log_p": tiny - np.logaddexp(tiny, np.log(rng.gamma(25.01, 1, EXACT)))}


@target
def vague_rates(rng):
    """One of the three saw no events."""
    rate = pm.Gamma("rate", 0.02, 0.02, shape=3)
    pm.Poisson("y", rate, observed=[0, 2, 9])
    return {"rate": rng.gamma(0.02, 1 / 1.02, EXACT)}


# A Laplace law is a scale mixture of normals, which gives two of these a Gibbs sampler in NumPy
# (Park and Casella, "The Bayesian Lasso", 2008).
_NOISES = np.geomspace(1e-4, 8, 200)


def _precisions(rng, values, scale):
    return rng.wald(1 / (scale * abs(values)), 1 / scale**2)


def _noise(rng, log_likelihood):
    """A column of draws, under a standard half-normal prior."""
    chances = special.softmax(log_likelihood - _NOISES**2 / 2 + np.log(_NOISES), axis=1)
    chosen = (chances.cumsum(axis=1) < rng.random((len(chances), 1))).sum(axis=1, keepdims=True)
    return _NOISES[chosen] * (_NOISES[1] / _NOISES[0]) ** rng.uniform(-0.5, 0.5, chosen.shape)


def _coefficients(rng, x, y, weights, prior_precisions):
    """For each chain, given the precision of each row and of each coefficient."""
    precision = (x.T * weights[:, None]) @ x + prior_precisions[:, None] * np.eye(x.shape[1])
    rows = weights * y + np.sqrt(weights) * rng.normal(size=weights.shape)
    pull = rows @ x + np.sqrt(prior_precisions) * rng.normal(size=prior_precisions.shape)
    return np.linalg.solve(precision, pull[..., None])[..., 0]


def _by_gibbs(rng, sweep, size, chains=200, sweeps=300, burn_in=50):
    states = [(rng.normal(size=(chains, size)), None)]
    for _ in range(sweeps):
        states.append(sweep(states[-1][0]))
    b, noise = zip(*states[burn_in:], strict=True)
    return {"b": np.ravel([each[:, 0] for each in b]), "noise": np.ravel(noise)}


@target
def lasso(rng):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(15, 30))
    y = rng.normal(3 * x[:, 1])
    pm.Normal("y", x @ pm.Laplace("b", 0, 0.2, shape=30), pm.HalfNormal("noise"), observed=y)

    def sweep(b):
        """With the coefficients integrated out for the noise, since they can fit exactly."""
        precisions = _precisions(rng, b, 0.2)
        values, vectors = np.linalg.eigh((x / precisions[:, None]) @ x.T)
        variances = values[..., None] + _NOISES**2
        fits = (y @ vectors)[..., None] ** 2 / variances + np.log(variances)
        noise = _noise(rng, -fits.sum(axis=1) / 2)
        return _coefficients(rng, x, y, np.ones(len(y)) / noise**2, precisions), noise

    return _by_gibbs(rng, sweep, x.shape[1])


@target
def Laplace_priors(rng):
    y, grid = rng.normal(size=50), np.linspace(-6, 6, 24_001)
    pm.Normal("y", pm.Laplace("x", 0, 0.3, shape=50), 1, observed=y)
    return {"x": from_grid(rng, grid, -abs(grid) / 0.3 - (grid - y[0]) ** 2 / 2)}


@target
def median_regression(rng):
    x = rng.normal(size=(60, 20))
    y = rng.laplace(x[:, 0], 0.5)
    pm.Laplace("y", x @ pm.Normal("b", shape=20), pm.HalfNormal("noise"), observed=y)

    def sweep(b):
        residuals = y - b @ x.T
        total = abs(residuals).sum(axis=1, keepdims=True)
        noise = _noise(rng, -len(y) * np.log(_NOISES) - total / _NOISES)
        return _coefficients(rng, x, y, _precisions(rng, residuals, noise), np.ones(b.shape)), noise

    return _by_gibbs(rng, sweep, x.shape[1])


@target
def quantile_regression(rng):
    x = rng.normal(size=(60, 20))
    mean = x @ pm.Normal("b", shape=20)
    pm.AsymmetricLaplace(
        "y", q=0.8, mu=mean, b=pm.HalfNormal("rate", 3), observed=rng.normal(x[:, 0])
    )
    return {}


@target
def hinge_losses(rng):
    y, grid = rng.normal(size=40), np.linspace(-8, 8, 32_001)
    x = pm.Normal("x", 0, 5, shape=40)
    pm.Potential("losses", -pt.maximum(3 * (x - y), y - x).sum())
    return {"x": from_grid(rng, grid, -(grid**2) / 50 - np.maximum(3 * (grid - y[0]), y[0] - grid))}


@target
def faint_line(rng):
    """Its height is unknown too, so the density is nearly level wherever the line is not."""
    x, grid = np.linspace(0, 1000, 1000), np.linspace(695, 705, 4001)

    def line(centre):
        return np.exp(-((x - centre) ** 2) / 2)

    y = rng.normal(line(700.0), 0.15)
    pm.Normal("y", pm.Normal("height") * line(pm.Uniform("centre", 0, 1000)), 0.15, observed=y)
    shapes = line(grid[:, None]) / 0.15
    precision = 1 + np.square(shapes).sum(axis=1)
    fit = (shapes @ y / 0.15) ** 2 / precision - np.log(precision)
    return {"centre": from_grid(rng, grid, fit / 2)}


@target
def customer_lifetimes(rng, customers=300, weeks=39.0):
    """The BG/NBD model under vague priors. Far out, its density is rounding error."""
    x, last = np.zeros(customers), np.zeros(customers)
    rates, chances = rng.gamma(0.25, 1 / 4.4, customers), rng.beta(0.8, 2.4, customers)
    for i in range(customers):
        while (t := last[i] + rng.exponential(1 / rates[i])) < weeks:
            x[i], last[i] = x[i] + 1, t
            if rng.random() < chances[i]:
                break
    alpha, r = pm.Weibull("alpha", 2, 10), pm.Weibull("r", 2, 1)
    mean, concentration = pm.Uniform("mean", 0, 1), pm.Pareto("concentration", 1, 1)
    a, b = mean * concentration, (1 - mean) * concentration
    each = sum(
        sign * (pt.gammaln(z + x) - pt.gammaln(z)) for sign, z in ((1, r), (1, b), (-1, a + b))
    )
    each += r * pt.log(alpha) - (r + x) * pt.log(alpha + last)
    alive = ((alpha + last) / (alpha + weeks)) ** (r + x)
    pm.Potential("y", 8 * (each + pt.log(alive + pt.switch(x > 0, a / (b + x - 1), 0))))
    return {}


@target
def spike_within_a_slab(rng):
    x = pm.Flat("x", shape=3)
    wide, spike = (pm.logp(pm.Normal.dist(0, width), x).sum() for width in (1, 0.01))
    pm.Potential("modes", pt.logaddexp(wide, spike))
    return {"x": rng.normal(0, np.where(rng.random(EXACT) < 0.5, 0.01, 1))}


def with_indicators(rng, rows=60):
    """Two effects under a vague slab, each of which is in doubt."""
    x, noise = rng.normal(size=(rows, 2)), rng.normal(size=rows)
    y = x @ [0.45, -0.45] + noise - x @ np.linalg.lstsq(x, noise)[0]
    included = pm.Bernoulli("included", 0.5, shape=2)
    effects = pm.Normal("effects", 0, 100, shape=2)
    pm.Normal("responses", x @ (included * effects), 1, observed=y)
    subsets = list(itertools.product([0, 1], repeat=2))
    fits = [
        stats.multivariate_normal(cov=np.eye(rows) + 1e4 * (x * s) @ x.T).logpdf(y) for s in subsets
    ]
    means, spreads = np.zeros(4), np.full(4, 100.0)
    for k in (2, 3):
        own = x[:, : k - 1]
        covariance = np.linalg.inv(own.T @ own + np.eye(k - 1) / 1e4)
        means[k], spreads[k] = (covariance @ own.T @ y)[0], np.sqrt(covariance[0, 0])
    chosen = from_grid(rng, np.arange(4), np.array(fits))
    return {"effects": rng.normal(means[chosen], spreads[chosen])}


def with_modes(rng):
    pm.Normal("square", pm.Normal("root", 0.3, 3) ** 2, 0.5, observed=9.0)
    grid = np.linspace(-5, 5, 100_001)
    return {"root": from_grid(rng, grid, -((grid - 0.3) ** 2) / 18 - 2 * (grid**2 - 9) ** 2)}


def with_funnel(rng):
    pm.StudentT("heavy", nu=4, sigma=pt.exp(pm.Normal("log_scale", 0, 1.5)), shape=8)
    return {"log_scale": rng.normal(0, 1.5, EXACT)}


def with_walk(rng, steps=200):
    y = rng.normal(rng.normal(0, 0.1, steps).cumsum(), 1)
    first, scale = pm.Normal.dist(0, 2), pm.HalfNormal("step", 2)
    walk = pm.GaussianRandomWalk("walk", sigma=scale, init_dist=first, shape=steps)
    pm.Normal("series", walk, 1, observed=y)
    shared, grid = np.minimum.outer(*[np.arange(steps)] * 2), np.linspace(0.001, 0.5, 500)
    fits = [
        stats.multivariate_normal(cov=4 + s**2 * shared + np.eye(steps)).logpdf(y) for s in grid
    ]
    return {"step": from_grid(rng, grid, fits - grid**2 / 8) + rng.uniform(-5e-4, 5e-4, EXACT)}


@target
def indicators_and_a_funnel(rng):
    return with_indicators(rng) | with_funnel(rng)


@target
def indicators_modes_and_a_funnel(rng):
    return with_indicators(rng) | with_modes(rng) | with_funnel(rng)


@target
def indicators_modes_and_a_walk(rng):
    return with_indicators(rng) | with_modes(rng) | with_walk(rng)


@target
def indicators_modes_a_funnel_and_a_walk(rng):
    return with_indicators(rng) | with_modes(rng) | with_funnel(rng) | with_walk(rng)
