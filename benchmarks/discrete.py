"""Discrete models against `pm.sample`: ESS per second of sampling, and the cost of more labels.

Run as ``python -m benchmarks.discrete``. Both samplers take their defaults, with four chains.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.samplers import table
from pymc_circular import sample_circular


def labelled_mixture(size: int) -> pm.Model:
    """Two normal components, with a label for each point; ordered means tell them apart."""
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(size) < 0.4, -1.5, 1.5))
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", np.ones(2))
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", 0, 5, shape=2, transform=ordered, initval=[-1.0, 1.0])
        sigma = pm.HalfNormal("sigma", 2)
        labels = pm.Categorical("labels", weights, shape=size)
        pm.Normal("y", means[labels], sigma, observed=y)
    return model


def change_point(size: int = 111) -> pm.Model:
    """Yearly counts whose rate drops once, the size and shape of the coal-mining example."""
    years = np.arange(size)
    counts = np.random.default_rng(0).poisson(np.where(years < 40, 3.1, 0.9))
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 0, size - 1)
        early, late = pm.Exponential("early", 1.0), pm.Exponential("late", 1.0)
        pm.Poisson("counts", pt.where(years < switch, early, late), observed=counts)
    return model


def smallest_ess(result: Any) -> float:
    """Of bulk and tail ESS over the parameters, and of the ESS of each label's mean."""
    posterior, found = result["posterior"], []
    for name in posterior.data_vars:
        for method in ["mean"] if name == "labels" else ["bulk", "tail"]:
            ess = az.ess(result, var_names=[name], method=method)
            found.append(float(ess[name].min()))
    return min(found)


def measure(sampler: Callable[..., Any], model: pm.Model, seed: int) -> tuple[float, float, str]:
    """The smallest ESS, the seconds of sampling (tuning included), and the circles' outcome."""
    result = sampler(
        model=model,
        chains=4,
        cores=min(4, os.cpu_count() or 1),
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
        quiet=True,
    )
    stats, outcome = result["sample_stats"], ""
    if "wrapped" in stats:
        outcome = f"{int(stats['wrapped'].sum())} closed"
        outcome += f", {int(stats['coalescence_censored'].sum())} censored"
    return smallest_ess(result), stats.attrs["sampling_time"], outcome


def compare(name: str, model: pm.Model, seed: int) -> Iterator[list[str]]:
    # PyMC's steps compile at their first call, which its sampling time would otherwise include.
    pm.sample(2, tune=2, chains=1, model=model, quiet=True, compute_convergence_checks=False)
    rates = []
    for label, sampler in [("pm.sample", pm.sample), ("sample_circular", sample_circular)]:
        ess, seconds, outcome = measure(sampler, model, seed)
        rates.append(ess / seconds)
        figures = f"{ess:.0f}", f"{seconds:.2f}", f"{rates[-1]:.1f}", f"{rates[-1] / rates[0]:.0f}"
        yield [name, f"`{label}`", *figures, outcome]


def scale(labels: int, seeds: range) -> Iterator[list[str]]:
    """Over several seeds, because the pilot's choice of `thin` varies from run to run."""
    means = []
    for size in (labels, 10 * labels):
        model = labelled_mixture(size)
        ess, seconds, outcomes = zip(
            *(measure(sample_circular, model, s) for s in seeds), strict=True
        )
        means.append(np.mean(seconds))
        figures = f"{np.mean(ess):.0f}", f"{means[-1]:.2f}", f"{means[-1] / means[0]:.1f}"
        yield [str(size), *figures, "; ".join(outcomes)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--labels", type=int, default=500)
    options = parser.parse_args()

    labels, seed = options.labels, options.seed
    rows = [
        *compare("Change point", change_point(), seed),
        *compare(f"Mixture, {labels} labels", labelled_mixture(labels), seed),
    ]
    header = "Model", "Sampler", "Smallest ESS", "Seconds", "ESS/s", "Ratio", "Circles and starts"
    print(table(header, rows), end="\n\n", flush=True)
    growth = "Labels", "Mean smallest ESS", "Mean seconds", "Ratio", "Circles and starts, by seed"
    print(table(growth, scale(labels, range(seed, seed + 3))))


if __name__ == "__main__":
    main()
