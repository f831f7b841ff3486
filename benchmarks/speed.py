"""Effective draws for each second and each gradient, on defaults, beside nutpie.

python -m benchmarks.speed --posteriordb DIR
python -m benchmarks.speed --hierarchies
"""

import argparse
import functools
from statistics import geometric_mean

import numpy as np

from benchmarks import hierarchies, posteriors, samplers

LARGEST_LOW_RANK = 100  # above this nutpie's low-rank adaptation takes minutes


def rates(outcomes, model):
    """Median effective draws for each second, and for each gradient."""
    results, seconds, gradients = zip(*outcomes, strict=True)
    ess = np.array([posteriors.smallest_ess(idata, model) for idata in results])
    return np.median(ess / seconds), np.median(ess / gradients)


def compare(model, seeds):
    """The dimension, and our two ratios to the better of nutpie's adaptations."""
    nutpie, size = samplers.Nutpie(model), sum(x.size for x in model.initial_point().values())
    runners = [functools.partial(samplers.circular, model), nutpie]
    if size < LARGEST_LOW_RANK:
        runners.append(functools.partial(nutpie, adaptation="low_rank"))
    # Seed by seed, so that a slow spell of the machine falls on all alike.
    runs = [[run(seed) for run in runners] for seed in range(seeds)]
    ours, *peers = (rates(outcomes, model) for outcomes in zip(*runs, strict=True))
    return size, *(ours / np.max(peers, axis=0))


def models(options):
    for name in posteriors.available(options.posteriordb) if options.posteriordb else ():
        if options.only in name:
            yield name.split("-")[0], posteriors.build(name, options.posteriordb)
    for name, build in hierarchies.MODELS.items() if options.hierarchies else ():
        if options.only in name:
            yield name, build()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--posteriordb", help="a folder in posteriordb's layout")
    parser.add_argument("--hierarchies", action="store_true", help="the simulated models")
    parser.add_argument("--only", default="", help="models whose name contains this")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    samplers.silence()

    found = {name: compare(model, options.seeds) for name, model in models(options)}
    if not found:
        parser.error("no model chosen: give --posteriordb or --hierarchies, and check --only")
    rows = [[name, size, f"{a:.1f}", f"{b:.1f}"] for name, (size, a, b) in found.items()]
    print(samplers.table(["Model", "Parameters", "ESS per second", "ESS per gradient"], rows))
    _, per_second, per_gradient = zip(*found.values(), strict=True)
    print(
        f"\n**On {len(rows)} posteriors we gave {geometric_mean(per_second):.1f} times nutpie's "
        f"effective draws per second (from {min(per_second):.1f} to {max(per_second):.0f}), and "
        f"{geometric_mean(per_gradient):.1f} times per gradient.**"
    )


if __name__ == "__main__":
    main()
