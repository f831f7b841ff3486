"""Simulation-based calibration of `sample_circular`, for draw 0 and for the whole circle.

Parameters are drawn from the prior and data from the model. If the sampler's draws follow the
posterior, the rank of the true value among them is uniform (Talts et al., "Validating Bayesian
inference algorithms with simulation-based calibration", 2018).
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pymc as pm
from scipy import stats

from benchmarks.samplers import table
from pymc_circular import sample_circular
from pymc_circular.results.stored import read_record

RANKED, SPACING, BINS = 15, 20, 8  # RANKED + 1 possible ranks share the bins equally
KINDS = ("Draw 0", "Whole circle", "Control: the start")


class Hierarchical:
    """Eight groups of three, with unknown spread between and within them."""

    name, scalars = "hierarchical", ("mu", "tau", "sigma")

    @staticmethod
    def prior(rng):
        spreads = {"tau": abs(rng.normal()), "sigma": rng.lognormal(0, 0.5)}
        return {"mu": rng.normal(0, 2), "z": rng.normal(size=8), **spreads}

    @staticmethod
    def moments(v):
        return (v["mu"] + v["tau"] * v["z"])[np.arange(24) // 3], v["sigma"]

    @staticmethod
    def variables():
        spreads = {"tau": pm.HalfNormal("tau"), "sigma": pm.LogNormal("sigma", 0, 0.5)}
        return {"mu": pm.Normal("mu", 0, 2), "z": pm.Normal("z", shape=8), **spreads}


class Centred:
    """The same in the centred form, for which the pilot fits a map."""

    name, scalars = "centred", Hierarchical.scalars

    @staticmethod
    def prior(rng):
        v = Hierarchical.prior(rng)
        return {name: v[name] for name in Centred.scalars} | {"theta": v["mu"] + v["tau"] * v["z"]}

    @staticmethod
    def moments(v):
        return v["theta"][np.arange(24) // 3], v["sigma"]

    @staticmethod
    def variables():
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau")
        return {
            "theta": pm.Normal("theta", mu, tau, shape=8),
            "sigma": pm.LogNormal("sigma", 0, 0.5),
        }


class ChangePoint:
    """A level that changes at an unknown one of 24 times."""

    name, scalars = "change point", ("change", "before", "after")

    @staticmethod
    def prior(rng):
        return {"change": rng.integers(1, 24), "before": rng.normal(), "after": rng.normal()}

    @staticmethod
    def moments(v):
        return v["before"] + (v["after"] - v["before"]) * (v["change"] <= np.arange(24)), 1.0

    @staticmethod
    def variables():
        levels = {name: pm.Normal(name) for name in ("before", "after")}
        return {"change": pm.DiscreteUniform("change", 1, 23), **levels}


def simulate(family, rng):
    """Whether the run passed, and the truth's rank by quantity and kind of draw."""
    truth = family.prior(rng)
    y = rng.normal(*family.moments(truth))
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        pm.Normal("y", *family.moments(family.variables()), observed=y)
        quiet = {"quiet": True, "compute_convergence_checks": False}
        result = sample_circular(RANKED * SPACING, chains=RANKED, cores=1, random_seed=rng, **quiet)
    found, draws = read_record(result), {k: result["posterior"][k].values for k in truth}

    def quantities(point):
        # The likelihood catches a sampler that ignores the data, which the parameters would not.
        fit = stats.norm.logpdf(y, *family.moments(point)).sum()
        return {name: point[name] for name in family.scalars} | {"log likelihood": fit}

    def at(chain, draw):
        return {name: values[chain, draw] for name, values in draws.items()}

    def start_of(chain):
        first = found["approach"].values[chain, 0, 0]
        return {k: first[found["traced_variable"].values == k].squeeze() for k in truth}

    steps = range(RANKED)
    samples = [at(i, 0) for i in steps], [at(0, i * SPACING) for i in steps], map(start_of, steps)
    ranks = {}
    for kind, points in zip(KINDS, samples, strict=True):
        values = [quantities(point) for point in points]
        for name, true in quantities(truth).items():
            others = np.array([value[name] for value in values])
            ranks[name, kind] = (others < true).sum() + rng.integers((others == true).sum() + 1)
    return bool(found["wrapped"].all() and not found["coalescence_censored"].any()), ranks


def report(family, simulations, seed):
    failures, ranks = 0, defaultdict(list)
    for simulation in range(simulations):
        passed, found = simulate(family, np.random.default_rng([seed, simulation]))
        failures += not passed  # and its ranks stay in: dropping them would select among runs
        for key, rank in found.items():
            ranks[key].append(rank)
    for name in dict.fromkeys(name for name, _ in ranks):
        counts = [np.histogram(ranks[name, k], BINS, (0, RANKED + 1))[0] for k in KINDS]
        yield [family.name, failures, name, *(f"{stats.chisquare(c).pvalue:.2g}" for c in counts)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="models whose name begins with this")
    options = parser.parse_args()
    families = [x for x in (Hierarchical, Centred, ChangePoint) if x.name.startswith(options.only)]
    rows = [row for x in families for row in report(x, options.simulations, options.seed)]
    print(table(["Model", "Failed runs", "Quantity", *KINDS], rows))


if __name__ == "__main__":
    main()
