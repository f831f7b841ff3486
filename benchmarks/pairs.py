"""Whether features combine: two independent parts in one model, beside each part alone.

python -m benchmarks.pairs

A pair holds if it passes, keeps both parts' exact answers, and takes at most twice the gradients
of the two apart.
"""

import argparse
import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks import awkward_targets, capped, samplers
from benchmarks.known_targets import EXACT, from_grid
from benchmarks.regression import WRONG, with_exact_draws

MOST_COST = 2.0


def with_sum(rng, sites=20):
    seen = rng.poisson(2.0, sites)
    animals = pm.Poisson("animals", pm.Gamma("abundance", 2, 0.5), initval=seen + 1, shape=sites)
    pm.Binomial("seen", animals, 0.5, observed=seen)
    return {"abundance": rng.gamma(2 + seen.sum(), 1 / (0.5 + sites / 2), EXACT)}


def with_scan(rng, steps=50):
    doses = rng.random(steps)
    unit_response = np.convolve(doses, 0.8 ** np.arange(steps))[:steps]
    y = rng.normal(0.7 * unit_response)
    levels = pytensor.scan(
        lambda dose, last, gain: 0.8 * last + gain * dose,
        pt.as_tensor(doses),
        [pt.zeros(())],
        [pm.Normal("gain")],
        return_updates=False,
    )
    pm.Normal("levels", levels, observed=y)
    precision = 1 + unit_response @ unit_response
    return {"gain": rng.normal(unit_response @ y / precision, precision**-0.5, EXACT)}


def with_labels(rng, rows=60):
    y, grid = rng.normal(rng.choice([-2.0, 2.0], rows)), np.linspace(-4, 4, 1601)
    pm.NormalMixture("sizes", [0.5, 0.5], pm.Normal("centres", 0, 3, shape=2), 1, observed=y)
    joint = -np.add.outer(grid**2, grid**2) / 18
    for fit in np.exp(-np.square(y[:, None] - grid) / 2):
        joint += np.log(np.add.outer(fit, fit))
    draws = from_grid(rng, grid, np.logaddexp.reduce(joint, axis=1))
    return {"centres": draws + rng.uniform(-0.0025, 0.0025, EXACT)}


PARTS = {
    "field": awkward_targets.with_walk,
    "funnel": awkward_targets.with_funnel,
    "modes": awkward_targets.with_modes,
    "sum": with_sum,
    "scan": with_scan,
    "kinks": awkward_targets.Laplace_priors,
    "labels": with_labels,
    "indicators": awkward_targets.with_indicators,
}
PAIRS = [" + ".join(pair) for pair in itertools.combinations(PARTS, 2)]


def trial(name, seed):
    """A part has the same data alone as in any pair."""

    def define(_):
        parts = (PARTS[part](np.random.default_rng(0)) for part in name.split(" + "))
        return {scalar: draws for exact in parts for scalar, draws in exact.items()}

    model, error_of = with_exact_draws(define)
    idata, record = capped.attempt(model, seed, compute_convergence_checks=False)
    return record | {"error": error_of(idata)}


def cost(pair, records):
    apart = sum(records[part].get("gradients", np.nan) for part in pair.split(" + "))
    return records[pair].get("gradients", np.nan) / apart


def holds(pair, records):
    is_right = records[pair]["outcome"] == "passed" and records[pair]["error"] <= WRONG
    return is_right and cost(pair, records) <= MOST_COST


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    capped.add_options(parser, cap=120)
    options = parser.parse_args()
    found = capped.run_all(lambda name: trial(name, options.seed), [*PARTS, *PAIRS], options)
    records = {record["name"]: record for record in found}
    rows = [
        [
            pair,
            records[pair]["outcome"],
            f"{records[pair].get('error', np.nan):.1f}",
            f"{cost(pair, records):.1f}",
            "yes" if holds(pair, records) else "no",
        ]
        for pair in PAIRS
    ]
    print(samplers.table(["Pair", "Outcome", "Error", "Gradients, over apart", "Holds"], rows))
    print(f"\n{sum(holds(pair, records) for pair in PAIRS)} of {len(PAIRS)} pairs hold.")


if __name__ == "__main__":
    main()
