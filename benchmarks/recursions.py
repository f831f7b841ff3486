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

from benchmarks import capped, catalogue, posteriors, recursive_models, samplers
from benchmarks.checking import timing
from benchmarks.recursive_models import LIBRARY, RECURSIVE
from pymc_circular.density import target
from pymc_circular.density.checking import Check
from pymc_circular.pipeline import compiling

LENGTHS = (300, 3000, 30_000)
TIMED = 0.5  # CPU seconds of gradients, far more than a tick of the clock


def ours(name, root):
    model, began = recursive_models.build(name, root), time.process_time()
    with (
        timing(target, "grad") as deriving,
        timing(compiling, "compile_model") as building,
        timing(Check, "at") as comparing,
    ):
        idata, record = capped.attempt(model, 1)
    record["seconds"] = time.process_time() - began
    record |= {"deriving": sum(deriving), "compiling": sum(building), "comparing": sum(comparing)}
    if "-" in name:
        record["error"] = posteriors.errors(idata, posteriors.reference(name, root))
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
    parser.add_argument(
        "--kinds", nargs="*", default=["ours", "nutpie", "loops", "numba", "length"]
    )
    capped.add_options(parser, cap=600)
    options = parser.parse_args()
    has_extras = importlib.util.find_spec("pymc_extras") is not None
    names = [x for x in RECURSIVE | LIBRARY if has_extras or not x.startswith("extras")]
    names = [name for name in names if name.startswith(tuple(options.only))]
    subjects = dict.fromkeys(("ours", "nutpie"), names) | {"length": LENGTHS}
    subjects |= {kind: [x for x in names if x in RECURSIVE] for kind in ("loops", "numba")}
    labels = [f"{kind} {name}" for kind in options.kinds for name in subjects[kind]]
    found = capped.run_all(lambda label: trial(label, options.root), labels, options)
    records = dict(zip(labels, found, strict=True))

    def figure(kind, name, key="seconds"):
        return records.get(f"{kind} {name}", {}).get(key, np.nan)

    rows, waits, gains = [], {}, {}
    for name in names:
        waits[name] = figure("ours", name) / figure("nutpie", name)
        gains[name] = figure("numba", name) / figure("loops", name)
        pair = [records.get(f"{kind} {name}", {}) for kind in ("ours", "nutpie")]
        rows.append(
            [
                name,
                " / ".join(r.get("outcome", "–") for r in pair),
                " / ".join(f"{r.get('seconds', np.nan):.1f}" for r in pair),
                f"{waits[name]:.2f}",
                *(
                    f"{figure('ours', name, key):.1f}"
                    for key in ("compiling", "deriving", "comparing")
                ),
                f"{catalogue.disagreement(*pair):.1f}",
                f"{figure('ours', name, 'error'):.1f}",
                f"{1e6 * figure('loops', name):.1f} / {1e6 * figure('numba', name):.0f}",
            ]
        )
    header = [
        "Model",
        "Outcome",
        "CPU seconds",
        "Ratio",
        "Compiling",
        "Deriving",
        "Comparing",
        "Gap",
        "Error",
        "Gradient, µs",
    ]
    print("Ours / the peer's. The gap is from nutpie, and the error from the reference draws: the")
    print(f"largest of each, in standard errors.\n\n{samplers.table(header, rows)}\n")
    for label, ratios in (("Wait over nutpie's", waits), ("Gradient, times as fast", gains)):
        if known := [x for name, x in ratios.items() if name in RECURSIVE and np.isfinite(x)]:
            print(f"{label}: {geometric_mean(known):.2f} over {len(known)} written by hand.")
    for length in LENGTHS if "length" in options.kinds else ():
        seconds, size = (figure("length", length, key) / length for key in ("seconds", "bytes"))
        print(f"Kalman filter of {length:,} steps: {1e9 * seconds:.0f} ns and {size:.0f} B a step.")


if __name__ == "__main__":
    main()
