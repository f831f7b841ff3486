"""Models whose leave-one-out or leave-group-out scores are known exactly, or by quadrature."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, logsumexp

MODELS = {}
Z = np.linspace(-6, 6, 61)  # nodes for a standard normal effect
Z_MASS = stats.norm.logpdf(Z) - logsumexp(stats.norm.logpdf(Z))


def scored(define, name=None):
    """`define` makes a model, and returns its `folds` and a function for the exact score."""

    def build():
        with pm.Model() as model, warnings.catch_warnings(action="ignore"):
            return model, *define(np.random.default_rng(1))

    MODELS[name or define.__name__] = build
    return define


def grid(*axes):
    """For (prior, low, high, points) on each axis: the log prior, and columns of midpoints."""
    lines = [low + (high - low) * (np.arange(n) + 0.5) / n for _, low, high, n in axes]
    values = [x.ravel() for x in np.meshgrid(*lines)]
    prior = sum(axis[0].logpdf(x) for axis, x in zip(axes, values, strict=True))
    return prior, *(x[:, None] for x in values)


def total(prior, groups, term, local=0.0, whole_groups=False):
    """Each group has a latent variable, with the log masses `local` as (grid point, node).

    `term(i)` is the log likelihood of an observation on the same axes.
    """

    def marginal(rows):
        return logsumexp(np.zeros((len(prior), 1)) + local + sum(map(term, rows)), axis=1)

    members = [np.flatnonzero(groups == k) for k in np.unique(groups)]
    parts, found = np.array([marginal(rows) for rows in members]), 0.0
    for k, rows in enumerate(members):
        others = prior + parts[:k].sum(axis=0) + parts[k + 1 :].sum(axis=0)
        for i in rows:
            kept = [] if whole_groups else rows[rows != i]
            found += logsumexp(others + marginal([*kept, i])) - logsumexp(others + marginal(kept))
    return found


def loo(prior, count, term, local=0.0):
    return "loo", partial(total, prior, np.arange(count), term, local)


def coin(chance):
    return np.log(np.hstack([1 - chance, chance]))


def _regression(rng, rows):
    x = rng.normal(size=rows)
    y = x + rng.standard_t(4, rows)
    pm.Normal("y", pm.Normal("b", 0, 2) * x, pm.HalfNormal("s", 2), observed=y)
    prior, b, s = grid((stats.norm(0, 2), -5, 7, 250), (stats.halfnorm(0, 2), 0.3, 10, 250))
    return loo(prior, rows, lambda i: stats.norm.logpdf(y[i], b * x[i], s))


scored(partial(_regression, rows=15), "regression_15")
scored(partial(_regression, rows=400), "regression_400")


def _mixture(rng, rows, gap, share, is_labelled=True):
    y = rng.normal(gap * (rng.random(rows) < share))
    w, far = pm.Beta("w", 2, 2), pm.Normal("far", gap, 1)
    if is_labelled:
        pm.Normal("y", far * pm.Bernoulli("z", w, shape=rows), observed=y)
    else:
        pm.NormalMixture("y", [1 - w, w], [0, far], 1, observed=y)
    prior, w, far = grid((stats.beta(2, 2), 0, 1, 150), (stats.norm(gap), gap - 4, gap + 4, 100))
    return loo(prior, rows, lambda i: stats.norm.logpdf(y[i], far * [0, 1]), coin(w))


scored(partial(_mixture, rows=60, gap=8, share=0.5), "separate_labels")
scored(partial(_mixture, rows=200, gap=3, share=0.05), "rare_labels")
scored(partial(_mixture, rows=150, gap=3, share=0.3, is_labelled=False), "mixture_density")


def _occupancy(rng, sites, visits, tries, whole_groups=False):
    site = np.repeat(np.arange(sites), visits)
    y = rng.binomial(tries, 0.5 * (rng.random(sites) < 0.6)[site])
    z = pm.Bernoulli("z", pm.Beta("psi", 2, 2), shape=sites)
    pm.Binomial("y", tries, pm.Beta("p", 2, 2) * z[site], observed=y)
    prior, psi, p = grid(*[(stats.beta(2, 2), 0, 1, 80)] * 2)
    term = lambda i: stats.binom.logpmf(y[i], tries, p * [0, 1])  # noqa: E731
    folds = site if whole_groups else "loo"
    return folds, partial(total, prior, site, term, coin(psi), whole_groups)


scored(partial(_occupancy, sites=60, visits=1, tries=5), "occupancy_by_site")
scored(partial(_occupancy, sites=40, visits=4, tries=1), "occupancy_by_visit")
scored(partial(_occupancy, sites=6, visits=4, tries=1, whole_groups=True), "occupancy_new_site")


@scored
def repeated_counts(rng):
    site = np.repeat(np.arange(15), 3)
    y, sizes = rng.binomial(rng.poisson(5, 15)[site], 0.7), np.arange(40)
    size = pm.Poisson("size", pm.Gamma("rate", 5, 1), shape=15, initval=np.full(15, y.max()))
    pm.Binomial("y", size[site], 0.7, observed=y)
    prior, rate = grid((stats.gamma(5), 1, 12, 200))
    local = stats.poisson.logpmf(sizes, rate)
    return "loo", partial(total, prior, site, lambda i: stats.binom.logpmf(y[i], sizes, 0.7), local)


def _effects(rng, rows, errors):
    """One effect for each observation, as in a meta-analysis."""
    errors = rng.uniform(*errors, rows)
    y = rng.normal(0.5, np.hypot(1, errors))
    effect = pm.Normal("mu", 0, 2) + pm.HalfNormal("tau", 1) * pm.Normal("z", shape=rows)
    pm.Normal("y", effect, errors, observed=y)
    prior, mu, tau = grid((stats.norm(0, 2), -3, 4, 100), (stats.halfnorm(), 0, 4, 100))
    return loo(prior, rows, lambda i: stats.norm.logpdf(y[i], mu, np.hypot(tau, errors[i])))


scored(partial(_effects, rows=12, errors=(0.4, 1.5)), "meta_analysis")
scored(partial(_effects, rows=40, errors=(0.1, 0.2)), "sharp_effects")


@scored
def trial_arms(rng):
    patients = rng.integers(40, 200, (8, 2))
    risks = rng.normal(-1.5, 0.5, (8, 1)) + rng.normal(-0.3, 0.2, (8, 1)) * [0, 1]
    events = rng.binomial(patients, expit(risks))
    base = pm.Normal("base", -1.5, 1, shape=8)
    effect = pm.Normal("d", 0, 1) + 0.2 * pm.Normal("z", shape=8)
    pm.Binomial("y", patients, logit_p=pt.stack([base, base + effect], 1), observed=events)
    prior, d = grid((stats.norm(), -1.3, 0.7, 40))
    masses, bases, zs = grid((stats.norm(-1.5), -7, 4, 150), (stats.norm(), -6, 6, 30))

    def term(i):
        chance = expit(bases.T + i % 2 * (d + 0.2 * zs.T))
        return stats.binom.logpmf(events.flat[i], patients.flat[i], chance)

    return "loo", partial(total, prior, np.arange(16) // 2, term, masses - logsumexp(masses))


@scored
def overdispersed_counts(rng):
    y = rng.poisson(np.exp(rng.normal(1, 0.5, 150)))
    level = pm.Normal("level", pm.Normal("mu", 1, 1), pm.HalfNormal("tau", 1), shape=150)
    pm.Poisson("y", pt.exp(level), observed=y)
    prior, mu, tau = grid((stats.norm(1), 0.4, 1.6, 35), (stats.halfnorm(), 0, 1.2, 35))
    return loo(prior, 150, lambda i: stats.poisson.logpmf(y[i], np.exp(mu + tau * Z)), Z_MASS)


def _upper_limit(rng, rows):
    y = rng.uniform(0, 3, rows)
    pm.Uniform("y", 0, pm.Pareto("top", 1, 0.5, initval=4), observed=y)

    def evidence(seen):
        return -np.log(len(seen) + 1) - (len(seen) + 1) * np.log(seen.max())

    return "loo", lambda: sum(evidence(y) - evidence(np.delete(y, i)) for i in range(rows))


scored(partial(_upper_limit, rows=12), "upper_limit_12")
scored(partial(_upper_limit, rows=300), "upper_limit_300")


@scored
def unknown_trials(rng):
    y, sizes = np.r_[rng.binomial(10, 0.8, 119), 11], np.arange(1, 40)
    pm.Binomial("y", pm.Poisson("size", 10, initval=12), pm.Beta("p", 16, 4), observed=y)
    prior, p = grid((stats.beta(16, 4), 0, 1, 300))
    local = stats.poisson.logpmf(sizes, 10)
    terms = [stats.binom.logpmf(count, sizes, p).reshape(-1, 1) for count in y]
    return loo((prior[:, None] + local).ravel(), 120, terms.__getitem__)


@scored
def censored(rng):
    y = np.minimum(rng.normal(size=150), 0.8)
    law = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("s", 2))
    pm.Censored("y", law, None, 0.8, observed=y)
    prior, mu, s = grid((stats.norm(), -1, 1, 70), (stats.halfnorm(0, 2), 0.4, 2, 70))
    law = stats.norm(mu, s)
    return loo(prior, 150, lambda i: law.logpdf(y[i]) if y[i] < 0.8 else law.logsf(0.8))


def _table(rng, rows, columns, missing, whole_groups):
    """With an effect for each row."""
    y = rng.normal(0.7 * rng.normal(size=(rows, 1)), 1, (rows, columns))
    y.flat[rng.choice(y.size, missing, replace=False)] = np.nan
    effect = pm.Normal("mu") + pm.HalfNormal("tau", 0.7) * pm.Normal("z", shape=(rows, 1))
    pm.Normal("y", effect, 1, observed=y)
    prior, mu, tau = grid((stats.norm(), -3, 3, 50), (stats.halfnorm(0, 0.7), 0, 3, 40))
    row, seen = np.isfinite(y).nonzero()[0], y[np.isfinite(y)]
    term = lambda i: stats.norm.logpdf(seen[i], mu + tau * Z)  # noqa: E731
    folds = np.arange(rows) if whole_groups else "loo"
    return folds, partial(total, prior, row, term, Z_MASS, whole_groups)


scored(partial(_table, rows=12, columns=3, missing=5, whole_groups=False), "missing_cells")
scored(partial(_table, rows=8, columns=4, missing=0, whole_groups=True), "new_group")
scored(partial(_table, rows=8, columns=4, missing=4, whole_groups=True), "new_group_with_gaps")


@scored
def change_point(rng):
    times = np.arange(60)
    y = rng.normal(6.0 * (times >= 25))
    pm.Normal("y", pm.Normal("jump", 5, 2) * (times >= pm.DiscreteUniform("at", 0, 59)), observed=y)
    prior, jump = grid((stats.norm(5, 2), 4, 8, 80))
    term = lambda i: stats.norm.logpdf(y[i], jump * (i >= times)).reshape(-1, 1)  # noqa: E731
    return loo(np.repeat(prior, 60), 60, term)
