"""`log_evidence` against exact values, and against SMC.

python -m benchmarks.evidence [--seeds 20] [--only NAME ...] [--smc]
"""

import argparse
import time

import numpy as np
import pymc as pm

from benchmarks.exact_evidence import MODELS
from benchmarks.samplers import silence, table
from pymc_circular import log_evidence, sample_circular

SMC_CHAINS = 4


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def ours(name, seeds):
    """A row for each seed: the error, the stated error, and CPU seconds to fit and to estimate."""
    rows = []
    for seed in range(seeds):
        if seed < 2:  # the first may compile kernels too, so the second is the one to time
            model, exact = MODELS[name]()
        fit, fitting = timed(sample_circular, model=model, random_seed=seed, cores=1, quiet=True)
        found, estimating = timed(log_evidence, fit, model=model)
        rows.append((found.estimate - exact, found.mcse, fitting, estimating))
    return np.array(rows)


def smc_error(name, seconds):
    """That of an SMC run of so many seconds, compiling aside, by the square-root law."""
    model, exact = MODELS[name]()
    options = {"model": model, "cores": 1, "progressbar": False, "random_seed": 1}
    options |= {"compute_convergence_checks": False}
    pm.sample_smc(50, chains=1, **options)  # fills the compiler's cache
    overhead = timed(pm.sample_smc, 50, chains=SMC_CHAINS, **options)[1]
    result, spent = timed(pm.sample_smc, 2000, chains=SMC_CHAINS, **options)
    stages = result["sample_stats"]["log_marginal_likelihood"].values
    found = [np.array(np.hstack(chain.ravel()), float) for chain in stages.reshape(SMC_CHAINS, -1)]
    errors = np.array([x[np.isfinite(x)][-1] for x in found]) - exact
    each = max(spent - overhead, spent / 10) / SMC_CHAINS
    return np.sqrt(np.mean(errors**2) * each / seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--smc", action="store_true")
    options = parser.parse_args()
    if options.seeds < 2:
        parser.error("--seeds must be at least 2")
    silence()
    header = ["Model", "Error", "Stated", "Within two", "Worst", "Cost, in fits"]
    print(table(header + ["SMC's error, over ours"] * options.smc, []))
    for name in options.only:
        errors, stated, fitting, estimating = ours(name, options.seeds).T
        error, scores = np.sqrt(np.mean(errors**2)), abs(errors / stated)
        row = [name, f"{error:.4f}", f"{np.median(stated):.4f}", f"{(scores < 2).sum()}"]
        row += [f"{scores.max():.1f}", f"{estimating.mean() / fitting[1]:.2f}"]
        if options.smc:
            row.append(f"{smc_error(name, fitting[1] + estimating[1]) / max(error, 1e-4):.0f}")
        print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
