"""Run many trials, each in a process of its own under a cap on its CPU time. Needs `fork`."""

import json
import multiprocessing
import multiprocessing.connection
import os
import resource
import signal
import time
import traceback
from pathlib import Path

import pymc as pm
from pymc.exceptions import SamplingError

from benchmarks import samplers
from pymc_circular import coalescence_summary, sample_circular


def add_options(parser, cap):
    parser.add_argument("--cap", type=int, default=cap, help="CPU seconds for each trial")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--log", type=Path, help="a file of JSON lines; trials in it are not rerun")


def attempt(model, seed, **options):
    """The result of a default run, if there is one, and a record of how it went."""
    try:
        idata = sample_circular(model=model, random_seed=seed, quiet=True, cores=1, **options)
    except (ValueError, SamplingError) as error:
        if not any(repr(name) in str(error) for name in model.named_vars):
            raise
        return None, {"outcome": "refused", "message": str(error)}
    summary, attrs = coalescence_summary(idata).loc["all"], idata["sample_stats"].attrs
    return idata, {
        "outcome": summary["status"],
        "message": summary["verdict"] if summary["status"] != "passed" else "",
        "gradients": attrs["gradient_evaluations"],
        "thin": attrs["thin"],
        "sampling": round(attrs["sampling_time"], 2),
    }


def ess_and_wait(record):
    """A cell of a table."""
    if "ess" not in record:
        return f"over {record['cpu']} s" if record["outcome"] == "capped" else record["outcome"]
    status = f" ({record['outcome']})" * (record["outcome"] in ("caution", "failed"))
    return f"ESS {record['ess']:,.0f} in {record['seconds']:.1f} s{status}"


def _child(trial, name, cap, pipe):
    resource.setrlimit(resource.RLIMIT_CPU, (cap, cap + 1))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        record = trial(name)
    except Exception:
        record = {"outcome": "crashed", "message": traceback.format_exc(limit=-4)}
    pipe.send(record | {"cpu": round(time.process_time(), 1)})
    os._exit(0)


def run_all(trial, names, options):
    """A record for each name. `trial(name)` returns a dict with an "outcome"."""
    samplers.silence()
    lines = options.log.read_text().splitlines() if options.log and options.log.exists() else []
    records = {record["name"]: record for record in map(json.loads, lines)}
    # Every trial then finds the kernels loaded, and Numba past what it does once in a process.
    with pm.Model() as model:
        count = pm.ZeroInflatedPoisson("count", 0.5, 1.0) + pm.Bernoulli("coin", 0.5)
        mean = pm.Normal("matrix", shape=(2, 2)).sum() + pm.VonMises("angle") + count
        pm.Laplace("x", mean, pm.HalfNormal("scale", 1 + time.time() % 1), shape=2)
    attempt(model, 0, draws=50, tune=100)

    context, running = multiprocessing.get_context("fork"), {}
    waiting = [name for name in names if name not in records]
    while waiting or running:
        while waiting and len(running) < options.workers:
            receiver, sender = context.Pipe(duplex=False)
            name = waiting.pop(0)
            process = context.Process(target=_child, args=(trial, name, options.cap, sender))
            process.start()
            sender.close()
            running[receiver] = name, process
        for receiver in multiprocessing.connection.wait(list(running)):
            name, process = running.pop(receiver)
            records[name] = {"name": name} | _receive(receiver, process, options.cap)
            if options.log:
                with options.log.open("a") as file:
                    print(json.dumps(records[name], default=float), file=file)
    return [records[name] for name in names]


def _receive(receiver, process, cap):
    with receiver:
        try:
            return receiver.recv()
        except EOFError:
            process.join()
            if -process.exitcode in (signal.SIGXCPU, signal.SIGKILL):
                return {"outcome": "capped", "cpu": cap}
            return {"outcome": "crashed", "message": f"exit code {process.exitcode}"}
        finally:
            process.join()
