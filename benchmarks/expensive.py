"""Small posteriors whose density is expensive, on defaults and on one core, beside nutpie.

python -m benchmarks.expensive
"""

import argparse
import time

import numpy as np
import pymc as pm

from benchmarks import capped, posteriors, samplers


def logistic(rng, rows, columns):
    design = rng.normal(size=(rows, columns))
    y = rng.random(rows) < 1 / (1 + np.exp(-design.sum(axis=1) / 3))
    pm.Bernoulli("y", logit_p=design @ pm.Normal("beta", shape=columns), observed=y)


def marginal_process(rng, rows, columns):
    x = rng.uniform(0, 5, (rows, columns))
    y = rng.normal(np.sin(x * np.linspace(1.5, 0.7, columns)).sum(axis=1) / np.sqrt(columns), 0.15)
    lengths = pm.LogNormal("length", 1, 0.5, shape=columns)
    kernel = pm.HalfNormal("amplitude", 2) ** 2 * pm.gp.cov.Matern52(columns, lengths)
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x, y, pm.HalfNormal("noise", 1))


MODELS = {
    "Logistic regression, 20,000 rows, 5 parameters": (logistic, 20_000, 5),
    "Marginal Gaussian process, 100 rows, 3 parameters": (marginal_process, 100, 1),
    "Marginal Gaussian process, 100 rows, 15 parameters": (marginal_process, 100, 13),
}


def trial(label):
    sampler, name = label.split(" ", 1)
    with pm.Model() as model:
        MODELS[name][0](np.random.default_rng(0), *MODELS[name][1:])
    began = time.process_time()
    if sampler == "nutpie":
        idata, record = samplers.Nutpie(model)(1, cores=1).idata, {"outcome": "ran"}
    else:
        idata, record = capped.attempt(model, 1)
    seconds = time.process_time() - began
    return record | {"seconds": seconds, "ess": posteriors.smallest_ess(idata, model)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    capped.add_options(parser, cap=120)
    options = parser.parse_args()
    labels = [f"{sampler} {name}" for name in MODELS for sampler in ("ours", "nutpie")]
    cells = iter([capped.ess_and_wait(x) for x in capped.run_all(trial, labels, options)])
    rows = [[name, next(cells), next(cells)] for name in MODELS]
    print(samplers.table(["Model", "Ours", "nutpie"], rows))


if __name__ == "__main__":
    main()
