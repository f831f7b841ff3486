"""Latent Gaussian models beside nutpie, on one core, compiling included.

    python -m benchmarks.latent POSTERIORDB [--seeds 10]

A name with a hyphen is a posteriordb posterior, on its data. The others simulate theirs.
"""

import argparse
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import capped, samplers
from benchmarks.posteriors import data

MODELS = {}


def defines(name):
    return lambda define: MODELS.setdefault(name, define)


def build(name, root):
    with pm.Model() as model:
        MODELS[name](data(name.split("-")[0], root) if "-" in name else np.random.default_rng(0))
    return model


@defines("gp_counts")
def _gp_counts(rng):
    x = np.sort(rng.uniform(0, 10, 100))
    kernel = pm.HalfNormal("amplitude", 2) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 2, 1))
    f = pm.gp.Latent(cov_func=kernel).prior("f", X=x[:, None])
    pm.Poisson(
        "y", pt.exp(pm.Normal("level", 0, 3) + f), observed=rng.poisson(np.exp(2.5 + np.sin(x)))
    )


@defines("hsgp_regression")
def _hsgp_regression(rng):
    x = np.linspace(0, 10, 500)
    kernel = pm.HalfNormal("amplitude", 2) ** 2 * pm.gp.cov.Matern52(
        1, pm.LogNormal("length", 0, 1)
    )
    f = pm.gp.HSGP(m=[80], c=1.5, cov_func=kernel).prior("f", X=x[:, None])
    y = np.sin(x) + 0.4 * np.sin(3.1 * x) + rng.normal(0, 0.15, 500)
    pm.Normal("y", pm.Normal("level") + f, pm.HalfNormal("noise"), observed=y)


@defines("stochastic_volatility")
def _stochastic_volatility(rng):
    returns = np.exp(np.cumsum(rng.normal(0, 0.08, 1500)) - 4) * rng.standard_t(9, 1500)
    first = pm.Normal.dist(0, 10)
    level = pm.GaussianRandomWalk(
        "level", sigma=pm.Exponential("step", 10), init_dist=first, shape=1500
    )
    pm.StudentT("y", nu=pm.Exponential("nu", 0.1), sigma=pt.exp(level), observed=returns)


@defines("smooth_trend_in_counts")
def _smooth_trend_in_counts(rng):
    t = np.arange(400)
    counts = rng.poisson(np.exp(3 + np.sin(t / 40) + 0.2 * (t % 7 == 0)))
    slope = pm.Normal("slope", 0, 0.1) + pt.cumsum(
        pm.HalfNormal("bend", 0.02) * pm.Normal("z", shape=400)
    )
    weekday = pm.ZeroSumNormal("weekday", 0.5, shape=7)
    pm.Poisson(
        "y", pt.exp(pm.Normal("start", 3, 2) + pt.cumsum(slope) + weekday[t % 7]), observed=counts
    )


@defines("crossed_effects")
def _crossed_effects(rng):
    rater = rng.choice(1000, 20_000, p=rng.dirichlet(np.full(1000, 0.5)))
    item = rng.choice(200, 20_000, p=rng.dirichlet(np.full(200, 0.5)))
    y = (
        3
        + rng.normal(0, 0.7, 1000)[rater]
        + rng.normal(0, 1, 200)[item]
        + rng.normal(0, 0.5, 20_000)
    )
    raters = pm.HalfNormal("rater_sd") * pm.Normal("rater", shape=1000)
    items = pm.HalfNormal("item_sd") * pm.Normal("item", shape=200)
    pm.Normal(
        "y",
        pm.Normal("mean", 0, 5) + raters[rater] + items[item],
        pm.HalfNormal("noise"),
        observed=y,
    )


