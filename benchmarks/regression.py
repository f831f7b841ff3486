"""Pass rates, wrong answers and costs on every suite of targets, beside those of a baseline.

    python -m benchmarks.regression --log new.jsonl --baseline old.jsonl
    python -m benchmarks.regression --log new.jsonl --catalogue DIR --posteriordb DIR

A baseline is the log of an earlier checkout. Costs are counts of gradients, so the two need not
have been run on one machine.
"""

import argparse
import json
import time
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
import pymc as pm

from benchmarks import (
    awkward_targets,
    calibration,
    capped,
    catalogue,
    curved_targets,
    generated,
    hierarchies,
    known_targets,
    latent,
    modal_targets,
    posteriors,
    samplers,
    sweep,
    weighing,
)
from pymc_circular.results.ess import least_ess

WRONG = 4.5  # standard errors, for the worst of some tens of comparisons
ELEMENTS = 40  # of each variable, whose ESS is found
NOTEWORTHY_COST = 1.6
OUTCOMES = ("passed", "caution", "failed", "refused", "capped", "crashed")
GENERATED_MODELS = 150


# Each of these gives a model, and a function that finds the worst error of a result.
def with_exact_draws(define):
    with pm.Model() as model:
        exact = define(np.random.default_rng(0))
    quantiles = {name: np.quantile(draws, calibration.LEVELS) for name, draws in exact.items()}
    return model, partial(calibration.worst_error, quantiles=quantiles)


def with_exact_weights(name):
    model, exact = weighing.build(name)
    return model, lambda idata: weighing.judge(idata, exact)[1]


def with_prior_draws(name):
    model = sweep.build(name)
    return model, lambda idata: sweep.worst_error(
        idata["posterior"]["x"].values, sweep.reference_draws(name, model, 1)
    )


def with_reference(name, root):
    draws = posteriors.reference(name, root) or {}
    return posteriors.build(name, root), partial(posteriors.errors, draws=draws)


def unjudged(build, *arguments):
    return build(*arguments), lambda idata: 0.0


def suites(options):
    """For each, its targets and the share of `--seeds` that it gets."""
    known = {name: define for name, (_, define) in known_targets.TARGETS.items()}
    found = {
        suite: ({name: partial(with_exact_draws, define) for name, define in targets.items()}, 1)
        for suite, targets in (
            ("calibration", known),
            ("curved", curved_targets.TARGETS),
            ("awkward", awkward_targets.TARGETS),
        )
    }
    found["modal"] = {x: partial(with_exact_weights, x) for x in modal_targets.TARGETS}, 1
    found["hierarchies"] = {x: partial(unjudged, f) for x, f in hierarchies.MODELS.items()}, 0.3
    found["sweep"] = {x: partial(with_prior_draws, x) for x in sweep.NAMES}, 0
    numbers = range(GENERATED_MODELS)
    found["generated"] = (
        {x: partial(unjudged, lambda x: generated.generate(x)[0], x) for x in numbers},
        0,
    )
    if root := options.posteriordb:
        names = posteriors.available(root)
        found["posteriordb"] = {x: partial(with_reference, x, root) for x in names}, 0.3
        found["latent"] = {x: partial(unjudged, latent.build, x, root) for x in latent.MODELS}, 0
    if options.catalogue:
        files = catalogue.model_files(options.catalogue).items()
        found["catalogue"] = {x: partial(unjudged, catalogue.build, f) for x, f in files}, 0
    return found


