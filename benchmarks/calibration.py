"""How often a run is wrong and not flagged, or right and flagged, beside NUTS.

python -m benchmarks.calibration
"""

import argparse
import functools
from collections import Counter, defaultdict

import arviz as az
import numpy as np
import pymc as pm

from benchmarks import capped, posteriors, samplers
from benchmarks.known_targets import HARD, TARGETS
from pymc_circular import coalescence_summary

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
WRONG = 4.0  # standard errors
COLUMNS = ("wrong, unflagged", "wrong, flagged", "right, flagged", "right, unflagged")


def worst_error(idata, quantiles):
    """Of the share of draws below each true quantile, in the run's own standard errors."""
    worst = 0.0
    for name, cuts in quantiles.items():
        draws = idata["posterior"][name].values
        first = draws.reshape(*draws.shape[:2], -1)[..., 0]
        for level, cut in zip(LEVELS, cuts, strict=True):
            below = (first < cut).astype(float)
            if below.min() == below.max():
                return np.inf
            ess = np.asarray(az.ess(below, method="mean")).item()
            worst = max(worst, abs(below.mean() - level) / np.sqrt(level * (1 - level) / ess))
    return worst


def ours_flagged(idata, model):
    return coalescence_summary(idata).loc["all", "status"] != "passed"


def nuts_flagged(idata, model):
    """By the thresholds of `pm.sample`, with tail ESS checked as well as bulk."""
    rhat = az.rhat(idata, var_names=[rv.name for rv in model.free_RVs])
    return bool(
        idata["sample_stats"]["diverging"].any()
        or not all(float(rhat[rv.name].max()) <= 1.01 for rv in model.free_RVs)
        or not posteriors.smallest_ess(idata, model) >= 400
    )


def study(define, seeds, with_nuts):
    with pm.Model() as model:
        exact = define(np.random.default_rng(0))
    quantiles = {name: np.quantile(draws, LEVELS) for name, draws in exact.items()}
    runners = {"ours": (functools.partial(samplers.circular, model), ours_flagged)}
    if with_nuts:
        runners["NUTS"] = samplers.Nutpie(model), nuts_flagged
    counts = {label: Counter() for label in runners}
    for seed in seeds:
        for label, (run, is_flagged) in runners.items():
            idata = run(seed).idata
            truth = "wrong" if worst_error(idata, quantiles) > WRONG else "right"
            counts[label][f"{truth}, {'flagged' if is_flagged(idata, model) else 'unflagged'}"] += 1
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--only", default="", help="targets whose name or kind contains this")
    parser.add_argument("--without-nuts", action="store_true")
    capped.add_options(parser, cap=600)
    options = parser.parse_args()

    def trial(name):
        counts = study(TARGETS[name][1], range(options.seeds), not options.without_nuts)
        return {"outcome": "ran", "counts": counts}

    names = [name for name, (kind, _) in TARGETS.items() if options.only in f"{name} {kind}"]
    totals = defaultdict(Counter)
    for record in capped.run_all(trial, names, options):
        for sampler, counts in record["counts"].items():
            totals[TARGETS[record["name"]][0], sampler].update(counts)
    rows = [[*key, counts.total(), *(counts[x] for x in COLUMNS)] for key, counts in totals.items()]
    print(samplers.table(["Targets", "Sampler", "Runs", *map(str.capitalize, COLUMNS)], rows))
    if (HARD, "NUTS") in totals:
        ours, nuts = totals[HARD, "ours"], totals[HARD, "NUTS"]
        print(
            f"\n**On funnels, modes and heavy tails, {ours['right, unflagged']} of {ours.total()} "
            f"runs were right and passed, and {ours['wrong, unflagged']} wrong with no warning. "
            f"NUTS had {nuts['right, unflagged']} and {nuts['wrong, unflagged']}.**"
        )


if __name__ == "__main__":
    main()
