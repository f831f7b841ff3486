"""What warm starts and cross-validation cost.

python -m benchmarks.refits warm [--seeds 3] [--only NAME ...]
python -m benchmarks.refits folds POSTERIORDB
"""

import argparse
import time
from functools import partial

import numpy as np
import pymc as pm

from benchmarks import hierarchies, latent, posteriors
from benchmarks.samplers import silence, table
from pymc_circular import cross_validate, sample_circular
from pymc_circular.analysis.comparing.likelihood import Likelihood
from pymc_circular.pipeline.warming import read_warm_start

MODELS = hierarchies.MODELS | {
    name: partial(latent.build, name, None) for name in latent.MODELS if "-" not in name
}
ADDED = 0.05  # the share of the observations that the first fit lacks
FOLDS = 10


def pilot(model, seed, **options):
    result = sample_circular(
        1000, chains=1, model=model, random_seed=seed, cores=1, quiet=True, **options
    )
    return result, read_warm_start(result)


def warm_row(name, seeds):
    model, rows = MODELS[name](), []
    likelihood = Likelihood(model, model.observed_RVs[0])
    for seed in range(seeds):
        is_seen = np.random.default_rng(seed).random(likelihood.shape) > ADDED
        first, _ = pilot(likelihood.weighted(is_seen.astype(float)), seed)
        whole = likelihood.weighted(np.ones(likelihood.shape))
        cold, warm = (pilot(whole, seed + 100, warm_start=x)[1] for x in (None, first))
        rows.append([cold.tuning.evaluations, warm.tuning.evaluations])
        rows[-1] += [warm.tuning.is_warm, warm.is_sound]
    cold, warm, kept, met = np.sum(rows, axis=0)
    counts = f"{cold / seeds:,.0f}", f"{warm / seeds:,.0f}"
    return [name, *counts, f"{warm / cold:.2f}", f"{kept}/{seeds}", f"{met}/{seeds}"]


def radon(data):
    """With the rows as data, so that nutpie too can refit without compiling."""
    with pm.Model() as model:
        keep = pm.Data("keep", np.arange(len(data["log_radon"])))
        county, floor, y = (
            pm.math.constant(x)[keep]
            for x in (data["county_idx"] - 1, data["floor_measure"], data["log_radon"])
        )
        spread, sigma = pm.HalfNormal("sigma_alpha", 1), pm.HalfNormal("sigma_y", 1)
        alpha = pm.Normal("mu_alpha", 0, 10) + spread * pm.Normal("raw", shape=int(data["J"]))
        mean = alpha[county] + floor * pm.Normal("beta", 0, 10)
        pm.Potential("y", pm.logp(pm.Normal.dist(mean, sigma), y))
    return model


def seconds(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def folds_table(root):
    import nutpie

    name, options = "radon_mn-radon_variable_intercept_noncentered", {"cores": 1, "quiet": True}
    times = []
    for seed in range(4):  # the first loads the kernels
        with posteriors.build(name, root):
            fit, fitting = seconds(sample_circular, random_seed=seed, **options)
            times.append([fitting, seconds(cross_validate, fit, FOLDS, **options)[1]])
    fitting, folds = np.median(times[1:], axis=0)
    data = posteriors.data("radon_mn", root)
    compiled, compiling = seconds(nutpie.compile_pymc_model, radon(data))
    rows, refits = np.random.default_rng(0).permutation(len(data["log_radon"])), 0.0
    for test in np.array_split(rows, FOLDS):
        refit = compiled.with_data(keep=np.setdiff1d(rows, test))
        refits += seconds(nutpie.sample, refit, chains=4, cores=1, seed=1, progress_bar=False)[1]
    found = {
        "cross_validate": folds,
        "one fit, with compiling": fitting,
        "ten nutpie refits": refits,
        "the same, with compiling once": refits + compiling,
    }
    rows = [[key, f"{value:.2f}", f"{folds / value:.2f}"] for key, value in found.items()]
    return table(["", "CPU seconds", "Ten folds, over this"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["warm", "folds"])
    parser.add_argument("root", nargs="?", help="a clone of posteriordb")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=list(MODELS), choices=list(MODELS))
    options = parser.parse_args()
    silence()
    if options.what == "folds":
        print(folds_table(options.root))
        return
    print(table(["Model", "Cold", "Warm", "Ratio", "Tuning kept", "All starts met"], []))
    for name in options.only:
        print("| " + " | ".join(warm_row(name, options.seeds)) + " |", flush=True)


if __name__ == "__main__":
    main()
