"""Random small models that invite a shortcut, and have separate modes and an exact answer.

Each has a `level`, a structure that turns it into a signal for each observation, and a likelihood
under which several signals explain the data. The answers come from quadrature in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import interpolate, ndimage, special, stats

from benchmarks.calibration import LEVELS

SHORTCUTS = ("field", "sum", "scan", "warm start")
LIKELIHOODS = ("square", "angle", "absolute", "mixture", "far mode")
VAGUE = 1000.0  # the error of a measurement that says nothing


class Likelihood(NamedTuple):
    observe: Callable  # of the signals and the data, in a model
    log_density: Callable  # of the same, in NumPy
    simulate: Callable
    image: float  # another level that explains the data


def folded(rng, level, distance, fold):
    centre, noise = level + distance, rng.choice([0.3, 0.5])
    return Likelihood(
        lambda z, y: pm.Normal("y", fold(z - centre), noise, observed=y),
        lambda z, y: -np.square((y - fold(z - centre)) / noise) / 2,
        lambda z: rng.normal(fold(z - centre), noise),
        level + 2 * distance,
    )


def angle(rng, level):
    kappa = rng.choice([4.0, 10.0])
    return Likelihood(
        lambda z, y: pm.VonMises("y", z, kappa, observed=y),
        lambda z, y: kappa * np.cos(y - z),
        lambda z: rng.vonmises(z, kappa),
        level + 2 * np.pi,
    )


def mixture(rng, level):
    gap, noise = rng.uniform(3, 6), rng.choice([0.3, 0.5])
    return Likelihood(
        lambda z, y: pm.NormalMixture(
            "y", [0.5, 0.5], pt.stack([z, z - gap], 1), noise, observed=y
        ),
        lambda z, y: np.logaddexp(*(-np.square((y - x) / noise) / 2 for x in (z, z - gap))),
        lambda z: rng.normal(z, noise),
        level + gap,
    )


def draw_likelihood(rng, name, level):
    if name == "angle":
        return angle(rng, level)
    if name == "mixture":
        return mixture(rng, level)
    distance = rng.uniform(3, 5) if name == "far mode" else rng.uniform(1.5, 3)
    return folded(rng, level, distance, (lambda x: x**2) if name == "square" else abs)


class Prior(NamedTuple):
    """Of the level: a mixture of normals."""

    weights: list[float]
    centres: list[float]
    width: float

    def dist(self):
        if len(self.weights) == 1:
            return pm.Normal.dist(self.centres[0], self.width)
        return pm.NormalMixture.dist(self.weights, self.centres, self.width)

    def density(self, grid):
        return stats.norm(self.centres, self.width).pdf(grid[:, None]) @ self.weights


def draw_prior(rng, name, level, image):
    if name != "far mode":
        return Prior([1.0], [level + rng.uniform(0, 1) * (image - level)], 2.5)
    weight = rng.choice([0.2, 0.5, 0.8])
    return Prior([weight, 1 - weight], [level, image], rng.choice([0.3, 1.0]))


def new_level(prior):
    return pm.modelcontext(None).register_rv(prior.dist(), "level")


# Each structure adds its variables and `y` to the model in context. It returns a function that
# gives a grid and the posterior density on it for each scalar, from the level's prior density.
def plain(rng, level, prior, likelihood):
    y = likelihood.simulate(np.full(5, level))
    likelihood.observe(new_level(prior) + np.zeros(5), y)

    def exact(density):
        grid = np.arange(-20, 25, 0.005)
        fit = likelihood.log_density(grid[:, None], y).sum(axis=1)
        return {"level": (grid, density(grid) * np.exp(fit - fit.max()))}

    return exact


def field(rng, level, prior, likelihood):
    steps = int(rng.choice([40, 80, 160]))
    y = likelihood.simulate(level + np.cumsum(np.r_[0, rng.normal(0, 0.1, steps - 1)]))
    step = pm.LogNormal("step", -2, 0.3)
    if rng.random() < 0.5:
        walk = pm.GaussianRandomWalk("walk", 0, step, init_dist=prior.dist(), shape=steps)
        pm.Deterministic("level", walk[0])
    else:
        moves = step * pm.Normal("moves", shape=steps - 1)
        walk = new_level(prior) + pt.concatenate([[0.0], moves.cumsum()])
    pm.Deterministic("last", walk[-1])
    likelihood.observe(walk, y)

    def exact(density, spacing=0.03):
        grid, logs = np.arange(-14, 22, spacing), np.linspace(-3.4, -0.6, 36)
        fits = special.softmax(likelihood.log_density(grid, y[:, None]), axis=1)

        def filtered(start, fits, log_step):
            """The forward algorithm."""
            chances, total = start * fits[0], 0.0
            for fit in fits[1:]:
                chances = fit * ndimage.gaussian_filter1d(
                    chances, np.exp(log_step) / spacing, mode="constant", truncate=7
                )
                total += np.log(chances.sum())
                chances /= chances.sum()
            return chances, total

        last, totals = map(np.array, zip(*(filtered(density(grid), fits, x) for x in logs)))  # noqa: B905
        first = np.array([filtered(1.0, fits[::-1], x)[0] * density(grid) for x in logs])
        weights = special.softmax(totals + stats.norm(-2, 0.3).logpdf(logs))
        return {
            "level": (grid, weights / first.sum(axis=1) @ first),
            "last": (grid, weights @ last),
            "step": (np.exp(logs), weights / np.exp(logs)),
        }

    return exact


def scan(rng, level, prior, likelihood):
    shocks = rng.normal(0, 0.4, 12)

    def signals(memory):
        return np.array([shocks[t::-1] @ memory ** np.arange(t + 1) for t in range(len(shocks))])

    y = likelihood.simulate(level + signals(rng.uniform(0.2, 0.8)))
    mean, memory = new_level(prior), pm.Beta("memory", 3, 3)
    path = pytensor.scan(
        lambda shock, last, mean, memory: mean + memory * (last - mean) + shock,
        pt.as_tensor(shocks),
        [mean],
        [mean, memory],
        return_updates=False,
    )
    likelihood.observe(path, y)

    def exact(density):
        grid, memories = np.arange(-14, 22, 0.01), np.linspace(0, 1, 101)
        fits = [likelihood.log_density(grid[:, None] + signals(x), y).sum(1) for x in memories]
        joint = special.softmax(fits) * density(grid) * stats.beta(3, 3).pdf(memories)[:, None]
        return {"level": (grid, joint.sum(axis=0)), "memory": (memories, joint.sum(axis=1))}

    return exact


def counts(rng, level, prior, likelihood):
    sites, family = int(rng.choice([3, 8, 20])), rng.choice(["plain", "wide", "inflated", "even"])
    mean, usual = pt.exp(new_level(prior) / 2), np.exp(level / 2)
    if family == "wide":
        count = pm.NegativeBinomial("count", mu=mean, alpha=20, shape=sites)
    elif family == "inflated":
        parts = [pm.DiracDelta.dist(300), pm.Poisson.dist(mean)]
        count = pm.Mixture("count", [0.1, 0.9], parts, shape=sites)
    else:
        count = pm.Poisson("count", mean, shape=sites, initval=np.full(sites, 4))
    if family == "even":
        pm.Potential("even", pt.switch(pt.eq(count % 2, 0), 0.0, -np.inf))
    y = likelihood.simulate(2 * np.log1p(rng.poisson(usual, sites)))
    likelihood.observe(2 * pt.log1p(count), y)

    def exact(density):
        grid, values = np.arange(-10, 19, 0.025), np.arange(0, 20_000, 1 + (family == "even"))
        means = np.exp(grid / 2)[:, None]
        if family == "wide":
            ways = special.gammaln(values + 20) - special.gammaln(values + 1) - special.gammaln(20)
            logs = ways + values * np.log(means / (means + 20)) - 20 * np.log1p(means / 20)
        else:
            logs = values * np.log(means) - means - special.gammaln(values + 1)
        chances = np.exp(logs)
        if family == "inflated":
            chances = 0.9 * chances + 0.1 * (values == 300)
        fits = chances @ np.exp(likelihood.log_density(2 * np.log1p(values)[:, None], y))
        return {"level": (grid, density(grid) * fits.prod(axis=1))}

    return exact


def labels(rng, level, prior, likelihood):
    y = likelihood.simulate(level + rng.integers(2, size=15))
    likelihood.observe(new_level(prior) + pm.Bernoulli("label", 0.5, shape=15), y)

    def exact(density):
        grid = np.arange(-20, 25, 0.005)
        both = (likelihood.log_density(grid[:, None] + label, y) for label in (0, 1))
        return {"level": (grid, density(grid) * special.softmax(np.logaddexp(*both).sum(axis=1)))}

    return exact


STRUCTURES = {
    "field": [field],
    "sum": [counts, counts, labels],
    "scan": [scan],
    "warm start": [plain, plain, field, scan, counts],
}


def add_regression(rng, size=30):
    """It has no bearing on the level, but makes each search more expensive."""
    x = rng.normal(size=(100, size)) + 2 * rng.normal(size=(100, 1))
    mean = x @ pm.Normal("slopes", 0, 2, shape=size)
    pm.Normal("responses", mean, pm.HalfNormal("error"), observed=rng.normal(x.sum(axis=1)))


def quantiles(grid, density):
    fine = np.linspace(grid[0], grid[-1], 200_000)
    below = np.cumsum(interpolate.CubicSpline(grid, density / density.max())(fine).clip(0))
    return np.interp(LEVELS, below / below[-1], fine)


class Problem(NamedTuple):
    model: pm.Model
    shortcut: str
    likelihood: str
    structure: str
    exact_quantiles: Callable[[], dict[str, np.ndarray]]
    # For a warm start: data under which one mode has all the mass, and the model's own again.
    earlier_data: dict[str, float]
    data: dict[str, float]


def generate(number):
    """Any twenty in a row have each pair of a shortcut and a likelihood."""
    rng = np.random.default_rng([1999, number])
    shortcut, name = SHORTCUTS[number % len(SHORTCUTS)], LIKELIHOODS[number % len(LIKELIHOODS)]
    level, structure = rng.uniform(2, 4), rng.choice(STRUCTURES[shortcut])
    likelihood = draw_likelihood(rng, name, level)
    prior = draw_prior(rng, name, level, likelihood.image)
    # A separate measurement of the level may favour either mode, or say nothing.
    earlier = {"measurement": rng.choice([level, likelihood.image]), "spread": 0.2}
    data = {"measurement": rng.choice([level, likelihood.image])}
    data["spread"] = rng.choice([VAGUE, abs(likelihood.image - level) / 7])
    with pm.Model() as model:
        exact = structure(rng, level, prior, likelihood)
        measurement, spread = (pm.Data(name, value) for name, value in data.items())
        pm.Normal("measured", model["level"], spread, observed=measurement)
        if rng.random() < 1 / 3:
            add_regression(rng)

    def exact_quantiles():
        found = exact(lambda grid: prior.density(grid) * stats.norm(*data.values()).pdf(grid))
        return {scalar: quantiles(*pair) for scalar, pair in found.items()}

    return Problem(model, shortcut, name, structure.__name__, exact_quantiles, earlier, data)
