"""What extending, resuming, a time limit, a target ESS and a refit cost, and whether they hold.

python -m benchmarks.long_runs --posteriordb DIR
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from statistics import median

import numpy as np
import pymc as pm

from benchmarks import posteriors, samplers
from benchmarks.many_rows import logistic
from pymc_circular import coalescence_summary, extend, sample_circular
from pymc_circular.chains.execution.checkpoint import Checkpoint

ROWS = 20_000
QUIET = {"quiet": True, "compute_convergence_checks": False}


def attrs(idata):
    return idata["sample_stats"].attrs


def extension(options):
    model = logistic(ROWS)
    first = sample_circular(model=model, random_seed=0, **QUIET)
    rows = [["1,000 draws", attrs(first)["gradient_evaluations"]]]
    for draws in (1100, 2000):
        longer = extend(first, draws=draws, model=model, **QUIET)
        rows.append([f"Extended to {draws:,}", attrs(longer)["gradient_evaluations"]])
    print(samplers.table(["Run", "Gradients"], rows))


def kills(options):
    """Each trial is a forked process, so that the kill falls in the run and not in the imports."""
    model, rng = logistic(ROWS), np.random.default_rng(0)

    def run(folder):
        return sample_circular(5000, model=model, random_seed=0, checkpoint=folder, **QUIET)

    run(None)
    seconds, equal = attrs(whole := run(None))["sampling_time"], []
    for share in [0.75, *rng.random(options.kills - 1) ** 2]:  # squared, so that many hit the pilot
        with tempfile.TemporaryDirectory() as folder:
            process = multiprocessing.get_context("fork").Process(target=run, args=(folder,))
            process.start()
            time.sleep(share * seconds)
            process.kill()
            process.join()
            resumed = run(folder)
        equal.append(np.array_equal(resumed["posterior"]["beta"], whole["posterior"]["beta"]))
        if share == 0.75:
            rest = attrs(resumed)["sampling_time"]
            print(f"Killed at 3/4 of {seconds:.1f} s, the rest took {rest:.1f} s.")
    print(f"{sum(equal)} of {len(equal)} resumed runs had the bits of the unbroken one.")


def overhead(options):
    """Time in the checkpoint's own methods, since whole runs differ by more than that."""
    spent = []

    def timed(method):
        def run(*arguments, **keywords):
            began = time.perf_counter()
            result = method(*arguments, **keywords)
            spent.append(time.perf_counter() - began)
            return result

        return run

    for name in ("recall", "remember", "flush"):
        setattr(Checkpoint, name, timed(getattr(Checkpoint, name)))
    with tempfile.TemporaryDirectory() as folder:
        idata = sample_circular(
            150_000, model=logistic(ROWS), random_seed=0, checkpoint=folder, **QUIET
        )
    print(f"Checkpointing took {sum(spent):.2f} s of {attrs(idata)['sampling_time']:.0f} s.")


def time_limit(options):
    x = np.linspace(0, 10, 300)[:, None]
    with pm.Model() as model:
        kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 4, 2))
        f = pm.gp.Latent(cov_func=kernel).prior("f", x)
        pm.Poisson(
            "y", pm.math.exp(f), observed=np.random.default_rng(0).poisson(np.exp(np.sin(x[:, 0])))
        )
    idata = sample_circular(model=model, random_seed=0, time_limit=20, **QUIET)
    found, draws = attrs(idata), idata["posterior"].sizes["draw"]
    again = sample_circular(
        draws,
        model=model,
        random_seed=0,
        thin=found["thin"],
        tune=found.get("tune"),
        chains=4,
        wrap="stopped_by" not in found,
        starts=1,
        max_coalescence=1,
        **QUIET,
    )
    chains = idata["posterior"]["chain"].values
    is_same = np.array_equal(again["posterior"]["f"].values[chains], idata["posterior"]["f"])
    print(
        f"{len(chains)} x {draws} draws in {found['sampling_time']:.1f} s, status "
        f"{coalescence_summary(idata).loc['all', 'status']}, "
        f"stopped by {found.get('stopped_by')}; replays: {is_same}."
    )


def target_ess(options):
    rows = []
    for name in posteriors.POSTERIORS if options.posteriordb else ():
        model = posteriors.build(name, options.posteriordb)
        idata = sample_circular(model=model, random_seed=0, target_ess=10_000, **QUIET)
        rows.append(
            [
                name.split("-")[0],
                idata["posterior"].sizes["draw"],
                f"{posteriors.smallest_ess(idata, model):,.0f}",
            ]
        )
    print(samplers.table(["Posterior", "Draws", "Least ESS"], rows))


def refits(options):
    import nutpie

    rng = np.random.default_rng(0)

    def data():
        return {"x": (x := rng.normal(size=(100, 3))), "seen": rng.normal(x.sum(axis=1))}

    with pm.Model() as model:
        x, seen = (pm.Data(*item) for item in data().items())
        pm.Normal(
            "y", pm.Normal("a") + x @ pm.Normal("b", shape=3), pm.HalfNormal("s"), observed=seen
        )
    compiled = nutpie.compile_pymc_model(model)

    def ours(values):
        pm.set_data(values, model=model)
        sample_circular(model=model, cores=2, **QUIET)

    def theirs(values):
        nutpie.sample(compiled.with_data(**values), chains=4, cores=2, progress_bar=False)

    def seconds(fit, values):
        began = time.perf_counter()
        fit(values)
        return time.perf_counter() - began

    times = [
        [seconds(fit, values) for fit in (ours, theirs)] for values in (data() for _ in range(21))
    ]
    print(
        "Median refit: ours {:.3f} s, nutpie {:.3f} s.".format(
            *map(median, zip(*times[1:], strict=True))
        )
    )
    for count in range(1, 1001):
        ours(data())
        if count in (100, 1000):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"Peak memory after {count}: {peak:.0f} MiB.")


PARTS = {
    part.__name__: part for part in (extension, kills, overhead, time_limit, target_ess, refits)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--posteriordb", help="a folder in posteriordb's layout")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--kills", type=int, default=20)
    options = parser.parse_args()
    samplers.silence()
    for name in options.parts:
        PARTS[name](options)


if __name__ == "__main__":
    main()
