"""Discrete models as written, against the same models summed out by hand. All on one core.

python -m benchmarks.discrete              # ESS for each CPU second, beside nutpie's
python -m benchmarks.discrete --passes 20  # how many seeds pass, and the longest wait
python -m benchmarks.discrete --scaling    # the cost of ten times the subjects
"""

import argparse
import time
from statistics import median

import numpy as np

from benchmarks import samplers
from benchmarks.discrete_models import SIZES, build
from pymc_circular import coalescence_summary, sample_circular
from pymc_circular.results.ess import least_ess


def smallest_ess(result, model):
    """Of bulk and tail, over the free elements that vary. Ours include the discrete ones."""
    arrays = [result["posterior"][rv.name].values for rv in model.free_RVs]
    values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=-1, dtype=float)
    return least_ess(values[..., values.std(axis=(0, 1)) > 0])


def run(model, seed):
    """The result, and its CPU seconds: in all, and without compiling or conversion."""
    began, wall = time.process_time(), time.perf_counter()
    result = sample_circular(model=model, random_seed=seed, cores=1, quiet=True)
    spent = time.process_time() - began
    share = result["sample_stats"].attrs["sampling_time"] / (time.perf_counter() - wall)
    return result, spent, spent * share


def rate(model, seeds):
    runs = (run(model, seed) for seed in seeds)
    return median(smallest_ess(result, model) / seconds for result, _, seconds in runs)


def nutpie_rate(model, seeds):
    sampler, rates = samplers.Nutpie(model), []
    for seed in seeds:
        began, wall = time.process_time(), time.perf_counter()
        outcome = sampler(seed, cores=1)
        busy = (time.process_time() - began) / (time.perf_counter() - wall)
        rates.append(smallest_ess(outcome.idata, model) / (outcome.seconds * busy))
    return median(rates)


def speed(define, seeds):
    ours, twin = rate(build(define), seeds), rate(build(define, True), seeds)
    peer = nutpie_rate(build(define, True), seeds)
    return [*(f"{x:,.0f}" for x in (ours, twin, peer)), f"{ours / twin:.2f}", f"{ours / peer:.1f}"]


def passes(define, seeds):
    """The model is compiled once, and what that took is added to every seed's wait."""
    model, passed, seconds, overhead = build(define), [], [], None
    for seed in seeds:
        result, spent, sampling = run(model, seed)
        overhead = overhead or spent - sampling
        passed.append(coalescence_summary(result).loc["all", "status"] == "passed")
        seconds.append(overhead + sampling)
    return [f"{sum(passed)} of {len(seeds)}", f"{median(seconds):.1f}", f"{max(seconds):.1f}"]


def scaling(define, seeds):
    found = []
    for size in (SIZES[define], 10 * SIZES[define]):
        found.append(np.mean([run(build(define, size=size), s)[1:] for s in seeds], axis=0))
    return [f"{x:.1f}" for x in (found[0][0], found[1][0], *(found[1] / found[0]))]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--passes", type=int, metavar="SEEDS")
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--only", nargs="*", default=[""], help="models that begin with these")
    options = parser.parse_args()
    samplers.silence()
    if options.passes:
        measure, header = passes, ["Passed", "Median wait (s)", "Longest (s)"]
    elif options.scaling:
        measure, header = scaling, ["Wait (s)", "Tenfold (s)", "Ratio", "Of sampling alone"]
    else:
        measure, header = (
            speed,
            ["As written", "By hand", "nutpie, by hand", "Share", "Over nutpie"],
        )
    chosen = [define for define in SIZES if define.__name__.startswith(tuple(options.only))]
    run(build(chosen[0], size=30), 0)  # loads the kernels
    seeds = range(1, 1 + (options.passes or options.seeds))
    print(samplers.table(["Model", *header], []))
    for define in chosen:
        print("|", " | ".join([f"`{define.__name__}`", *measure(define, seeds)]), "|", flush=True)


if __name__ == "__main__":
    main()
