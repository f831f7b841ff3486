"""Coalescence, time per gradient and memory as the dimension grows: one chain, one scalar kept.

python -m benchmarks.scaling
"""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm

from benchmarks import samplers


def measure(size):
    samplers.silence()
    with pm.Model() as model:
        pm.Deterministic("first", pm.Normal("x", 0, np.geomspace(0.1, 10, size))[0])
    idata, seconds, gradients = samplers.circular(model, 0, chains=1, var_names=["first"])
    stats = idata["sample_stats"]
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return [
        f"{size:,}",
        f"{float(stats['coalescence_time'].median()):.0f}",
        int(stats["coalescence_censored"].sum()),
        f"{gradients:,}",
        f"{seconds:.2f} s",
        f"{1e9 * seconds / gradients / size:.0f} ns",
        f"{peak / 2**30:.2f} GiB",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000, 10_000, 100_000])
    # A new process for each, so that the peak of memory is its own.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        rows = list(pool.map(measure, parser.parse_args().sizes))
    header = ["Dimensions", "Median meeting time", "Censored", "Gradients", "Time"]
    header += ["For each gradient and dimension", "Peak memory"]
    print(samplers.table(header, rows))


if __name__ == "__main__":
    main()
