"""Every distribution of the sweep, as a prior with no data, whose log evidence must be zero.

python -m benchmarks.prior_evidence
"""

import argparse

from benchmarks import capped, samplers, sweep
from pymc_circular import log_evidence

SHOWN = 3  # stated errors, beyond which a case is listed


def trial(name, seed):
    model = sweep.build(name)
    idata, record = capped.attempt(model, seed)
    if idata is None:
        return record
    try:
        found = log_evidence(idata, model=model)
    except ValueError as error:
        if "'x'" not in str(error):
            raise
        return {"outcome": "refused", "message": str(error)}
    return {"outcome": "noted" if found.note else "estimated"} | vars(found)


def errors(record):
    return abs(record["estimate"]) / record["mcse"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=list(sweep.CASES), choices=list(sweep.CASES))
    parser.add_argument("--seed", type=int, default=1)
    capped.add_options(parser, cap=60)
    options = parser.parse_args()
    names = [name for name in sweep.NAMES if name.split()[0] in options.only]
    records = capped.run_all(lambda name: trial(name, options.seed), names, options)
    estimated = [record for record in records if "estimate" in record]
    rows = [
        [x["name"], f"{x['estimate']:.4f}", f"{x['mcse']:.4f}", "yes" if x["note"] else "no"]
        for x in estimated
        if x["note"] or not errors(x) < SHOWN
    ]
    if rows:
        print(samplers.table(["Case", "Log evidence", "Stated error", "Warned"], rows), end="\n\n")
    print(
        f"Of {len(records)} cases, {len(estimated)} have an estimate. Of those, "
        f"{sum(errors(x) < 2 for x in estimated)} are within two stated errors of zero, and the "
        f"worst is {max(map(errors, estimated), default=0):.1f} away."
    )
    for outcome in ("refused", "capped", "crashed"):
        if found := [record["name"] for record in records if record["outcome"] == outcome]:
            print(f"{outcome.capitalize()}: {', '.join(found)}.")


if __name__ == "__main__":
    main()
