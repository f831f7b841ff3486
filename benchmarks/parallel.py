"""One chain on many cores: measured on two, replayed for more, and the paper's parallel run."""

import argparse
import logging
import math
import time
import warnings
from contextlib import contextmanager

import numpy as np
from distributed import Client, LocalCluster

from benchmarks import posteriors, replay, samplers
from pymc_circular import sample_circular
from pymc_circular.models import polytomous_logistic, polytomous_schedule, simulate_polytomous

WELLS = "wells_data-wells_dist100ars_model"
SCHOOLS = "eight_schools-eight_schools_noncentered"
QUIET = {"quiet": True, "compute_convergence_checks": False}
SEED = 0
NUTS_CHAINS, NUTS_DRAWS = 16, 1000
PAPER_RUNS = 20


def show(title, header, rows):
    print(f"\n{title}\n\n{samplers.table(header, rows)}", flush=True)


@contextmanager
def local_client(workers):
    settings = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    settings["silence_logs"] = logging.CRITICAL  # workers complain as their cluster closes
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **settings) as c,
        Client(c, set_as_default=False) as client,
    ):
        yield client


def timed(model, draws, repeats, **settings):
    """The median `sampling_time` of identical runs, and their gradient count."""
    settings |= {"model": model, "random_seed": SEED} | QUIET
    sample_circular(100, **settings)  # so that any workers have compiled the model
    runs = [sample_circular(draws, **settings)["sample_stats"].attrs for _ in range(repeats)]
    return np.median([run["sampling_time"] for run in runs]), runs[0]["gradient_evaluations"]


def methods(options):
    def rows():
        for label, name in (("eight schools", SCHOOLS), ("wells", WELLS)):
            model = posteriors.build(name, options.posteriordb)
            for method in ("sequential", "parallel"):
                seconds, gradients = timed(model, 1000, 5, cores=1, method=method)
                yield label, method, f"{gradients:,}", f"{seconds:.3f}"

    title = "Default runs on one core, pilot included"
    show(title, ("Posterior", "Method", "Gradients", "Seconds"), rows())


def speed_up(options):
    model = posteriors.build(WELLS, options.posteriordb)

    def on_threads(cores):
        return timed(model, options.draws, options.repeats, chains=1, cores=cores)[0]

    def on_dask(workers):
        with local_client(workers) as client:
            return timed(model, options.draws, options.repeats, chains=1, client=client)[0]

    def rows():
        for label, seconds in (("threads", on_threads), ("Dask", on_dask)):
            one, two = seconds(1), seconds(2)
            yield label, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"

    title = f"One chain of {options.draws:,} draws on wells, pilot included"
    show(title, ("Executor", "One core (s)", "Two cores (s)", "Ratio"), rows())


def dask_overheads():
    """The seconds that a batch of one empty task takes, and that each further task adds."""
    with local_client(1) as client:

        def batch(size):
            began = time.perf_counter()
            client.gather(client.map(abs, range(size), pure=False))
            return time.perf_counter() - began

        single, many = (np.median([batch(size) for _ in range(7)]) for size in (1, 201))
    return single, (many - single) / 200


class Nuts:
    """Recorded chains of nutpie with its default warm-up, from which any number are pictured."""

    def __init__(self, model):
        settings = {"draws": NUTS_DRAWS, "chains": NUTS_CHAINS, "cores": 1}
        result, seconds, gradients = samplers.Nutpie(model)(SEED, **settings)
        self.warm_up = result["warmup_sample_stats"]["n_steps"].values.sum(axis=1)
        self.steps = result["sample_stats"]["n_steps"].values
        self.seconds_per_gradient = seconds / gradients
        self.ess_per_draw = posteriors.smallest_ess(result, model) / self.steps.size

    def critical_path(self, ess, workers):
        """In gradients: the slowest of up to NUTS_CHAINS chains, with its share of the draws."""
        draws = math.ceil(ess / self.ess_per_draw / workers)
        return (self.warm_up + draws * self.steps.mean(axis=1))[:workers].max()


def simulated(options):
    model = posteriors.build(WELLS, options.posteriordb)
    nuts, overheads = Nuts(model), dask_overheads()

    def rows():
        for workers in options.workers:
            settings = {"model": model, "starts": workers, "random_seed": SEED} | QUIET
            result, run = replay.record(options.draws, **settings)
            ess = posteriors.smallest_ess(result, model)
            ours = run.caller_gradients + replay.critical_path(run.gradients, workers)
            theirs = nuts.critical_path(ess, workers)
            seconds = [
                run.caller_seconds + replay.critical_path(run.seconds, workers),
                run.caller_seconds
                + replay.critical_path(replay.as_tasks(run, workers), workers, *overheads),
                theirs * nuts.seconds_per_gradient,
            ]
            counts = (f"{count:,.0f}" for count in (ess, ours, theirs))
            yield workers, *counts, *(f"{value:.2f}" for value in seconds)

    title = (
        f"SIMULATED critical paths for {options.draws:,} draws on wells, pilot and warm-up "
        f"included. Dask is charged {1000 * overheads[0]:.0f} ms a batch and "
        f"{1000 * overheads[1]:.1f} ms a task."
    )
    gradients, seconds = ("Circle (gradients)", "NUTS (gradients)"), ("Circle (s)", "On Dask (s)")
    show(title, ("Workers", "ESS", *gradients, *seconds, "NUTS (s)"), rows())


def paper(options):
    runs = []
    for seed in range(PAPER_RUNS):
        model = polytomous_logistic(*simulate_polytomous(random_seed=seed))
        settings = {"chains": 1, "starts": 10, "start_from": "prior", "max_restarts": 10} | QUIET
        with warnings.catch_warnings(action="ignore"):  # failures are counted below
            step = polytomous_schedule(model)
            result = sample_circular(100, step=step, model=model, random_seed=seed, **settings)
        runs.append(result["sample_stats"])

    def row(label, name, theirs):
        values = [run.attrs[name] for run in runs]
        return label, theirs, f"{np.median(values):g}", f"{min(values)} to {max(values)}"

    closed = sum(bool(run["wrapped"].all()) for run in runs)
    censored = sum(int(run["coalescence_censored"].sum()) for run in runs)
    title = (
        f"Section 5's run (N = 100, r = 10, prior starts) on {PAPER_RUNS} simulated data sets: "
        f"{closed} circles closed, and {censored} of {10 * PAPER_RUNS} starts were censored"
    )
    rows = row("Stages", "restart_stages", 3), row("Iterations", "segment_transitions", 268)
    show(title, ("", "The paper's one run", "Median", "Range"), rows)


PARTS = {part.__name__: part for part in (methods, speed_up, simulated, paper)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriordb", help="a clone of posteriordb; all but `paper` need it")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--draws", type=int, default=50_000)
    parser.add_argument("--workers", type=int, nargs="+", default=[8, 64, 512], help="simulated")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if options.posteriordb is None and options.parts != ["paper"]:
        parser.error("--posteriordb is required")
    logging.getLogger("pymc").setLevel(logging.WARNING)
    for name in options.parts:
        PARTS[name](options)


if __name__ == "__main__":
    main()
