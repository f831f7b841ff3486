"""The error in the weights of separate modes, beside SMC's and NUTS's.

python -m benchmarks.weighing --workers 1
"""

import argparse
import time

import arviz as az
import numpy as np
import pymc as pm

from benchmarks import capped, samplers
from benchmarks.modal_targets import TARGETS

USUAL, LONG = 1000, 8000  # draws of two runs, whose times show how many would take as long as SMC


def build(name):
    with pm.Model() as model:
        return model, np.array(TARGETS[name](np.random.default_rng(0)))


def weights(idata):
    return idata["posterior"]["mode"].values.mean(axis=(0, 1))


def judge(idata, exact):
    """The least ESS, and the largest error in standard errors."""
    draws = np.moveaxis(idata["posterior"]["mode"].values, -1, 0)
    ess = np.array([np.asarray(az.ess(x, method="mean")).item() for x in draws])
    return ess.min(), (np.abs(weights(idata) - exact) / np.sqrt(exact * (1 - exact) / ess)).max()


def smc(model, seed):
    """Its own `sampling_time` holds the compiling too, so the stages are timed."""
    seconds, stages = 0.0, {}

    def timed(stage):
        def run(kernel):
            nonlocal seconds
            began = time.perf_counter()
            stage(kernel)
            seconds += time.perf_counter() - began

        return run

    for name in ("update_beta_and_weights", "resample", "tune", "mutate"):
        stages[name] = timed(getattr(pm.smc.IMH, name))
    kernel = type("Timed", (pm.smc.IMH,), stages)
    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample_smc(kernel=kernel, model=model, random_seed=seed, **options), seconds


def beside_peers(name, seeds):
    model, exact = build(name)

    def ours(seed, **options):
        idata, _ = capped.attempt(model, seed, compute_convergence_checks=False, **options)
        return idata, idata["sample_stats"].attrs["sampling_time"]

    nutpie, runs = None if model.discrete_value_vars else samplers.Nutpie(model), []
    _, short, long = (ours(seeds, draws=draws)[1] for draws in (USUAL, USUAL, LONG))
    for seed in range(seeds):
        theirs = smc(model, seed)
        draws = USUAL + (LONG - USUAL) * max(theirs[1] - short, 0) / (long - short)
        runs.append([ours(seed, draws=round(draws)), theirs])
        if nutpie:
            runs[-1].append(nutpie(seed, cores=1)[:2])
    errors = np.mean([[np.mean((weights(i) - exact) ** 2) for i, _ in row] for row in runs], axis=0)
    seconds = np.median([[spent for _, spent in row] for row in runs], axis=0)
    figures = np.full((3, 2), np.nan)
    figures[: len(errors)] = np.column_stack([np.sqrt(errors), seconds])
    gain = errors[1] * seconds[1] / (errors[0] * seconds[0])
    return {"outcome": "ran", "figures": [*figures.ravel(), gain]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--only", nargs="*", default=[""], help="targets that begin with these")
    capped.add_options(parser, cap=600)
    options = parser.parse_args()
    columns = [f"{who}: {what}" for who in ("Ours", "SMC", "NUTS") for what in ("error", "s")]
    header = [*columns, "Gain over SMC"]
    names = [name for name in TARGETS if name.startswith(tuple(options.only))]
    rows = [
        [r["name"].capitalize(), *([f"{x:.3g}" for x in r.get("figures", ())] or [r["outcome"]])]
        for r in capped.run_all(lambda name: beside_peers(name, options.seeds), names, options)
    ]
    print(f"Over {options.seeds} seeds:\n\n{samplers.table(['Target', *header], rows)}")


if __name__ == "__main__":
    main()
