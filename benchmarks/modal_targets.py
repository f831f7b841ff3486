"""Posteriors with separate modes of known weight.

Each defines a model in which `mode` holds indicators of some modes, and returns their exact means.
"""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from benchmarks import known_targets

TARGETS = {}


def target(define):
    TARGETS[define.__name__.replace("_", " ")] = define
    return define


def _mark(*conditions):
    pm.Deterministic("mode", pt.stack(conditions).astype("float64"))


def _from_calibration(define, rng, cut):
    draws = define(rng)["x"]
    _mark(pm.modelcontext(None)["x"] < cut)
    return [np.mean(draws < cut)]


@target
def unequal_modes(rng):
    return _from_calibration(known_targets.unequal_modes, rng, -3)


@target
def mirror_modes(rng):
    return _from_calibration(known_targets.mirror_modes, rng, 0)


@target
def three_widths(rng):
    x = pm.NormalMixture("x", w=[0.1, 0.6, 0.3], mu=[-6, 0, 12], sigma=[0.05, 0.4, 1])
    _mark(x < -4, x > 4)
    return [0.1, 0.3]


@target
def thirty_dimensions(rng, size=30):
    """Each mode has a dense covariance of its own."""
    x, terms = pm.Normal("x", 0, 10, shape=size), []
    for weight, centre, width in ((0.75, -3, 0.3), (0.25, 4, 0.15)):
        root = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.2, 2, size) * width
        z = np.linalg.inv(root) @ (x - centre)
        terms.append(np.log(weight) - np.linalg.slogdet(root)[1] - z @ z / 2)
    pm.Potential("modes", pt.logaddexp(*terms) + (x @ x) / 200)
    _mark(x.mean() > 0)
    return [0.25]


@target
def nine_modes(rng):
    weights = [0.2, 0.3, 0.5]
    x = pm.NormalMixture("x", w=weights, mu=[-5, 0, 6], sigma=[0.3, 0.2, 0.4], shape=2)
    _mark((x < -2.5).all(), (x > 3).all(), (x[0] < -2.5) & (x[1] > 3))
    return [0.04, 0.25, 0.1]


@target
def unequal_mirror_images(rng):
    """A product of twenty-one elements, where a prior off zero favours one sign."""
    a, b = pm.Normal("a", 0.25, 1), pm.Normal("b", 0, 1, shape=20)
    y = rng.normal(2 * rng.normal(size=20), 0.3)
    pm.Normal("y", a * b, 0.3, observed=y)
    _mark(a < 0)
    grid = np.linspace(-8, 8, 16_000)
    fit = stats.norm.logpdf(y[:, None], 0, np.hypot(grid, 0.3)).sum(axis=0)
    return [special.softmax(fit - (grid - 0.25) ** 2 / 2)[grid < 0].sum()]


@target
def regimes(rng):
    chances, centres = np.array([0.5, 0.2, 0.3]), np.array([[-9.0, 4, 0], [0, 0, 0], [30, -20, 5]])
    regime = pm.Categorical("regime", chances)
    pm.Normal("x", pt.constant(centres)[regime], pt.constant([0.1, 1.0, 2.0])[regime])
    _mark(pt.eq(regime, 0), pt.eq(regime, 1))
    return chances[:2]


def _selection(rng, effects, slab, correlation=0.0, rows=100):
    size = len(effects)
    design = rng.multivariate_normal(
        np.zeros(size), correlation + (1 - correlation) * np.eye(size), rows
    )
    noise = rng.normal(size=rows)
    y = design @ effects + noise - design @ np.linalg.lstsq(design, noise)[0]
    included = pm.Bernoulli("included", 0.5, shape=size)
    pm.Normal("y", design @ (included * pm.Normal("effect", 0, slab, shape=size)), 1, observed=y)
    _mark(*(included[i] for i in range(4)))
    subsets = np.array(list(itertools.product([0, 1], repeat=size)))
    fits = [
        stats.multivariate_normal(
            cov=np.eye(rows) + slab**2 * (design * s) @ design.T, allow_singular=False
        ).logpdf(y)
        for s in subsets
    ]
    return (special.softmax(fits) @ subsets)[:4]


@target
def inclusion_indicators(rng):
    return _selection(rng, np.array([0.38, 0.36, -0.4, 0.37, 1, 0, 0, 0]), 100, correlation=0.2)


@target
def point_null(rng):
    y = rng.normal(size=100)
    y += 0.43 - y.mean()
    included = pm.Bernoulli("included", 0.5)
    pm.Normal("y", included * pm.Normal("effect", 0, 1000), 1, observed=y)
    _mark(included)
    without, within = stats.norm.pdf(0.43, 0, np.sqrt([0.01, 0.01 + 1000**2]))
    return [within / (without + within)]


def mixture_data(rng, count, rows=300):
    return rng.normal(4.0 * rng.integers(count, size=rows) - 2 * (count - 1), 0.7)


def mixture(y, count, ordered=False):
    order = {
        "transform": pm.distributions.transforms.ordered,
        "initval": np.linspace(y.min(), y.max(), count),
    }
    mu = pm.Normal("mu", 0, 10, shape=count, **(order if ordered else {}))
    sigma, w = pm.HalfNormal("sigma", 2, shape=count), pm.Dirichlet("w", np.ones(count))
    pm.NormalMixture("y", w=w, mu=mu, sigma=sigma, observed=y)
    return mu


@target
def five_components(rng):
    mu = mixture(mixture_data(rng, 5), 5)
    _mark(mu[0] < mu[1], pt.eq(mu.argmax(), 4), (mu[2] < mu[3]) & (mu[3] < mu[4]))
    return [1 / 2, 1 / 5, 1 / 6]


@target
def explicit_labels(rng):
    y = mixture_data(rng, 3, rows=90)
    mu = pm.Normal("mu", 0, 10, shape=3)
    label = pm.Categorical("label", pm.Dirichlet("w", np.ones(3)), shape=len(y))
    pm.Normal("y", mu[label], pm.HalfNormal("sigma", 1), observed=y)
    _mark(mu[0] < mu[1], pt.eq(label[0], 2))
    return [1 / 2, 1 / 3]


@target
def signs_of_factors(rng, rows=40):
    loadings, marks = np.array([1.5, -1, 0.8, 0.05]), []
    for name in "ab":
        y = rng.normal(rng.normal(size=(rows, 1)) * loadings, 0.5)
        own = pm.Normal(f"loadings_{name}", 0, 2, shape=4)
        pm.Normal(f"y_{name}", pm.Normal(f"scores_{name}", shape=(rows, 1)) * own, 0.5, observed=y)
        marks.append(own[0] > 0)
    _mark(marks[0], marks[0] & marks[1])
    return [1 / 2, 1 / 4]


@target
def funnel_beside_banana(rng):
    x = pm.Normal("x", 0, 10, shape=5)

    def normal(value, mean, scale):
        return pm.logp(pm.Normal.dist(mean, scale), value).sum()

    funnel = normal(x[0], -10, 1) + normal(x[1:], 0, pt.exp(x[0] + 10))
    banana = normal(x[0], 10, 1) + normal(x[1:], (x[0] - 10) ** 2, 0.2)
    pm.Potential(
        "modes", pt.switch(x[0] < 0, np.log(0.7) + funnel, np.log(0.3) + banana) + x @ x / 200
    )
    _mark(x[0] > 0)
    return [0.3]
