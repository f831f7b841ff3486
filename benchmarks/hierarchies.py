"""Hierarchical models, large and small, and a latent Gaussian process, on simulated data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

MODELS = {}


def simulated(define):
    def build():
        with pm.Model() as model:
            define(np.random.default_rng(1))
        return model

    MODELS[define.__name__] = build
    return define


@simulated
def varying_slopes(rng, groups=300, rows=3000):
    """A non-centred intercept and slope for each group."""
    group, x = rng.integers(groups, size=rows), rng.normal(size=rows)
    a, b = rng.normal(1, 0.8, groups), rng.normal(-0.5, 0.4, groups)
    y = rng.normal(a[group] + b[group] * x, 1)
    mean, spread = pm.Normal("mean", 0, 5, shape=2), pm.HalfNormal("spread", 1, shape=2)
    z = pm.Normal("z", shape=(2, groups))
    intercept, slope = (mean[i] + spread[i] * z[i] for i in range(2))
    pm.Normal("y", intercept[group] + slope[group] * x, pm.HalfNormal("sigma", 2), observed=y)


@simulated
def crossed_logistic(rng, people=900, items=100, rows=10_000):
    """Binary answers with crossed, non-centred effects of person and item."""
    person, item = rng.integers(people, size=rows), rng.integers(items, size=rows)
    odds = 0.3 + rng.normal(0, 1, people)[person] + rng.normal(0, 0.7, items)[item]
    by_person = pm.HalfNormal("person_spread", 2) * pm.Normal("person", shape=people)
    by_item = pm.HalfNormal("item_spread", 2) * pm.Normal("item", shape=items)
    logit = pm.Normal("intercept", 0, 2) + by_person[person] + by_item[item]
    pm.Bernoulli("y", logit_p=logit, observed=rng.random(rows) < expit(odds))


@simulated
def centred_counts(rng, groups=2000):
    """Counts with a centred log rate for each group."""
    exposure, x = rng.uniform(2, 20, groups), rng.normal(size=groups)
    y = rng.poisson(exposure * np.exp(rng.normal(0.5 + 0.3 * x, 0.6)))
    mean = pm.Normal("intercept", 0, 2) + pm.Normal("slope", 0, 1) * x
    log_rate = pm.Normal("log_rate", mean, pm.HalfNormal("spread", 1))
    pm.Poisson("y", exposure * pt.exp(log_rate), observed=y)


@simulated
def latent_gp(rng, points=30):
    """Counts whose log rate is a non-centred Gaussian process."""
    x = np.linspace(0, 10, points)
    y = rng.poisson(np.exp(1 + np.sin(x)))
    length, amplitude = pm.Gamma("length", 8, 5), pm.HalfNormal("amplitude", 2)
    process = pm.gp.Latent(cov_func=amplitude**2 * pm.gp.cov.ExpQuad(1, length))
    log_rate = pm.Normal("mean", 0, 2) + process.prior("f", X=x[:, None])
    pm.Poisson("y", pt.exp(log_rate), observed=y)


@simulated
def centred_intercepts(rng, groups=85, rows=900):
    """Groups of very unequal size. The density has a neck, which holds almost no mass."""
    group, x = rng.choice(groups, rows, p=rng.dirichlet(np.ones(groups))), rng.random(rows) < 0.2
    y = rng.normal(rng.normal(1.5, 0.35, groups)[group] - 0.7 * x, 0.75)
    intercept = pm.Normal("a", pm.Normal("mean", 0, 5), pm.HalfNormal("spread", 1), shape=groups)
    line = intercept[group] + pm.Normal("slope", 0, 5) * x
    pm.Normal("y", line, pm.HalfNormal("sigma", 2), observed=y)


@simulated
def small_binomial(rng, plates=21):
    """A non-centred effect for each of a few counts, so that a gradient costs next to nothing."""
    trials, x = rng.integers(5, 80, plates), rng.integers(2, size=(plates, 3))
    y = rng.binomial(trials, expit(x @ [0.1, 1.3, -0.8] + rng.normal(-0.5, 0.3, plates)))
    plate = pm.HalfNormal("spread", 1) * pm.Normal("plate", shape=plates)
    logit = pm.Normal("intercept", 0, 5) + x @ pm.Normal("beta", 0, 5, shape=3) + plate
    pm.Binomial("y", trials, logit_p=logit, observed=y)


@simulated
def horseshoe(rng, rows=100, columns=20):
    """A sparse regression with a non-centred, regularised horseshoe prior."""
    design = rng.normal(size=(rows, columns))
    y = rng.normal(design[:, :3] @ [2, -1, 0.5], 1)
    scale = pm.HalfStudentT("overall", 2, 0.05) * pm.HalfStudentT("local", 5, shape=columns)
    beta = pm.Normal("z", shape=columns) * scale / pt.sqrt(1 + scale**2 / 4)
    pm.Normal("y", design @ beta, pm.HalfNormal("sigma", 2), observed=y)
