"""`sample_circular`: check, compile, tune, run, report."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from pymc_circular.chains.execution.cluster import check_client
from pymc_circular.chains.execution.turns import taking_turns
from pymc_circular.pipeline import arguments
from pymc_circular.pipeline.ending import Ending
from pymc_circular.pipeline.reporting import announce, build_result
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.resources import usable_cores
from pymc_circular.pipeline.resuming import check_folder, seed_of
from pymc_circular.pipeline.stages import Stages
from pymc_circular.pipeline.warming import read_warm_start
from pymc_circular.progress import Progress
from pymc_circular.tuning.steps.repeat import coupled_steps
from pymc_circular.validation import flag, one_of, optional_number, positive, whole_number
from pymc_circular.warning import warn

StartFunction = Callable[[np.random.Generator], Mapping[str, Any]]


class _Default(int):
    """A number that the caller did not give."""


_DEFAULT_DRAWS = _Default(1000)


def sample_circular(
    draws: int = _DEFAULT_DRAWS,
    *,
    chains: int | None = 4,
    thin: int | None = None,
    starts: int = 10,
    start_from: Literal["pilot", "prior"] | StartFunction = "pilot",
    max_coalescence: int | None = None,
    step: Any = None,
    tune: int | None = None,
    reparameterize: bool = True,
    warm_start: Any = None,
    marginalize: bool = True,
    target_ess: float | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    method: Literal["parallel", "sequential"] = "parallel",
    client: Any = None,
    max_restarts: int | None = None,
    wrap: bool = True,
    on_failure: Literal["warn", "raise"] = "warn",
    cores: int | None = None,
    random_seed: Any = None,
    initvals: Any = None,
    var_names: Sequence[str] | None = None,
    target_accept: float | None = None,
    progressbar: bool | str = True,
    progressbar_theme: Any = None,
    quiet: bool = False,
    compute_convergence_checks: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    blas_cores: int | Literal["auto"] | None = "auto",
    model: Any = None,
    **kwargs: Any,
) -> Any:
    """Draw from the posterior by circularly-coupled MCMC, in place of `pm.sample`.

    Each chain is a circle: its first draw follows from its last, so there is no burn-in to
    discard. Further chains from far-apart starts, on the same random numbers, must meet the
    circle exactly; that they do is evidence about those starts, not a proof of convergence.

    Parameters
    ----------
    draws : int
        Draws stored for each chain.
    chains : int
        Independent circles. One is enough in theory; four keep R-hat working.
    thin : int, optional
        Transitions for each stored draw, so a circle has N = ``draws * thin``. By default the
        pilot picks it so that meeting takes a small part of N; it is 1 when `step` is given.
    starts : int
        Chains started from p0 for each circle (r), at evenly spread times. The parallel method
        cuts a circle into this many segments.
    start_from : "pilot", "prior" or callable
        The distribution of the starts (p0). "pilot" is overdispersed around every region that
        the pilot reached. A callable takes a NumPy Generator and returns a value for each free
        variable, by name, on the constrained scale. Impossible starts are drawn again. If a
        pilot runs, one start also begins in each region that it found.
    max_coalescence : int, optional
        Transitions after which a start that has not met is censored (k). Default (N - 1) // 2.
    step : step method or list of them, optional
        One transition, in order. Variables that it leaves out get automatic steps, and closing
        updates are added if it could never make chains meet exactly.
    tune : int, optional
        The pilot's budget, in iterations of one of its runs; never burn-in. Default: as many as
        it needs.
    reparameterize : bool
        Whether the pilot may fit a nonlinear change of coordinates, as funnels, ridges, heavy
        tails and latent Gaussian fields need. It fits none if `step` is given. Results are always
        in the model's variables.
    warm_start : InferenceData or DataTree, optional
        An earlier result for the same free variables, whose data or constants may have differed.
        A short pilot adjusts its tuning, and starts afresh if that no longer serves.
    marginalize : bool
        Whether discrete variables may be summed out where that pays, and drawn exactly for each
        stored draw. False keeps their Gibbs updates, as does a `step` for them or a callable
        `start_from`, whose starts include their values.
    target_ess : float, optional
        In place of `draws`: take enough that the smallest bulk or tail effective sample size
        should reach this, judging by a short trial.
    time_limit : float, optional
        Seconds for the pilot and the circles, compiling aside. The run is planned to fit, and at
        the limit returns what it has, marked as such.
    checkpoint : path, optional
        A folder to which work is saved as it is done. The same call resumes from it, and gives
        the draws of a run that was never stopped.
    method : "parallel" or "sequential"
        Run a circle's segments at once, or in order. Both give the same result to the bit.
    client : dask.distributed.Client, optional
        Run the pilot and the segments on a Dask cluster instead of on threads.
    max_restarts : int, optional
        The most new start states that a segment takes in the parallel method, after which its
        circle is finished in order. Default ``starts // 2 + 1``.
    wrap : bool
        If False, run an ordinary chain from p0, which does need burn-in.
    on_failure : "warn" or "raise"
        What to do if a circle does not close or a start is censored.
    cores : int, optional
        Threads; the draws do not depend on it. Default: all cores. A model with a Python Op
        uses one.
    random_seed : int, sequence of int or numpy.random.Generator, optional
        Seeds the whole run. The result's `random_seed` attribute replays it.
    initvals : dict or list of dict, optional
        Points on the constrained scale from which the pilot also searches. They do not narrow p0.
    var_names : list of str, optional
        The variables to store. It changes neither the draws nor what must meet.
    target_accept : float, optional
        The acceptance rate for tuned gradient steps. Default 0.87.
    progressbar : bool or str
        Whether to show a bar, which is one for the whole run.
    progressbar_theme : rich.theme.Theme, optional
        The colours of the bar.
    quiet : bool
        Silence the bar and the log, but never a failure's warning.
    compute_convergence_checks : bool
        Log PyMC's checks of divergences, R-hat and ESS. Coalescence is always checked.
    idata_kwargs : dict, optional
        `log_likelihood`, `log_prior`, `coords`, `dims` and `include_transformed`, as in
        `pm.sample`.
    blas_cores : int, "auto" or None
        BLAS threads in all, shared among `cores`. "auto" gives each one, so that results cannot
        depend on their number; None leaves BLAS alone.
    model : pymc.Model, optional
        Default: the model in context.
    **kwargs
        `backend="numba"` gives PyMC's graph to PyTensor's Numba backend as it is. The other
        keywords of `pm.sample` warn or raise, with the reason.

    Returns
    -------
    InferenceData (PyMC 5) or DataTree (PyMC 6)
        As from `pm.sample`, with `wrapped`, `coalescence_time` and `coalescence_censored` in
        `sample_stats`. A circle that did not close returns its second pass.

    Warns
    -----
    CoalescenceWarning
        If a circle did not close or a start was censored.

    Raises
    ------
    CoalescenceError
        Instead of the warning, if `on_failure` is "raise". Its `idata` holds the result.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling", Technical Report 9910,
    University of Toronto (1999, revised 2002).
    """
    target_accept = arguments.take_target_accept(target_accept, kwargs)
    backend = arguments.take_backend(kwargs)
    arguments.other_keywords(kwargs, inspect.signature(sample_circular).parameters)
    model = arguments.pymc_model(model)
    if target_ess is not None and draws is not _DEFAULT_DRAWS:
        raise ValueError("`target_ess` chooses the number of draws; give it or `draws`, not both.")
    folder = arguments.folder(checkpoint)
    if not callable(start_from) and not (
        isinstance(start_from, str) and start_from in ("pilot", "prior")
    ):
        raise ValueError(
            f'`start_from` must be "pilot", "prior" or a callable; got {start_from!r}.'
        )
    if client is not None:
        check_client(client)
    steps = [] if step is None else coupled_steps(step)
    chains = optional_number("chains", chains) or 4
    cores = optional_number("cores", cores) or usable_cores()
    stored = arguments.stored_names(var_names, model)
    request = Request(
        model=model,
        draws=whole_number("draws", draws),
        chains=chains,
        thin=optional_number("thin", thin) or (1 if steps else None),
        starts=whole_number("starts", starts),
        start_from=start_from,
        max_coalescence=optional_number("max_coalescence", max_coalescence),
        steps=steps,
        tune=optional_number("tune", tune, least=0),
        parallel=one_of("method", method, ("parallel", "sequential")) == "parallel",
        client=client,
        max_restarts=optional_number("max_restarts", max_restarts, least=0),
        wrap=flag("wrap", wrap),
        cores=cores,
        blas_threads=arguments.blas_threads(blas_cores, cores),
        seed=arguments.seed_from(seed_of(folder) if random_seed is None else random_seed),
        initvals=arguments.initial_values(initvals, chains),
        var_names=stored,
        target_accept=target_accept,
        reparameterize=flag("reparameterize", reparameterize),
        marginalize=flag("marginalize", marginalize),
        sums=None if marginalize and not callable(start_from) else (),
        options=arguments.result_options(idata_kwargs, model, stored),
        quiet=flag("quiet", quiet),
        checks=flag("compute_convergence_checks", compute_convergence_checks),
        on_failure=one_of("on_failure", on_failure, ("warn", "raise")),
        time_limit=positive("time_limit", time_limit, otherwise=""),
        target_ess=positive("target_ess", target_ess, otherwise=""),
        checkpoint=folder,
        backend=backend,
        warm_start=read_warm_start(warm_start),
    )
    arguments.check_starts(chains, request.starts)
    check_folder(request)
    if request.thin is not None and target_ess is None:
        arguments.check_circle(request.draws * request.thin, starts, max_coalescence)
    if not wrap:
        warn("With `wrap=False` the chain is an ordinary one from p0: discard a burn-in.")

    progress = partial(Progress, bool(progressbar) and not quiet, progressbar_theme, "Compiling")
    with taking_turns(), Ending() as ending:
        with ending.tidying(), Stages(request, progress, ending) as stages:
            stages.compile()
            planned = stages.tune()
            planned, circles = stages.run_circles(planned)
        result = build_result(stages.request, stages.compiled, *planned, circles, stages.seconds)
        announce(result, stages.request, stages.compiled, circles, stages.seconds, ending)
    return result
