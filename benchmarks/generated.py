"""Random models whose parameters and data are drawn from the models themselves.

python -m benchmarks.generated --models 1000

The true value's rank among posterior draws is then uniform, which checks a sampler exactly with no
reference run (Talts et al., "Validating Bayesian inference algorithms with simulation-based
calibration", 2018). Whether a run passes depends on the data and not on the truth, so the ranks of
the runs that passed must be uniform too.
"""

import argparse
import itertools
import sys
from collections import Counter

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import stats

from benchmarks import capped, samplers

# Each takes a name, a location (if it has one), a scale and the usual keywords.
REALS = {
    "Normal": lambda n, m, s, **k: pm.Normal(n, m, s, **k),
    "Laplace": lambda n, m, s, **k: pm.Laplace(n, m, s, **k),
    "StudentT": lambda n, m, s, **k: pm.StudentT(n, nu=4, mu=m, sigma=s, **k),
    "Logistic": lambda n, m, s, **k: pm.Logistic(n, m, s, **k),
    "Gumbel": lambda n, m, s, **k: pm.Gumbel(n, m, s, **k),
    "Uniform": lambda n, m, s, **k: pm.Uniform(n, m - 2 * s, m + 2 * s, **k),
    "Cauchy": lambda n, m, s, **k: pm.Cauchy(n, m, s, **k),
}
POSITIVES = {
    "HalfNormal": lambda n, s, **k: pm.HalfNormal(n, s, **k),
    "Exponential": lambda n, s, **k: pm.Exponential(n, 1 / s, **k),
    "Gamma": lambda n, s, **k: pm.Gamma(n, 3, 3 / s, **k),
    "vague Gamma": lambda n, s, **k: pm.Gamma(n, 0.3, 0.3 / s, **k),
    "LogNormal": lambda n, s, **k: pm.LogNormal(n, pt.log(s), 0.7, **k),
    "InverseGamma": lambda n, s, **k: pm.InverseGamma(n, 3, 2 * s, **k),
    "HalfCauchy": lambda n, s, **k: pm.HalfCauchy(n, s, **k),
    "untransformed": lambda n, s, **k: pm.HalfNormal(n, s, default_transform=None, **k),
}
LINKS = {"logit": pm.math.invlogit, "probit": pm.math.invprobit}


class Builder:
    """Adds random parts to the model in context. Every effect is in units of `unit`."""

    def __init__(self, rng):
        self.rng, self.parts, self.rows = rng, [], int(rng.choice([3, 12, 40]))
        self.numbers = itertools.count()

    def pick(self, options):
        name = list(options)[self.rng.integers(len(options))]
        self.parts.append(name)
        return options[name]

    def name(self):
        return f"v{next(self.numbers)}"

    def unit(self):
        return 10.0 ** self.rng.uniform(-6, 6) if self.rng.random() < 0.6 else 1.0

    def real(self, scale, location=0.0, **keywords):
        return self.pick(REALS)(self.name(), location, scale, **keywords)

    def positive(self, scale):
        return self.pick(POSITIVES)(self.name(), scale)

    def groups(self, count):
        return self.rng.integers(count, size=self.rows)

    def intercept(self, unit):
        return self.real(unit)

    def slopes(self, unit):
        scale, count = self.unit(), int(self.rng.integers(1, 4))
        columns = scale * self.rng.normal(self.rng.choice([0, 2]), 1, (self.rows, count))
        return columns @ self.real(unit / scale / count, shape=count)

    def centred(self, unit):
        return pm.Normal(self.name(), 0, self.positive(unit), shape=4)[self.groups(4)]

    def non_centred(self, unit):
        return self.positive(unit) * pm.Normal(self.name(), shape=(2, 2)).ravel()[self.groups(4)]

    def zero_sum(self, unit):
        return pm.ZeroSumNormal(self.name(), unit, shape=3)[self.groups(3)]

    def simplex(self, unit):
        weights = pm.Dirichlet(self.name(), np.full(3, self.rng.choice([0.7, 3.0])))
        return unit * self.rng.normal(size=(self.rows, 3)) @ weights

    def proportion(self, unit):
        return unit * pm.Beta(self.name(), *self.rng.choice([0.5, 1.0, 4.0], 2))

    def angle(self, unit):
        angle = pm.VonMises(self.name(), self.rng.uniform(-3, 3), self.rng.choice([0.5, 8.0]))
        return unit * pt.cos(angle + self.rng.uniform(0, 6, self.rows))

    def indicator(self, unit):
        return pm.Bernoulli(self.name(), 0.4) * unit * self.rng.normal(0, 0.5, self.rows)

    def label(self, unit):
        table = pt.as_tensor(unit * self.rng.normal(size=(3, self.rows)) / 2)
        return table[pm.Categorical(self.name(), [0.2, 0.3, 0.5])]

    def count(self, unit):
        mean = self.rng.choice([2.0, 300.0])
        return unit * (pm.Poisson(self.name(), mean) - mean) / np.sqrt(mean)

    def change_point(self, unit):
        return unit * (pm.DiscreteUniform(self.name(), 0, self.rows) > np.arange(self.rows))

    def predictor(self, unit):
        kinds = [self.intercept, self.slopes] * 2 + [self.centred, self.non_centred, self.zero_sum]
        kinds += [self.simplex, self.proportion, self.angle, self.indicator, self.label]
        kinds += [self.count, self.change_point]
        chosen = [kinds[i] for i in self.rng.integers(len(kinds), size=self.rng.integers(1, 3))]
        self.parts += [kind.__name__ for kind in chosen]
        return pt.add(0.0, *(kind(unit) for kind in chosen))

    def measurements(self):
        unit = self.unit()
        noise = unit * self.rng.choice([0.2, 1.0, 3.0])
        mean = self.predictor(unit) + unit * self.rng.choice([0, 100])
        scale = self.positive(noise) if self.rng.random() < 0.6 else noise
        self.pick(REALS)("y", mean, scale, shape=self.rows)

    def binary(self):
        chance = self.pick(LINKS)(self.predictor(self.rng.choice([1.0, 4.0])))
        pm.Binomial("y", int(self.rng.choice([1, 20])), chance, shape=self.rows)

    def counts(self):
        mean = self.positive(self.rng.choice([0.1, 30.0])) * pt.exp(self.predictor(0.5))
        pm.Poisson("y", mean, shape=self.rows)

    def durations(self):
        scale = self.unit() * pt.exp(self.predictor(0.5))
        pm.Weibull("y", self.rng.choice([0.7, 3.0]), scale, shape=self.rows)

    def likelihood(self):
        kinds = [self.measurements] * 3 + [self.binary, self.counts, self.durations]
        kind = kinds[self.rng.integers(len(kinds))]
        self.parts.append(kind.__name__)
        kind()


