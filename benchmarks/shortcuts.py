"""Whether a shortcut ever hides a mode: generated models with exact answers, by their verdicts.

python -m benchmarks.shortcuts --models 500
"""

import argparse
import sys
from collections import Counter

import pymc as pm

from benchmarks import calibration, capped, samplers
from benchmarks.shortcut_models import SHORTCUTS, generate
from pymc_circular.tuning.pilot.maps.autoregressive import Autoregressive

WRONG = 4.5  # standard errors, for the worst of up to fifteen comparisons
OUTCOMES = ("passed", "caution", "failed", "capped", "crashed")
TAKEN = {"field": "latent_field", "sum": "marginalized", "warm start": "pilot_was_warm"}


def trial(number):
    problem, options = generate(number), {"compute_convergence_checks": False}
    if problem.shortcut == "warm start":
        pm.set_data(problem.earlier_data, problem.model)
        options["warm_start"] = capped.attempt(problem.model, number + 1, **options)[0]
        pm.set_data(problem.data, problem.model)
    idata, record = capped.attempt(problem.model, number, **options)
    attrs = idata["sample_stats"].attrs
    return record | {
        "kind": f"{problem.structure}, {problem.likelihood}",
        "is_taken": problem.shortcut not in TAKEN or TAKEN[problem.shortcut] in attrs,
        "error": calibration.worst_error(idata, problem.exact_quantiles()),
    }


def is_wrong_and_passed(record):
    return record["outcome"] == "passed" and not record["error"] <= WRONG


def row(name, records):
    counts = Counter(record["outcome"] for record in records)
    taken = sum(record.get("is_taken", False) for record in records)
    wrong = sum(map(is_wrong_and_passed, records))
    return [name, len(records), taken, *(counts[outcome] for outcome in OUTCOMES), wrong]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--force-field", action="store_true", help="on the models that invite one")
    capped.add_options(parser, cap=120)
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.models)
    if options.force_field:
        Autoregressive.preference = 1e-9
        numbers = [x for x in numbers if x % len(SHORTCUTS) == list(SHORTCUTS).index("field")]
    records = capped.run_all(trial, numbers, options)
    rows = [
        row(name, [x for x in records if x["name"] % len(SHORTCUTS) == k])
        for k, name in enumerate(SHORTCUTS)
    ]
    header = ["Shortcut", "Runs", "Took it", *map(str.capitalize, OUTCOMES), "Wrong and passed"]
    rows = [x for x in rows if x[1]]
    print(samplers.table(header, rows + [row("all", records)] * (len(rows) > 1)))
    for record in records:
        if record["outcome"] == "crashed" or is_wrong_and_passed(record):
            print(record, file=sys.stderr)


if __name__ == "__main__":
    main()
