"""`extend`: more draws or more starts for a finished run, with no pilot."""

from typing import Any, Literal

from pymc_circular.chains.execution.cluster import check_client
from pymc_circular.chains.execution.executors import open_executor
from pymc_circular.chains.execution.turns import taking_turns
from pymc_circular.pipeline import arguments
from pymc_circular.pipeline.clock import Clock
from pymc_circular.pipeline.compiling import compile_model
from pymc_circular.pipeline.continuing import (
    check_model,
    known_chains,
    request_to_continue,
)
from pymc_circular.pipeline.ending import Ending
from pymc_circular.pipeline.planning import look_ahead
from pymc_circular.pipeline.reporting import announce, build_result
from pymc_circular.pipeline.resources import usable_cores
from pymc_circular.pipeline.running import run_circles
from pymc_circular.progress import Progress
from pymc_circular.results.continuation import read_continuation
from pymc_circular.validation import flag, one_of, optional_number


def extend(
    idata: Any,
    *,
    draws: int | None = None,
    starts: int | None = None,
    model: Any = None,
    step: Any = None,
    start_from: Any = None,
    on_failure: Literal["warn", "raise"] = "warn",
    cores: int | None = None,
    client: Any = None,
    blas_cores: int | Literal["auto"] | None = "auto",
    progressbar: bool | str = True,
    quiet: bool = False,
    compute_convergence_checks: bool = True,
) -> Any:
    """Lengthen a run's circles, add starts to them, or finish a run that was stopped.

    The transition and the random numbers are those of the first run, so the draws are those of a
    run that was that long from the outset. Only the first few old draws change, as the circle
    wraps again. Extending until a run passes selects among runs, and weakens what a pass says.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_circular` or of `extend`, which may have been saved and loaded. It is
        not changed.
    draws : int, optional
        Draws for each chain, in all. Default: as many as were planned.
    starts : int, optional
        Starts for each circle, in all. More leave the draws as they are, and sharpen the bound
        on their error.
    model : pymc.Model, optional
        The model that was sampled, with the same data. Default: the model in context.
    step : step method or list of them, optional
        Needed only if the run's steps had a `conditional`.
    start_from : callable, optional
        Needed only if the run's was a callable.
    on_failure, cores, client, blas_cores, progressbar, quiet, compute_convergence_checks
        As in `sample_circular`.

    Returns
    -------
    InferenceData (PyMC 5) or DataTree (PyMC 6)
        A new result, whose `extensions` attribute counts the calls that made it. Log densities
        are computed again, and groups that were predicted from the old draws are left out.

    Raises
    ------
    ValueError
        If the model or its data is not the one that was sampled, if the result's variables were
        changed or reordered, as Bambi's are, or if the version that stored it could not extend.
    """
    old = read_continuation(idata)
    draws, starts = optional_number("draws", draws), optional_number("starts", starts)
    if client is not None:
        check_client(client)
    cores = optional_number("cores", cores) or usable_cores()
    request, tuning = request_to_continue(
        old,
        model=arguments.pymc_model(model),
        draws=draws,
        starts=starts,
        step=step,
        start_from=start_from,
        client=client,
        cores=cores,
        blas_threads=arguments.blas_threads(blas_cores, cores),
        quiet=flag("quiet", quiet),
        checks=flag("compute_convergence_checks", compute_convergence_checks),
        on_failure=one_of("on_failure", on_failure, ("warn", "raise")),
    )
    with taking_turns(), Ending() as ending:
        with (
            ending.tidying(),
            Progress(bool(progressbar) and not quiet, first_phase="Compiling") as progress,
        ):
            compiled = compile_model(request)
            check_model(old.fingerprint, compiled.fingerprint)
            tuning = tuning.for_model(compiled.target.graph)
            engine, clock = compiled.target.engine, Clock(None)
            with open_executor(engine, cores, request.blas_threads, client) as executor:
                known = known_chains(old, request, compiled, tuning)
                run_plan = look_ahead(request, compiled, tuning, executor, clock, old.draws)
                circles = run_circles(
                    request,
                    compiled,
                    tuning,
                    run_plan.pace,
                    executor,
                    progress,
                    clock,
                    ending,
                    known,
                )
                seconds, ending.has_draws = clock.elapsed(), True
        result = build_result(request, compiled, tuning, run_plan, circles, seconds, old)
        announce(result, request, compiled, circles, seconds, ending)
    return result
