"""One run of 4 × 1000 draws on two cores, by this library or by a peer, with what it cost."""

import logging
import time
import warnings
from typing import Any, NamedTuple

from pymc_circular import sample_circular

CORES = 2


class Outcome(NamedTuple):
    idata: Any
    seconds: float  # tuning and sampling; neither compiling nor conversion to ArviZ
    gradients: int


def silence():
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")


def circular(model, seed, **options):
    idata = sample_circular(model=model, random_seed=seed, cores=CORES, quiet=True, **options)
    attrs = idata["sample_stats"].attrs
    return Outcome(idata, attrs["sampling_time"], attrs["gradient_evaluations"])


def _leapfrog_steps(idata):
    groups = "warmup_sample_stats", "sample_stats"
    return int(sum(idata[group]["n_steps"].sum() for group in groups))


class Nutpie:
    def __init__(self, model):
        import nutpie

        self._sample, self._compiled = nutpie.sample, nutpie.compile_pymc_model(model)

    def __call__(self, seed, adaptation="diag", **options):
        began = time.perf_counter()
        running = self._sample(
            self._compiled,
            **{"draws": 1000, "chains": 4, "cores": CORES} | options,
            seed=seed,
            adaptation=adaptation,
            progress_bar=False,
            blocking=False,
        )
        # The public `wait` also converts the trace, which our own time leaves out.
        running._sampler.wait(None)
        seconds = time.perf_counter() - began
        idata = running.wait()
        return Outcome(idata, seconds, _leapfrog_steps(idata))


def table(header, rows):
    """As Markdown."""
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
