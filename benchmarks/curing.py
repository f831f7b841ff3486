"""How often a default run cures a funnel, a ridge or a heavy tail.

python -m benchmarks.curing
"""

import argparse
import time

import arviz as az
import numpy as np
import pymc as pm

from benchmarks import capped, curved_targets, known_targets, posteriors, samplers

FROM_CALIBRATION = (
    "funnel",
    "shallow funnel",
    "centred eight schools",
    "Cauchy tails",
    "Student tails",
)
TARGETS = {
    name: known_targets.TARGETS[name][1] for name in FROM_CALIBRATION
} | curved_targets.TARGETS
TAILS = (0.05, 0.95)
WRONG, LEAST_ESS, MOST_GRADIENTS, MOST_SECONDS = 4.5, 600, 600_000, 60


def tails_are_right(idata, quantiles):
    for name, cuts in quantiles.items():
        draws = idata["posterior"][name].values
        first = draws.reshape(*draws.shape[:2], -1)[..., 0]
        for level, cut in zip(TAILS, cuts, strict=True):
            below = (first < cut).astype(float)
            ess = np.asarray(az.ess(below, method="mean")).item() if np.ptp(below) else 0
            if ess < LEAST_ESS or abs(below.mean() - level) > WRONG * np.sqrt(
                level * (1 - level) / ess
            ):
                return False
    return True


def trial(name, seeds, reparameterize):
    with pm.Model() as model:
        exact = TARGETS[name](np.random.default_rng(0))
    quantiles = {key: np.quantile(draws, TAILS) for key, draws in exact.items()}
    rows = []
    for seed in range(seeds):
        began = time.process_time()
        idata, record = capped.attempt(
            model, seed, reparameterize=reparameterize, compute_convergence_checks=False
        )
        seconds, gradients = time.process_time() - began, record["gradients"]
        passed = record["outcome"] == "passed"  # which allows no divergence
        is_quick = gradients <= MOST_GRADIENTS and seconds < MOST_SECONDS
        cured = passed and is_quick and tails_are_right(idata, quantiles)
        ess = posteriors.smallest_ess(idata, model)
        rows.append([cured, passed, gradients / 1000, 1000 * ess / gradients, record["sampling"]])
    counts, medians = np.sum(rows, axis=0)[:2], np.median(rows, axis=0)[2:]
    return {"outcome": "ran", "figures": [*counts, *medians]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--only", nargs="*", default=[""], help="targets that begin with these")
    parser.add_argument("--without-map", action="store_true")
    capped.add_options(parser, cap=900)
    options = parser.parse_args()
    names = [name for name in TARGETS if name.startswith(tuple(options.only))]
    records = capped.run_all(
        lambda name: trial(name, options.seeds, not options.without_map), names, options
    )
    rows = [
        [r["name"].capitalize(), *(f"{x:.3g}" for x in r.get("figures", [np.nan] * 5))]
        for r in records
    ]
    header = ["Target", "Cured", "Passed", "Thousand gradients", "ESS per 1,000", "Seconds"]
    print(f"Runs out of {options.seeds}, and medians:\n\n{samplers.table(header, rows)}")


if __name__ == "__main__":
    main()
