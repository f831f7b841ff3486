"""Posteriors that no metric fits, with exact draws from the prior or by quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from benchmarks.known_targets import EXACT, from_grid

TARGETS = {}


def target(define):
    TARGETS[define.__name__.replace("_", " ")] = define
    return define


def _half_normal(rng, scale):
    return np.abs(rng.normal(0, scale, EXACT))


def _scale_given_normal_data(rng, y, covariance, top=10):
    """`covariance(scale)` is that of the data, with all else integrated out."""
    grid = np.linspace(top / 8000, top, 4000)
    fits = [stats.multivariate_normal(cov=covariance(scale)).logpdf(y) for scale in grid]
    return from_grid(rng, grid, stats.halfnorm.logpdf(grid, scale=2) + fits)


@target
def nested_levels(rng):
    top = pm.Normal("top", pm.Normal("mean", 0, 2), pm.HalfNormal("between", 1), shape=5)
    pm.Normal("low", top[np.arange(30) % 5], pm.HalfNormal("within", 1))
    return {"between": _half_normal(rng, 1), "within": _half_normal(rng, 1)}


@target
def local_and_global_scales(rng):
    """A centred horseshoe, with one observation of each element."""
    y = np.r_[rng.normal(size=10), 4.0, -5.0]
    scale = pm.HalfCauchy("overall", 1) * pm.HalfCauchy("local", 1, shape=len(y))
    pm.Normal("y", pm.Normal("beta", 0, scale), 1, observed=y)
    logs, local = np.linspace(-9, 5, 3000), np.tan(np.linspace(0, np.pi / 2, 4001)[1::2])
    spreads = np.hypot(1, np.exp(logs)[:, None] * local)
    fit = sum(np.log(stats.norm.pdf(value, 0, spreads).mean(axis=1)) for value in y)
    return {"overall": np.exp(from_grid(rng, logs, fit - np.log(np.cosh(logs))))}


def grouped(rng, errors, centred=True, spread=0.5):
    y = rng.normal(1, np.hypot(spread, errors))
    mean, scale = pm.Normal("mean", 0, 5), pm.HalfNormal("scale", 2)
    if centred:
        effects = pm.Normal("effects", mean, scale, shape=len(y))
    else:
        effects = mean + scale * pm.Normal("z", shape=len(y))
    pm.Normal("y", effects, errors, observed=y)
    return {"scale": _scale_given_normal_data(rng, y, lambda s: 25 + np.diag(s**2 + errors**2))}


@target
def weak_data_centred(rng):
    return grouped(rng, np.full(20, 2.0))


@target
def weak_data_non_centred(rng):
    return grouped(rng, np.full(20, 2.0), centred=False)


@target
def strong_data_centred(rng):
    return grouped(rng, np.full(20, 0.02))


@target
def strong_data_non_centred(rng):
    return grouped(rng, np.full(20, 0.02), centred=False)


@target
def unbalanced_groups(rng):
    return grouped(rng, np.r_[0.01, 0.02, np.geomspace(1, 20, 28)])


@target
def precision_as_the_scale(rng):
    y, precision = rng.normal(size=12), pm.Gamma("precision", 0.5, 0.01)
    pm.Normal("y", pm.Normal("effects", 0, tau=precision, shape=12), 1, observed=y)
    logs = np.linspace(-6, 9, 20_000)
    fit = stats.norm.logpdf(y[:, None], 0, np.sqrt(1 + np.exp(-logs))).sum(axis=0)
    return {"precision": np.exp(from_grid(rng, logs, fit + logs / 2 - 0.01 * np.exp(logs)))}


@target
def variance_as_the_scale(rng):
    pm.Normal("x", pm.Normal("mean"), pt.sqrt(pm.Exponential("variance", 1)), shape=15)
    return {"variance": rng.exponential(1, EXACT)}


@target
def random_walk(rng, steps=50):
    y = rng.normal(rng.normal(0, 0.1, steps).cumsum(), 1)
    first, scale = pm.Normal.dist(0, 2), pm.HalfNormal("scale", 2)
    walk = pm.GaussianRandomWalk("walk", sigma=scale, init_dist=first, shape=steps)
    pm.Normal("y", walk, 1, observed=y)
    shared = np.minimum.outer(np.arange(steps), np.arange(steps))
    exact = _scale_given_normal_data(rng, y, lambda s: 4 + s**2 * shared + np.eye(steps), top=2)
    return {"scale": exact}


@target
def correlated_effects(rng):
    factor, _, spreads = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1))
    pm.MvNormal("effects", pm.Normal("mean", shape=2), chol=factor, shape=(15, 2))
    pm.Deterministic("second", spreads[1])
    return {"second": _half_normal(rng, 1), "factor": _half_normal(rng, 1)}


@target
def latent_process(rng, points=20):
    x = np.linspace(0, 10, points)
    kernel, y = pm.gp.cov.Matern32(1, 1.5)(x[:, None]).eval(), rng.normal(0.5 * np.sin(x), 1)
    f = pm.MvNormal("f", 0, chol=pm.HalfNormal("scale", 2) * np.linalg.cholesky(kernel))
    pm.Normal("y", f, 1, observed=y)
    return {"scale": _scale_given_normal_data(rng, y, lambda s: s**2 * kernel + np.eye(points))}


@target
def banana(rng):
    pm.Normal("y", pm.Normal("x", 0, 2) ** 2, 0.2)
    x = rng.normal(0, 2, EXACT)
    return {"x": x, "y": rng.normal(x**2, 0.2)}


@target
def product_ridge(rng):
    pm.Normal("c", pm.Normal("a", 1, 1) * pm.Normal("b", -1, 1), 0.1)
    a = rng.normal(1, 1, EXACT)
    return {"a": a, "c": rng.normal(a * rng.normal(-1, 1, EXACT), 0.1)}


@target
def heavy_tailed_effects(rng):
    pm.StudentT("x", nu=2, mu=pm.Normal("mean"), sigma=pm.HalfNormal("scale", 1), shape=20)
    return {"scale": _half_normal(rng, 1)}
