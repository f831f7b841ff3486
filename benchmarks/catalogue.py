"""Models that other people wrote, on defaults, beside nutpie.

python -m benchmarks.catalogue DIR

DIR is a checkout of ricardoV94/pymc-model-catalogue. The sampler was developed on the models
whose name has a SHA-1 that begins with 0 to 7. `--other-half` runs the rest.
"""

import argparse
import hashlib
import re
import sys
import time
from collections import Counter
from pathlib import Path
from statistics import geometric_mean

import arviz as az
import numpy as np

from benchmarks import capped, samplers

ELEMENTS = 20  # compared, of each variable
DISAGREES = 5.0  # standard errors, for the worst of up to hundreds of medians
SOUND_R_HAT, SOUND_ESS = 1.02, 200


def model_files(folder, other_half=False):
    files = sorted(path for path in Path(folder).glob("models*/*.py") if path.name[0] != "_")
    is_open = [hashlib.sha1(path.stem.encode()).hexdigest()[0] < "8" for path in files]
    return {
        path.stem: path for path, kept in zip(files, is_open, strict=True) if kept != other_half
    }


def build(path):
    """With the initial values, which the catalogue clears and a user would not."""
    source = re.sub(r"\w+\.rvs_to_initial_values = \{[^}]*\}", "pass", path.read_text())
    scope = {"__file__": str(path), "__name__": path.stem}
    sys.path.insert(0, str(path.parents[1]))
    exec(compile(source, path, "exec"), scope)
    return scope["build_model"]()[0]


def describe(idata, model):
    """Medians with their standard errors, and the worst ESS and R-hat, of some free elements."""
    medians, ess, r_hat = {}, [], []
    for rv in model.free_RVs:
        draws = idata["posterior"][rv.name].values.astype(float)
        draws = draws.reshape(*draws.shape[:2], -1)
        for i in range(0, draws.shape[2], max(1, draws.shape[2] // ELEMENTS)):
            if np.ptp(x := draws[..., i]) > 1e-12 * np.abs(x).max():
                ess.append(np.asarray(az.ess(x)).item())
                r_hat.append(np.asarray(az.rhat(x)).item())
                error = min(0.5 / np.sqrt(ess[-1]), 0.25)
                low, median, high = np.quantile(x, [0.5 - 2 * error, 0.5, 0.5 + 2 * error])
                medians[f"{rv.name}[{i}]"] = median, (high - low) / 4
    return {"medians": medians, "ess": min(ess, default=0), "r_hat": max(r_hat, default=1)}


def ours(path):
    model, began = build(path), time.perf_counter()
    idata, record = capped.attempt(model, 1)
    record["seconds"] = time.perf_counter() - began
    return record | (describe(idata, model) if idata is not None else {})


def nuts(path):
    model, began = build(path), time.perf_counter()
    if model.discrete_value_vars:
        return {"outcome": "discrete"}
    idata, _, gradients = samplers.Nutpie(model)(1, cores=1)
    record = {"seconds": time.perf_counter() - began, "gradients": gradients} | describe(
        idata, model
    )
    is_sound = record["r_hat"] < SOUND_R_HAT and record["ess"] > SOUND_ESS
    diverged = idata["sample_stats"]["diverging"].any()
    return record | {"outcome": "sound" if is_sound and not diverged else "unsound"}


def disagreement(first, second):
    a, b = first.get("medians", {}), second.get("medians", {})
    gaps = [abs(a[k][0] - b[k][0]) / np.hypot(a[k][1], b[k][1]) for k in a.keys() & b.keys()]
    return max(gaps, default=np.nan)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="*", default=[""], help="models that begin with these")
    parser.add_argument("--other-half", action="store_true")
    parser.add_argument("--nuts", choices=("all", "passed", "none"), default="all")
    parser.add_argument("--every", type=int, default=1, help="take only one model in so many")
    parser.add_argument("--rows", action="store_true", help="print one for each model")
    capped.add_options(parser, cap=120)
    options = parser.parse_args()
    files = model_files(options.folder, options.other_half)
    names = [name for name in files if name.startswith(tuple(options.only))][:: options.every]
    records = capped.run_all(lambda name: ours(files[name]), names, options)
    chosen = [r["name"] for r in records if options.nuts in ("all", r["outcome"])]
    peer_names = [f"{name} (nutpie)" for name in chosen]
    found = capped.run_all(lambda name: nuts(files[name.split()[0]]), peer_names, options)
    peers, rows, wrong = dict(zip(chosen, found, strict=True)), [], []
    for record in records:
        peer = peers.get(record["name"], {"outcome": "not run"})
        gap = disagreement(record, peer)
        if (record["outcome"], peer["outcome"]) == ("passed", "sound") and gap > DISAGREES:
            wrong.append(record["name"])
        figures = [
            " / ".join(f"{r[key]:,.0f}" if key in r else "–" for r in (record, peer))
            for key in ("ess", "gradients", "seconds")
        ]
        rows.append(
            [record["name"], f"{record['outcome']} / {peer['outcome']}", *figures, f"{gap:.1f}"]
        )
    if options.rows:
        print("Ours / nutpie; the gap is the largest between medians, in standard errors.\n")
        header = ["Model", "Outcome", "Least ESS", "Gradients", "Seconds", "Gap"]
        print(samplers.table(header, rows), end="\n\n")
    pairs = Counter(tuple(row[1].split(" / ")) for row in rows)
    print(samplers.table(["Ours", "nutpie", "Models"], [[*k, n] for k, n in pairs.most_common()]))
    both = [(r, peers.get(r["name"], {})) for r in records if r["outcome"] == "passed"]
    if sound := [(r, peer) for r, peer in both if peer.get("outcome") == "sound"]:
        waits = [r["seconds"] / peer["seconds"] for r, peer in sound]
        print(
            f"\n**On {len(sound)} models that both sampled soundly, our whole wait with compiling "
            f"was {geometric_mean(waits):.2f} of nutpie's (from {min(waits):.2f} to "
            f"{max(waits):.2f}).**\n\nMedians disagreed on {', '.join(wrong) or 'none of them'}."
        )


if __name__ == "__main__":
    main()
