"""Models with a scan, on one core: the whole wait beside nutpie's, and a gradient beside Numba's.

python -m benchmarks.recursions POSTERIORDB --workers 1

Every trial has an empty PyTensor cache, as a user with a new model does. The state-space models
need pymc-extras.
"""

import argparse
import importlib.util
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pymc as pm
import pytensor

from benchmarks import capped, catalogue, recursive_models, samplers
from benchmarks.recursive_models import LIBRARY, RECURSIVE
from pymc_circular.graph.density import target

LENGTHS = (300, 3000, 30_000)
TIMED = 0.5  # CPU seconds of gradients, far more than a tick of the clock


def ours(name, root):
    model, began = recursive_models.build(name, root), time.process_time()
    idata, record = capped.attempt(model, 1)
    record["seconds"] = time.process_time() - began
    return record | catalogue.describe(idata, model)


def nutpie(name, root):
    model, began = recursive_models.build(name, root), time.process_time()
    idata = samplers.Nutpie(model)(1, cores=1).idata
    record = {"seconds": time.process_time() - began} | catalogue.describe(idata, model)
    return record | {"outcome": "sound" if record["r_hat"] < catalogue.SOUND_R_HAT else "unsound"}


def gradient(model, backend):
    compiled = target.Target(model, backend=backend)
    rows, calls = np.tile(compiled.layout.initial + 0.01, (200, 1)), 0
    compiled.engine.call_rows(0, rows[:1])
    began = time.process_time()
    while (spent := time.process_time() - began) < TIMED:
        calls += len(compiled.engine.call_rows(0, rows))
    program = getattr(compiled.engine.functions[0].code, "program", None)
    return {
        "outcome": "timed",
        "seconds": spent / calls,
        "bytes": program and program.context_bytes,
    }


def trial(label, root):
    kind, name = label.split()
    pytensor.config.numba__cache = False
    if kind in ("loops", "numba"):
        return gradient(recursive_models.build(name, root), kind)
    if kind == "length":
        with pm.Model() as model:
            recursive_models.kalman_filter(np.random.default_rng(0), int(name))
        return gradient(model, "loops")
    return {"ours": ours, "nutpie": nutpie}[kind](name, root)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", type=Path, help="a folder in the layout of posteriordb")
    parser.add_argument("--only", nargs="*", default=[""], help="models that begin with these")
    parser.add_argument("--gradients", action="store_true", help="time those instead")
    capped.add_options(parser, cap=600)
    options = parser.parse_args()
    has_extras = importlib.util.find_spec("pymc_extras") is not None
    names = [x for x in RECURSIVE | LIBRARY if has_extras or not x.startswith("extras")]
    names = [name for name in names if name.startswith(tuple(options.only))]
    kinds = ("loops", "numba") if options.gradients else ("ours", "nutpie")
    names = [name for name in names if name in RECURSIVE or not options.gradients]
    labels = [f"{kind} {name}" for name in names for kind in kinds]
    labels += [f"length {length}" for length in LENGTHS if options.gradients]
    found = iter(capped.run_all(lambda label: trial(label, options.root), labels, options))
    pairs = {name: (next(found), next(found)) for name in names}
    if options.gradients:
        rows = [[k, *(f"{1e6 * x['seconds']:.1f}" for x in pair)] for k, pair in pairs.items()]
        print(samplers.table(["Model", "Our gradient, µs", "Numba's"], rows), end="\n\n")
        for length, record in zip(LENGTHS, found, strict=True):
            seconds, size = (record[key] / length for key in ("seconds", "bytes"))
            print(
                f"Kalman filter of {length:,} steps: {1e9 * seconds:.0f} ns, {size:.0f} B a step."
            )
        return
    rows = [[name, *map(capped.ess_and_wait, pair)] for name, pair in pairs.items()]
    print(samplers.table(["Model", "Ours", "nutpie"], rows))
    ratios = [a.get("seconds", a["cpu"]) / b.get("seconds", b["cpu"]) for a, b in pairs.values()]
    bound = "under " * any(peer["outcome"] == "capped" for _, peer in pairs.values())
    print(
        f"\n**On {len(rows)} models our wait was {bound}{geometric_mean(ratios):.2f} of nutpie's.**"
    )


if __name__ == "__main__":
    main()
