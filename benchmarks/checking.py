"""False alarms of the comparison with PyMC's density, its cost, and the time to compile.

python -m benchmarks.checking --catalogue DIR

The models are those of the three nets. Each is compiled and compared; with --sample it is also
run, and compared at its draws.
"""

import argparse
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from functools import partial
from statistics import geometric_mean
from unittest import mock

from benchmarks import capped, catalogue, generated, sweep
from pymc_circular import sampling
from pymc_circular.graph.density.checking import Check

SLOW = 5.0  # seconds to compile


class _CompiledError(Exception):
    pass


@contextmanager
def timing(owner, name):
    """Yields a list of the CPU seconds of each call of that function."""
    function, spent = getattr(owner, name), []

    def timed(*arguments, **options):
        began = time.process_time()
        try:
            return function(*arguments, **options)
        finally:
            spent.append(time.process_time() - began)

    with mock.patch.object(owner, name, timed):
        yield spent


def trial(build, is_sampled):
    model, record = build(), {}

    def after_compiling(request, compiled):
        record["compiling"] = time.process_time() - began
        record["route"] = compiled.target.route
        record["python"] = compiled.target.engine.calls_python
        if not is_sampled:
            raise _CompiledError
        return resuming(request, compiled)

    resuming, began = sampling.resuming, time.process_time()
    with (
        timing(Check, "__init__") as preparing,
        timing(Check, "near_starts") as before,
        timing(Check, "at_draws") as after,
        mock.patch.object(sampling, "resuming", after_compiling),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        try:
            record["outcome"] = capped.attempt(model, 1)[1]["outcome"]
        except _CompiledError:
            record["outcome"] = "compiled"
    messages = [str(each.message) for each in caught] if record["outcome"] != "refused" else []
    alarms = [x for x in messages if "PyMC's" in x or "compiler" in x or "booleans" in x]
    record["checking"] = sum(preparing + before + after)
    return record | {"wait": time.process_time() - began, "alarms": alarms}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--catalogue", help="a checkout of ricardoV94/pymc-model-catalogue")
    parser.add_argument("--generated", type=int, default=200, help="how many of those models")
    parser.add_argument("--only", nargs="*", default=[""], help="models that begin with these")
    parser.add_argument("--every", type=int, default=1, help="take only one in so many")
    parser.add_argument("--sample", action="store_true")
    capped.add_options(parser, cap=60)
    options = parser.parse_args()
    files = catalogue.model_files(options.catalogue, False) if options.catalogue else {}
    builders = {f"catalogue {k}": partial(catalogue.build, path) for k, path in files.items()}
    builders |= {f"sweep {name}": partial(sweep.build, name) for name in sweep.NAMES}
    for number in range(options.generated):
        builders[f"generated {number}"] = lambda number=number: generated.generate(number)[0]
    names = [name for name in builders if name.startswith(tuple(options.only))][:: options.every]
    records = capped.run_all(lambda name: trial(builders[name], options.sample), names, options)
    for net in dict.fromkeys(name.split()[0] for name in names):
        own = [r for r in records if r["name"].startswith(net)]
        print(f"{net}: {dict(Counter(r['outcome'] for r in own))}")
        if timed := [r["wait"] / (r["wait"] - r["checking"]) for r in own if "compiling" in r]:
            print(
                f"  Comparing adds {geometric_mean(timed) - 1:.1%}, at most {max(timed) - 1:.0%}."
            )
    for r in records:
        if r.get("alarms") or r["outcome"] == "crashed":
            print(f"{r['name']}: {r.get('alarms') or r['message']}")
        elif r.get("compiling", 0) > SLOW:
            kind = r["route"] + ", with a Python Op" * r["python"]
            print(f"{r['name']}: {r['compiling']:.1f} s to compile ({kind})")


if __name__ == "__main__":
    main()
