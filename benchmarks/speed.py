"""Accuracy, coalescence and speed on defaults, beside nutpie and PyMC's NUTS.

python -m benchmarks.speed --posteriordb DIR
python -m benchmarks.speed --hierarchies
"""

import argparse
import functools
import sys
from statistics import geometric_mean, median
from typing import NamedTuple

import numpy as np

from benchmarks import hierarchies, posteriors, samplers

LARGEST_LOW_RANK = 100  # above this nutpie's low-rank adaptation takes minutes
MOST_PYMC_GRADIENTS = 1e6  # where nutpie needs more, PyMC's own NUTS takes many minutes
REFERENCE_DRAWS = 4000
REFERENCE_ELEMENTS = 200  # of each variable


class Score(NamedTuple):
    """Medians over the seeds, and the worst seed's ESS."""

    seconds: float
    gradients: float
    per_second: float
    per_gradient: float
    least_ess: float


def score(outcomes, model):
    results, seconds, gradients = zip(*outcomes, strict=True)
    ess = np.array([posteriors.smallest_ess(idata, model) for idata in results])
    return Score(*map(median, (seconds, gradients, ess / seconds, ess / gradients)), ess.min())


def long_nuts_run(nutpie, model):
    idata = nutpie(2**20, draws=REFERENCE_DRAWS, target_accept=0.9).idata
    draws = {}
    for rv in model.free_RVs:
        values = idata["posterior"][rv.name].values.reshape(4, REFERENCE_DRAWS, -1)
        for i in range(0, values.shape[2], -(-values.shape[2] // REFERENCE_ELEMENTS)):
            draws[f"{rv.name}[{i + 1}]"] = values[..., i]
    return draws


def accuracy_row(outcomes, reference, least_ess):
    """The worst of the seeds."""
    stats = [outcome.idata["sample_stats"] for outcome in outcomes]
    wrapped, censored, times = (
        np.array([s[name] for s in stats])
        for name in ("wrapped", "coalescence_censored", "coalescence_time")
    )
    return [
        f"{wrapped.sum()}/{wrapped.size}",
        f"{censored.sum()}/{censored.size}",
        f"{np.median(times):.0f}",
        f"{max(posteriors.errors(outcome.idata, reference) for outcome in outcomes):.1f}",
        f"{least_ess:.0f}",
    ]


def compare(name, model, reference, options):
    """A row for each table, and our two ratios to the better nutpie."""
    seeds, nutpie = range(options.seeds), samplers.Nutpie(model)
    size = sum(value.size for value in model.initial_point().values())
    runners = {"ours": functools.partial(samplers.circular, model), "diag": nutpie}
    if size < LARGEST_LOW_RANK:
        runners["low rank"] = functools.partial(nutpie, adaptation="low_rank")
    # Seed by seed, so that a slow spell of the machine falls on all alike.
    runs = [{label: run(seed) for label, run in runners.items()} for seed in seeds]
    scores = {label: score([run[label] for run in runs], model) for label in runners}
    if options.pymc_seeds and scores["diag"].gradients < MOST_PYMC_GRADIENTS:
        outcomes = [samplers.pymc_nuts(model, seed) for seed in range(options.pymc_seeds)]
        scores["PyMC"] = score(outcomes, model)

    ours, peers = scores["ours"], [scores[x] for x in ("diag", "low rank") if x in scores]
    ratios = (
        ours.per_second / max(peer.per_second for peer in peers),
        ours.per_gradient / max(peer.per_gradient for peer in peers),
    )
    reference = reference or long_nuts_run(nutpie, model)
    outcomes = [run["ours"] for run in runs]
    accuracy = [name, size, *accuracy_row(outcomes, reference, ours.least_ess)]
    cells = [scores.get(label) for label in ("ours", "diag", "low rank", "PyMC")]
    cost = [f"{s.seconds:.3g} s, {s.gradients / 1000:,.0f}k" if s else "–" for s in cells]
    rates = [f"{s.per_second:,.0f} ({1000 * s.per_gradient:.3g})" if s else "–" for s in cells]
    return accuracy, [name, *cost], [name, *rates, *(f"{ratio:.2f}" for ratio in ratios)], ratios


def models(options):
    for name in posteriors.available(options.posteriordb) if options.posteriordb else ():
        if options.only in name:
            root = options.posteriordb
            yield name.split("-")[0], posteriors.build(name, root), posteriors.reference(name, root)
    for name, build in hierarchies.MODELS.items() if options.hierarchies else ():
        if options.only in name:
            yield name, build(), None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--posteriordb", help="a folder in posteriordb's layout")
    parser.add_argument("--hierarchies", action="store_true", help="the simulated models")
    parser.add_argument("--only", default="", help="models whose name contains this")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--pymc-seeds", type=int, default=3, help="0 leaves out PyMC's slow NUTS")
    options = parser.parse_args()
    samplers.silence()

    results = []
    for name, model, reference in models(options):
        results.append(compare(name, model, reference, options))
        print(*results[-1][:3], file=sys.stderr, flush=True)
    if not results:
        parser.error("no model chosen: give --posteriordb or --hierarchies, and check --only")
    accuracy, costs, rates, ratios = zip(*results, strict=True)
    means = [f"**{geometric_mean(column):.2f}**" for column in zip(*ratios, strict=True)]
    names = ["Ours", "nutpie diag", "nutpie low rank", "PyMC NUTS"]
    checks = ["Model", "d", "Closed", "Censored", "Median c", "Worst error", "Least ESS"]
    print(samplers.table(checks, accuracy), end="\n\n")
    print("Sampling time and gradients:\n")
    print(samplers.table(["Model", *names], costs), end="\n\n")
    print("ESS per second (and per 1000 gradients), and our ratios to the better nutpie:\n")
    last = ["**Geometric mean**", *[""] * len(names), *means]
    print(samplers.table(["Model", *names, "Per second", "Per gradient"], [*rates, last]))


if __name__ == "__main__":
    main()
