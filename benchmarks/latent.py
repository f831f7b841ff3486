"""Latent Gaussian models beside nutpie and an earlier release, on one core, compiling included.

    python -m benchmarks.latent POSTERIORDB --logs FOLDER [--release CHECKOUT] [--seeds 10]

A name with a hyphen is a posteriordb posterior, on its data. The others simulate theirs.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import capped, samplers
from benchmarks.posteriors import data

MODELS = {}
ENOUGH_ESS, ENOUGH_SECONDS, PEER_CAP = 1000, 20, 600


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


def trial(label, root, sampler):
    name, seed = label.rsplit(" ", 1)
    model, began = build(name, root), time.process_time()
    if sampler == "nutpie":
        idata, record = samplers.Nutpie(model)(int(seed), cores=1).idata, {"outcome": "ran"}
    else:
        idata, record = capped.attempt(model, int(seed))
    return record | {"seconds": time.process_time() - began, "ess": least_ess(idata, model)}


def measure(options, sampler, seeds, cap):
    labels = [f"{name} {seed}" for seed in range(1, seeds + 1) for name in options.only]
    settings = argparse.Namespace(log=options.logs / f"{sampler}.jsonl", cap=cap, workers=1)
    return capped.run_all(lambda label: trial(label, options.root, sampler), labels, settings)


def measure_release(options):
    """This file again, with the release's package first on the path."""
    command = [sys.executable, "-P", __file__, options.root, "--logs", options.logs]
    command += ["--alone", "release", "--only", *options.only]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(options.release)}, check=True)
    return list(map(json.loads, (options.logs / "release.jsonl").read_text().splitlines()))


def rate(records, name):
    """Median ESS for each CPU second. A capped peer is credited with 4,000 at the cap."""
    own = [each for each in records if each["name"].rsplit(" ", 1)[0] == name]
    return np.median([x["ess"] / x["seconds"] if "ess" in x else 4000 / x["cpu"] for x in own])


def report(ours, peers, names):
    rows = []
    for name in names:
        own = [each for each in ours if each["name"].rsplit(" ", 1)[0] == name]
        good = sum(
            x["outcome"] == "passed" and x["ess"] >= ENOUGH_ESS and x["seconds"] <= ENOUGH_SECONDS
            for x in own
        )
        seconds = np.median([each.get("seconds", each["cpu"]) for each in own])
        rates = [f"{rate(records, name):.3g}" for records in (ours, *peers.values())]
        rows.append([f"`{name}`", f"{good} of {len(own)}", f"{seconds:.1f}", *rates])
    print(samplers.table(["Model", "Seeds on target", "CPU seconds", "ESS/s", *peers], rows))
    for peer, records in peers.items():
        ratios = np.array([rate(ours, name) / rate(records, name) for name in names])
        mean = np.exp(np.log(ratios).mean())
        print(f"Over {peer}: {mean:.3g} times (geometric mean), and at least {ratios.min():.3g}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="a posteriordb checkout")
    parser.add_argument("--logs", type=Path, required=True, help="trials in it are not rerun")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=list(MODELS))
    parser.add_argument("--alone", choices=["circular", "nutpie", "release"])
    options = parser.parse_args()
    options.logs.mkdir(exist_ok=True)
    if options.alone in ("nutpie", "release"):
        measure(options, options.alone, 1, PEER_CAP)
        return
    ours, peers = measure(options, "circular", options.seeds, 3 * ENOUGH_SECONDS), {}
    if not options.alone:
        peers["nutpie"] = measure(options, "nutpie", 1, PEER_CAP)
        peers |= {"release": measure_release(options)} if options.release else {}
    report(ours, peers, options.only)


if __name__ == "__main__":
    main()