def generate(number):
    """A model with data, the values that gave the data, and the names of its parts."""
    rng = np.random.default_rng([2002, number])
    while True:
        with pm.Model() as model:
            (builder := Builder(rng)).likelihood()
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
            try:
                values = pm.draw(model.free_RVs, random_seed=rng)
            except ValueError:  # a heavy tail overflowed
                continue
        truth = {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}
        # Whether a model is kept may depend on its data, but never on the truth.
        if np.isfinite(data := truth.pop("y")).all() and np.abs(data).max() < 1e15:
            return pm.observe(model, {"y": data}), truth, builder.parts


def trial(number):
    """With each element's rank, one of them at random, and how many lay beyond all draws."""
    model, truth, parts = generate(number)
    idata, record = capped.attempt(model, number)
    record["parts"] = parts
    if idata is None:
        return record
    rng, ranks = np.random.default_rng(number), []
    for name, value in truth.items():
        draws = idata["posterior"][name].values.reshape(-1, np.size(value))
        ties = rng.random(np.size(value)) * np.mean(draws == np.ravel(value), axis=0)
        ranks += (np.mean(draws < np.ravel(value), axis=0) + ties).tolist()
    beyond = sum(rank in (0.0, 1.0) for rank in ranks)
    return record | {"rank": rng.choice(ranks), "ranks": ranks, "beyond": beyond}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    capped.add_options(parser, cap=30)
    options = parser.parse_args()
    records = capped.run_all(trial, range(options.first, options.first + options.models), options)
    outcomes = Counter(record["outcome"] for record in records)
    passed = [record for record in records if record["outcome"] == "passed"]
    ranks = np.concatenate([record["ranks"] for record in passed])
    uniform = stats.kstest([record["rank"] for record in passed], "uniform").pvalue
    outside = np.mean(np.minimum(ranks, 1 - ranks) < 0.025)
    print(samplers.table(["Outcome", "Models"], outcomes.most_common()))
    print(
        f"\nAmong those that passed, a test that one rank from each is uniform gave p = "
        f"{uniform:.2g}, and {outside:.1%} of {len(ranks)} true values lay outside the central 95%."
    )
    for record in records:
        if record["outcome"] == "crashed" or record.get("beyond"):
            print(record["name"], record["message"] or "lay beyond all draws", file=sys.stderr)


if __name__ == "__main__":
    main()
