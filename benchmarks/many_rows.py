"""A logistic regression whose gradient is dear, on defaults, beside nutpie.

python -m benchmarks.many_rows
"""

import argparse
import resource

import numpy as np
import pymc as pm

from benchmarks import posteriors, samplers


def logistic(rows, columns=5):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, columns))
    with pm.Model() as model:
        y = rng.random(rows) < 1 / (1 + np.exp(-design.sum(axis=1) / 3))
        pm.Bernoulli("y", logit_p=design @ pm.Normal("beta", shape=columns), observed=y)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--columns", type=int, default=5)
    parser.add_argument("--adaptations", nargs="+", default=["diag", "low_rank"], help="nutpie's")
    options = parser.parse_args()
    samplers.silence()
    models, ours = [logistic(rows, options.columns) for rows in options.rows], []
    for model in models:  # before any peer, whose memory would count too
        outcome = samplers.circular(model, 0)
        ours.append((outcome, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20))
    lines = []
    for rows, model, (outcome, memory) in zip(options.rows, models, ours, strict=True):
        nutpie = samplers.Nutpie(model)
        runs = [outcome, *(nutpie(0, adaptation=name) for name in options.adaptations)]
        ess = [posteriors.smallest_ess(run.idata, model) for run in runs]
        rates = [size / run.seconds for size, run in zip(ess, runs, strict=True)]
        cells = [f"{size:,.0f} in {run.seconds:.3g} s" for size, run in zip(ess, runs, strict=True)]
        lines.append([f"{rows:,}", *cells, f"{rates[0] / max(rates[1:]):.1f}", f"{memory:.2f} GiB"])
    header = ["Rows", "Ours", *options.adaptations, "Per second", "Our peak memory"]
    print(samplers.table(header, lines))


if __name__ == "__main__":
    main()
