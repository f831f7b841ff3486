"""Targets whose answers are known. Each defines a model and returns exact draws of some scalars."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

EXACT = 2_000_000
HARD, CONTROL, UNDISCOVERABLE = "hard", "control", "undiscoverable"
TARGETS = {}


def target(kind):
    def register(define):
        TARGETS[define.__name__.replace("_", " ")] = kind, define
        return define

    return register


def from_grid(rng, grid, log_density):
    weights = np.exp(log_density - log_density.max())
    return rng.choice(grid, EXACT, p=weights / weights.sum())


@target(HARD)
def unequal_modes(rng):
    """The modes are in the likelihood, so that prior draws do not give them away."""
    x = pm.Normal("x", 0, 10)
    pm.Normal("other", shape=2)
    pm.NormalMixture("y", w=[0.8, 0.2], mu=[x - 2, x + 8], sigma=1, observed=0.0)
    grid, normal = np.linspace(-20, 20, 40_001), stats.norm.pdf
    density = normal(grid, 0, 10) * (0.8 * normal(grid, 2) + 0.2 * normal(grid, -8))
    return {"x": from_grid(rng, grid, np.log(density))}


@target(HARD)
def mirror_modes(rng):
    pm.Normal("y", pm.Normal("x", 0, 3) ** 2, 0.5, observed=9.0)
    pm.Normal("other", shape=2)
    grid = np.linspace(-5, 5, 100_001)
    return {"x": from_grid(rng, grid, -(grid**2) / 18 - 2 * (grid**2 - 9) ** 2)}


def _funnel(rng, depth):
    pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, depth) / 2), shape=9)
    v = rng.normal(0, depth, EXACT)
    return {"v": v, "x": rng.normal(0, np.exp(v / 2))}


@target(HARD)
def funnel(rng):
    return _funnel(rng, 3.0)


@target(HARD)
def shallow_funnel(rng):
    """Mild enough that the usual checks often pass."""
    return _funnel(rng, 1.5)


@target(HARD)
def centred_eight_schools(rng):
    y, error = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", theta, error, observed=y)

    def given(tau):
        weights = 1 / (error**2 + tau[:, None] ** 2)
        precision = 1 / 25 + weights.sum(axis=1)
        mean = weights @ y / precision
        fit = np.log(weights).sum(axis=1) - weights @ y**2 + precision * mean**2
        return mean, precision, (fit - np.log(precision)) / 2

    grid = np.linspace(0.0005, 100, 100_000)
    tau = from_grid(rng, grid, given(grid)[2] - np.log1p(grid**2 / 25))
    mean, precision, _ = given(tau)
    return {"tau": tau, "mu": rng.normal(mean, precision**-0.5)}


@target(HARD)
def Cauchy_tails(rng):
    pm.Cauchy("x", 0, 1, shape=3)
    return {"x": rng.standard_cauchy(EXACT)}


@target(HARD)
def Student_tails(rng):
    pm.StudentT("x", nu=3, shape=10)
    return {"x": rng.standard_t(3, EXACT)}


@target(CONTROL)
def scaled_normal(rng):
    pm.Normal("x", 0, np.geomspace(0.1, 10, 30))
    return {"x": rng.normal(0, 0.1, EXACT)}


@target(CONTROL)
def correlated_normal(rng):
    pm.MvNormal("x", np.full(5, 3.0), cov=0.9 + 0.1 * np.eye(5))
    return {"x": rng.normal(3, 1, EXACT)}


@target(CONTROL)
def linear_regression(rng, rows=50, columns=4):
    design = rng.normal(1, 1, (rows, columns))
    y = rng.normal(design @ np.arange(columns), 2)
    beta, log_sigma = pm.Flat("beta", shape=columns), pm.Flat("log_sigma")
    pm.Normal("y", design @ beta, pt.exp(log_sigma), observed=y)
    fit, (squares,), *_ = np.linalg.lstsq(design, y)
    sigma = np.sqrt(squares / rng.chisquare(rows - columns, EXACT))
    error = np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    return {"beta": rng.normal(fit[0], sigma * error), "log_sigma": np.log(sigma)}


@target(CONTROL)
def rates_and_proportions(rng):
    pm.Poisson("counts", pm.Gamma("rate", 2, 1, shape=3), observed=[3, 8, 20])
    pm.Binomial("successes", 20, pm.Beta("p", 1, 1, shape=3), observed=[3, 10, 16])
    return {"rate": rng.gamma(5, 1 / 2, EXACT), "p": rng.beta(4, 18, EXACT)}


@target(CONTROL)
def centred_groups(rng, groups=85):
    """The density is highest in a neck, like that of the eight schools, but no mass is there."""
    error = 0.75 / np.sqrt(rng.geometric(0.1, groups))
    y = rng.normal(1.5, np.hypot(0.35, error))
    effects = pm.Normal("effects", pm.Flat("mean"), pm.HalfNormal("spread", 2), shape=groups)
    pm.Normal("y", effects, error, observed=y)
    grid = np.linspace(0.0005, 2, 20_000)
    weights = 1 / (error**2 + grid[:, None] ** 2)
    precision = weights.sum(axis=1)
    mean = weights @ y / precision
    fit = np.log(weights).sum(axis=1) - weights @ y**2 + precision * mean**2 - np.log(precision)
    at = from_grid(rng, np.arange(len(grid)), fit / 2 - grid**2 / 8)
    return {"spread": grid[at], "mean": rng.normal(mean[at], precision[at] ** -0.5)}


@target(UNDISCOVERABLE)
def hidden_narrow_mode(rng):
    """Half of the mass lies in a spike whose basin no start is likely to hit."""
    x = pm.Flat("x", shape=3)
    wide, spike = (pm.logp(pm.Normal.dist(*shape), x).sum() for shape in ((0, 1), (6, 0.001)))
    pm.Potential("modes", pt.logaddexp(wide, spike))
    hidden = rng.random(EXACT) < 0.5
    return {"x": np.where(hidden, rng.normal(6, 0.001, EXACT), rng.normal(size=EXACT))}