def free_ess(idata, model):
    draws = [idata["posterior"][rv.name].values for rv in model.free_RVs]
    draws = [x.reshape(*x.shape[:2], -1).astype(float) for x in draws]
    return least_ess(np.dstack([x[..., :: -(-x.shape[2] // ELEMENTS)] for x in draws if x.size]))


def trial(build, seeds):
    (model, error_of), runs = build(), []
    for seed in seeds:
        began = time.process_time()
        idata, run = capped.attempt(model, seed, compute_convergence_checks=False)
        run["seconds"] = round(time.process_time() - began, 2)
        if idata is not None:
            run |= {"ess": round(free_ess(idata, model)), "error": round(error_of(idata), 1)}
        runs.append(run | {"message": run["message"][:300]})
    return {"outcome": "ran", "runs": runs}


def tally(record, seeds):
    """Runs, those that passed, those that passed but were wrong, and the median cost of a draw."""
    runs = record.get("runs", [{"outcome": record["outcome"]}] * seeds)
    passed = [run for run in runs if run["outcome"] == "passed"]
    costs = [run["gradients"] / max(run["ess"], 1) for run in passed]
    wrong = sum(not run["error"] <= WRONG for run in passed)
    return len(runs), len(passed), wrong, median(costs) if costs else None


def outcomes(records, seeds):
    """A row for each suite. Only some have an exact answer or reference draws to be wrong about."""
    by_suite = defaultdict(list)
    for record in records:
        if "ModuleNotFoundError" not in record.get("message", ""):  # the model's own imports
            by_suite[record["name"].split(":")[0]].append(record)
    for suite, own in by_suite.items():
        runs = [run for x in own for run in x.get("runs", [x] * seeds[x["name"]])]
        counts = Counter(run["outcome"] for run in runs)
        wrong = sum(tally(x, 1)[2] for x in own) if any(x.get("error") for x in runs) else "–"
        yield [suite, len(own), len(runs), *(counts[x] for x in OUTCOMES), wrong]


def compare(records, baseline, seeds):
    """A row for each suite, and one for each target that changed much."""
    by_suite, changed = defaultdict(list), []
    for record in records:
        name, count = record["name"], seeds[record["name"]]
        new, old = tally(record, count), tally(baseline.get(name, record), count)
        ratio = new[3] / old[3] if new[3] and old[3] else np.nan
        by_suite[name.split(":")[0]].append((*new[:3], *old[:3], ratio))
        is_costlier = max(ratio, 1 / ratio) > NOTEWORTHY_COST
        if abs(new[1] / new[0] - old[1] / old[0]) > 0.15 or new[2] or old[2] or is_costlier:
            changed.append(row(name, [by_suite[name.split(":")[0]][-1]]))
    everything = [each for tallies in by_suite.values() for each in tallies]
    return [*map(row, by_suite, by_suite.values()), row("all", everything)], changed


def row(name, tallies):
    runs, passed, wrong, old_runs, old_passed, old_wrong = np.sum(tallies, axis=0)[:6].astype(int)
    ratios = [each[6] for each in tallies if np.isfinite(each[6])]
    cost = f"{geometric_mean(ratios):.2f}" if ratios else "–"
    return [name, f"{passed} of {runs}", f"{old_passed} of {old_runs}", wrong, old_wrong, cost]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--catalogue", help="a checkout of ricardoV94/pymc-model-catalogue")
    parser.add_argument("--posteriordb", help="a folder in posteriordb's layout")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--only", nargs="*", default=[""], help="such as curved, or modal:nine")
    capped.add_options(parser, cap=30)
    options = parser.parse_args()
    builders, seeds = {}, {}
    for suite, (targets, share) in suites(options).items():
        for target, build in targets.items():
            if (name := f"{suite}:{target}").startswith(tuple(options.only)):
                builders[name], seeds[name] = build, max(1, round(share * options.seeds))
    records = capped.run_all(
        lambda name: trial(
            builders[name], range(options.first_seed, options.first_seed + seeds[name])
        ),
        list(builders),
        options,
    )
    header = ["Suite", "Targets", "Runs", *map(str.capitalize, OUTCOMES), "Wrong and passed"]
    print(samplers.table(header, outcomes(records, seeds)), end="\n\n")
    if not options.baseline:
        return
    lines = options.baseline.read_text().splitlines()
    baseline = {record["name"]: record for record in map(json.loads, lines)}
    header = ["Passed", "Before", "Wrong and passed", "Before", "Gradients per ESS, over before"]
    for first, rows in zip(("Suite", "Target"), compare(records, baseline, seeds), strict=True):
        print(samplers.table([first, *header], rows), end="\n\n")


if __name__ == "__main__":
    main()
