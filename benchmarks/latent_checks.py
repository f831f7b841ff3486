"""Latent fields: simulation-based calibration on counts, and how cost and memory grow.

python -m benchmarks.latent_checks calibration [--simulations 100]
python -m benchmarks.latent_checks growth
"""

import argparse
import resource
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from benchmarks import capped, samplers
from benchmarks.latent import least_ess

RANKED, SPACING, BINS = 15, 20, 8


def gp():
    kernel = pm.LogNormal("scale", 0, 0.3) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 6, 4))
    return 2.5 + pm.gp.Latent(cov_func=kernel).prior("f", X=np.linspace(0, 10, 50)[:, None])


def walk():
    steps = pm.Gamma("scale", 4, 80) * pm.Normal("z", shape=300)
    return pm.Deterministic("f", pm.Normal("first", 3, 0.5) + pt.cumsum(steps))


def ranks(label):
    """Of the values that made the data, among evenly spaced draws of one circle."""
    name, seed = label.split()
    define, rng = {"gp": gp, "walk": walk}[name], np.random.default_rng(int(seed))
    with pm.Model() as prior:
        rate = pt.exp(define())
    names = [name for name in ("scale", "length", "first", "f") if name in prior.named_vars]
    given = [rate, *(prior[name] for name in names)]
    rate, *truth = pm.draw(given, random_seed=rng, mode="FAST_COMPILE")
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(define()), observed=rng.poisson(rate))
    idata, record = capped.attempt(model, int(seed), chains=1, compute_convergence_checks=False)
    draws = idata["posterior"].isel(chain=0, draw=slice(0, RANKED * SPACING, SPACING))
    found = {}
    for name, true in zip(names, truth, strict=True):
        below = (draws[name].values < true).sum(axis=0)
        found |= {"f[0]": below[0], "f[-1]": below[-1]} if below.ndim else {name: below}
    return record | {"ranks": found, "has_field": "latent_field" in idata["sample_stats"].attrs}


def calibration(options):
    for name in ("gp", "walk"):
        records = capped.run_all(
            ranks, [f"{name} {k}" for k in range(options.simulations)], options
        )
        done = [each for each in records if "ranks" in each]
        print(
            f"\n{name}: {len(done)} of {len(records)} ended, "
            f"{sum(x['has_field'] for x in done)} with the field, and "
            f"{sum(x['outcome'] == 'passed' for x in done)} passed.\n"
        )
        rows = []
        for quantity in done[0]["ranks"]:
            counts = np.histogram([x["ranks"][quantity] for x in done], BINS, (0, RANKED + 1))[0]
            rows.append(
                [quantity, f"{stats.chisquare(counts).pvalue:.2g}", " ".join(map(str, counts))]
            )
        print(samplers.table(["Quantity", "p-value", f"Ranks in {BINS} bins"], rows))


def long_walk(size, rng):
    level = pm.GaussianRandomWalk(
        "level", sigma=pm.HalfNormal("step", 0.1), init_dist=pm.Normal.dist(0, 3), shape=size
    )
    truth = np.cumsum(rng.normal(0, 0.03, (size // 1000, 500)), axis=1)
    pm.Poisson(
        "y", pt.exp(level), observed=rng.poisson(np.exp(2 + np.c_[truth, truth[:, ::-1]].ravel()))
    )


def lattice(side, rng):
    field, x = pm.Flat("field", shape=(side, side)), np.linspace(0, side / 10, side)
    pm.Potential("smooth", -0.5 * sum(pt.sum(pt.diff(field, axis=k) ** 2) for k in (0, 1)))
    pm.Potential("centred", pm.logp(pm.Normal.dist(0, 0.001 * side**2), field.sum()))
    counts = rng.poisson(np.exp(2 + np.outer(np.sin(x), np.cos(x))))
    pm.Poisson(
        "y", pt.exp(pm.Normal("level", 0, 3) + pm.HalfNormal("scale") * field), observed=counts
    )


def cost(label):
    name, size = label.split()
    with pm.Model() as model:
        {"walk": long_walk, "lattice": lattice}[name](int(size), np.random.default_rng(0))
    began = time.process_time()
    idata, record = capped.attempt(model, 1)
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    some = {dim: slice(None, None, 50) for dim in idata["posterior"].dims if "_dim_" in dim}
    ess = least_ess(idata["posterior"].isel(some), model)
    return record | {"seconds": seconds, "peak": peak / 2**20, "ess": ess}


def growth(options):
    rows = [
        [
            x["name"],
            x["outcome"],
            *(f"{x.get(key, np.nan):.4g}" for key in ("seconds", "ess", "peak")),
        ]
        for x in capped.run_all(cost, ["walk 2000", "walk 20000", "lattice 100"], options)
    ]
    print(samplers.table(["Model", "Status", "CPU seconds", "Least ESS", "Peak GiB"], rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["calibration", "growth"])
    parser.add_argument("--simulations", type=int, default=100)
    capped.add_options(parser, cap=600)
    options = parser.parse_args()
    {"calibration": calibration, "growth": growth}[options.study](options)


if __name__ == "__main__":
    main()
