"""`cross_validate` against exact scores, on a useless predictor, and on many rows.

python -m benchmarks.scores {exact,noise,memory}
"""

import argparse
import resource
import time

import arviz as az
import numpy as np
import pymc as pm

from benchmarks import capped
from benchmarks.exact_scores import MODELS
from benchmarks.samplers import table
from pymc_circular import cross_validate, sample_circular

GROUPS, EACH = 12, 10
ROWS = 100_000


def validate(model, folds, seed):
    options = {"model": model, "cores": 1, "quiet": True}
    return cross_validate(sample_circular(random_seed=seed, **options), folds, **options)


def records_of(trial, names, options):
    records = capped.run_all(trial, names, options)
    if lost := [record for record in records if record["outcome"] != "scored"]:
        raise SystemExit(f"{len(lost)} trials gave no score. The first: {lost[0]}")
    return records


def exact_trial(name):
    name, seed = name.split()
    model, folds, _ = MODELS[name]()
    found = validate(model, folds, int(seed))
    record = {"elpd": found.elpd, "mcse": found.mcse, "warned": found.warning}
    doubts = found.folds["verdict"][found.folds["status"] != "passed"]
    return record | {"outcome": "scored", "refits": len(found.folds), "doubts": list(doubts)}


def exact(options):
    names = [f"{name} {seed}" for name in options.only for seed in range(options.seeds)]
    records = records_of(exact_trial, names, options)
    elpd, stated, warned, refits = (
        np.reshape([record[key] for record in records], (-1, options.seeds))
        for key in ("elpd", "mcse", "warned", "refits")
    )
    errors = abs(elpd - [[MODELS[name]()[2]()] for name in options.only])
    is_within = errors < 2 * stated
    columns = {
        "Model": options.only,
        "Error": [f"{x:.3f}" for x in np.sqrt(np.mean(errors**2, axis=1))],
        "Stated": [f"{x:.3f}" for x in np.median(stated, axis=1)],
        "Within two": is_within.sum(axis=1),
        "Warned": warned.sum(axis=1),
        "Refits": [f"{x:.0f}" for x in np.median(refits, axis=1)],
    }
    print(table(list(columns), zip(*columns.values(), strict=True)))
    print(
        f"\nOf {errors.size} estimates, {is_within.sum()} ({is_within.mean():.0%}) are within two "
        f"stated errors. The largest error with no warning is {errors[~warned].max():.2f} nats."
    )


def noise_trial(name):
    """The predictor has one value for each group, and nothing to do with the outcome."""
    seed = int(name.split()[1])
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(GROUPS), EACH)
    x, y = rng.normal(size=GROUPS), rng.normal(rng.normal(size=GROUPS)[group], 0.5)
    scores = {}
    for kind in ("without", "with"):
        with pm.Model() as model:
            mean = pm.Normal("a", 0, 2) + (pm.Normal("b", 0, 2) * x if kind == "with" else 0)
            effect = pm.Normal("effect", mean, pm.HalfNormal("scale", 2), shape=GROUPS)
            pm.Normal("y", effect[group], pm.HalfNormal("sigma"), observed=y)
        scores[kind] = validate(model, group, seed)
    rows = scores["with"].elpd_rows.values - scores["without"].elpd_rows.values
    errors = {"by group": az.compare(scores)["dse"].max(), "by row": len(rows) ** 0.5 * rows.std()}
    return {"outcome": "scored", "gain": rows.sum()} | errors


def noise(options):
    records = records_of(noise_trial, [f"noise {k}" for k in range(options.simulations)], options)
    wins, by_row = (sum(x["gain"] > 2 * x[key] for x in records) for key in ("by group", "by row"))
    print(
        f"The noise wins by over two standard errors in {wins} of {len(records)} simulations. With "
        f"errors between rows, it would in {by_row}."
    )


def memory_trial(_):
    x, errors = np.random.default_rng(0).normal(size=(2, ROWS))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, pm.HalfNormal("s"), observed=x + errors)
    began = time.process_time()
    validate(model, "loo", 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"outcome": "scored", "peak": peak, "seconds": time.process_time() - began}


def memory(options):
    (record,) = records_of(memory_trial, ["memory"], options)
    print(
        f"Fitting {ROWS:,} rows and leaving each out takes {record['seconds']:.0f} CPU seconds, "
        f"and the whole process peaks at {record['peak']:.0f} MiB."
    )


def main():
    parts = {part.__name__: part for part in (exact, noise, memory)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--simulations", type=int, default=100)
    parser.add_argument("--only", nargs="+", default=list(MODELS), choices=list(MODELS))
    capped.add_options(parser, cap=300)
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
