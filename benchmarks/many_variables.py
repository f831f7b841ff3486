"""The whole wait on models of many separate variables, beside `pm.sample`.

python -m benchmarks.many_variables
"""

import argparse
import time

import numpy as np
import pymc as pm

from benchmarks import capped, samplers
from pymc_circular import sample_circular


def scalar_variables(count, rng):
    """Each builder returns the exact mean and standard deviation of its variables."""
    laws = {f"x{i}": (rng.normal(), 1 + rng.random()) for i in range(count)}
    for name, law in laws.items():
        pm.Normal(name, *law)
    return laws


def observed_arrays(count, rng):
    mean, arrays = pm.Normal("mean"), [rng.normal(size=20 + i % 7) for i in range(count)]
    for i, array in enumerate(arrays):
        pm.Normal(f"y{i}", mean, observed=array)
    data = np.concatenate(arrays)
    return {"mean": (data.sum() / (len(data) + 1), (len(data) + 1) ** -0.5)}


CASES = [(scalar_variables, 50), (scalar_variables, 500), (observed_arrays, 200)]
SAMPLERS = {"ours": sample_circular, "pm.sample": pm.sample}


def trial(name):
    case, sampler = name.split()
    define, count = CASES[int(case)]
    with pm.Model():
        laws = define(count, np.random.default_rng())  # new numbers, which no cache can hold
        began = time.perf_counter()
        idata = SAMPLERS[sampler](chains=4, cores=1, random_seed=1, progressbar=False)
        seconds = time.perf_counter() - began
    for name, (mean, spread) in laws.items():
        assert abs(float(idata["posterior"][name].mean()) - mean) < 0.2 * spread
    return {"outcome": "ran", "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    capped.add_options(parser, cap=600)
    parser.set_defaults(workers=1)
    names = [f"{case} {sampler}" for case in range(len(CASES)) for sampler in SAMPLERS]
    records, rows = iter(capped.run_all(trial, names, parser.parse_args())), []
    for define, count in CASES:
        pair = next(records), next(records)
        waits = [f"{x['seconds']:.1f} s" if "seconds" in x else f"over {x['cpu']} s" for x in pair]
        rows.append([f"{count} {define.__name__.replace('_', ' ')}", *waits])
    print(samplers.table(["Model", "Ours", "`pm.sample`"], rows))


if __name__ == "__main__":
    main()