@defines("uk_drivers-level_and_season")
def _level_and_season(d):
    size, scale = int(d["n"]), pm.HalfStudentT("scale", 4, 1, shape=3)
    level = pm.GaussianRandomWalk(
        "level", sigma=scale[0], init_dist=pm.Normal.dist(7, 2), shape=size
    )
    first = pm.Normal.dist(0, 1, shape=11)
    season = pm.AR("season", -np.ones(11), sigma=scale[1], init_dist=first, shape=size)
    effect = pm.Normal("effect", 0, 5, shape=2)
    pm.Normal(
        "y", level + season + effect[0] * d["x"] + effect[1] * d["w"], scale[2], observed=d["y"]
    )


@defines("traffic_accident_nyc-bym2")
def _bym2(d):
    size, share = int(d["N"]), pm.Beta("rho", 0.5, 0.5)
    spatial = pm.Flat("phi", shape=size)
    pm.Potential(
        "neighbours", -0.5 * pt.sum((spatial[d["node1"] - 1] - spatial[d["node2"] - 1]) ** 2)
    )
    pm.Potential("centred", pm.logp(pm.Normal.dist(0, 0.001 * size), spatial.sum()))
    mixed = (
        pt.sqrt(1 - share) * pm.Normal("theta", shape=size)
        + pt.sqrt(share / d["scaling_factor"]) * spatial
    )
    pm.Poisson(
        "y", d["E"] * pt.exp(pm.Normal("beta0") + pm.HalfNormal("sigma") * mixed), observed=d["y"]
    )


@defines("mcycle_splines-mean_and_scale")
def _splines(d):
    def spline(name, linear, basis):
        wiggles = pm.HalfStudentT(f"{name}_sd", 3, 36) * pm.Normal(
            f"{name}_z", shape=basis.shape[1]
        )
        return (
            pm.Normal(f"{name}_level", 0, 30)
            + pm.Normal(f"{name}_slope", 0, 100) * linear[:, 0]
            + basis @ wiggles
        )

    scale = pt.exp(spline("scale", d["Xs_sigma"], d["Zs_sigma_1_1"]))
    pm.Normal("y", spline("mean", d["Xs"], d["Zs_1_1"]), scale, observed=d["Y"])


def least_ess(idata, model):
    """Of bulk and tail, over the free variables."""
    names = [rv.name for rv in model.free_RVs]
    found = [az.ess(idata, var_names=names, method=method) for method in ("bulk", "tail")]
    return min(float(each[name].min()) for each in found for name in names)


def trial(label, root):
    name, sampler, seed = label.split()
    model, began = build(name, root), time.process_time()
    if sampler == "nutpie":
        idata, record = samplers.Nutpie(model)(int(seed), cores=1).idata, {"outcome": "ran"}
    else:
        idata, record = capped.attempt(model, int(seed))
    return record | {"seconds": time.process_time() - began, "ess": least_ess(idata, model)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="a posteriordb checkout")
    parser.add_argument("--seeds", type=int, default=10, help="ours; nutpie gets one")
    parser.add_argument("--only", nargs="+", default=list(MODELS))
    capped.add_options(parser, cap=600)
    options = parser.parse_args()
    runs = ["nutpie 1", *(f"ours {seed}" for seed in range(1, options.seeds + 1))]
    labels = [f"{name} {run}" for name in options.only for run in runs]
    records = iter(capped.run_all(lambda label: trial(label, options.root), labels, options))
    rows, waits, unfinished = [], [], 0
    for name in options.only:
        peer, *ours = (next(records) for _ in runs)
        middle = sorted(ours, key=lambda x: x.get("seconds", x["cpu"]))[len(ours) // 2]
        passed = sum(x["outcome"] == "passed" for x in ours)
        rows.append([name, f"{passed} of {len(ours)}", *map(capped.ess_and_wait, (middle, peer))])
        waits.append(middle.get("seconds", middle["cpu"]))
        unfinished += peer["outcome"] == "capped"
    print(samplers.table(["Model", "Passed", "Ours", "nutpie"], rows))
    print(
        f"\n**Our {len(rows)} fits took {min(waits):.0f} to {max(waits):.0f} CPU seconds with "
        f"compiling. nutpie had not finished {unfinished} of them after {options.cap}.**"
    )


if __name__ == "__main__":
    main()
