"""`log_evidence`: the log marginal likelihood, by bridge sampling."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_circular.analysis.comparing import priors
from pymc_circular.analysis.comparing.bridge import Bridge
from pymc_circular.analysis.comparing.fits import Fit, more_careful, sample_quietly
from pymc_circular.analysis.comparing.integral import FEWEST_SHARED, log_integral
from pymc_circular.analysis.comparing.scaling import scaling_of
from pymc_circular.chains.execution.turns import taking_turns
from pymc_circular.pipeline import arguments
from pymc_circular.results import verdict
from pymc_circular.results.stored import Run
from pymc_circular.warning import warn

_log = logging.getLogger("pymc.circular")
_FEWEST_DRAWS = 100  # in all; and a chain needs a tenth of that for its autocorrelation
_MOST_RUNS = 4  # that are made for one integral, if none of them is sound


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood in nats, its Monte Carlo standard error, and any doubts."""

    estimate: float
    mcse: float
    note: str = ""
    scale_note: str = ""


def log_evidence(idata: Any, *, model: Any = None, random_seed: Any = None) -> Evidence:
    """Estimate the log marginal likelihood. That of one model less another's is a log Bayes factor.

    A proposal is fitted to a third of the draws, in the pilot's coordinates, and bridged to the
    rest. Every mode that the run found is counted, with its relabellings. A prior that is not known
    to integrate to one, such as a custom one or one that `ordered` cuts short, is normalised first.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_circular`, which may have been saved and loaded. If it lacks a free
        variable, was edited or was made with `step`, the model is sampled again.
    model : pymc.Model, optional
        The model that was sampled, with the same data. Default: the model in context.
    random_seed : int, sequence of int or numpy.random.Generator, optional
        Seeds the proposal's draws. Default: the run's seed, so one result gives one answer.

    Returns
    -------
    Evidence
        With `estimate` and `mcse`, in nats, and `note`, which is empty unless there is a doubt.
        `scale_note` is empty unless the model rescales an outcome from a `pm.Data`, in which case
        the evidence is that of the data.

    Warns
    -----
    UserWarning
        With the note: if the run failed or gave cause for doubt, if the proposal overlaps the
        posterior too little, or if the model has a Potential or an observed custom density.

    Raises
    ------
    ValueError
        If a prior is improper or cannot be normalised, or the model or its data is not the one that
        was sampled.

    References
    ----------
    Xiao-Li Meng and Wing Hung Wong, "Simulating ratios of normalizing constants via a simple
    identity", Statistica Sinica 6 (1996).
    """
    model = arguments.pymc_model(model)
    seed = None if random_seed is None else arguments.seed_from(random_seed)
    priors.refuse_improper(model)
    with taking_turns():
        fit = Fit(idata, model)
        _check_length(fit.stored.run)
        seed = fit.seed if seed is None else seed
        scalings = [scaling_of(model, rv) for rv in model.observed_RVs]
        log_mass, variance = _prior_mass(model, fit.stored.fingerprint, seed)
        found = log_integral(fit, seed) if fit.is_usable else _sampled_again(fit, seed)
    if math.isnan(found.log_ratio):
        raise ValueError(
            f"No proposal for {priors.listed(model.free_RVs)} overlaps the posterior, so the "
            "evidence cannot be estimated. `extend` can add draws; or use cross_validate."
        )
    note = " ".join([*_doubts(fit.stored.run, found), *_missing_constants(model)])
    if note:
        warn(f"The evidence is doubtful. {note}")
    if scale_note := " ".join(x.note for x in scalings if x.note):
        _log.info(scale_note)
    estimate = found.log_ratio - log_mass + sum(float(x.log_slopes.sum()) for x in scalings)
    return Evidence(estimate, math.sqrt(found.mcse**2 + variance), note, scale_note)


def _check_length(run: Run) -> None:
    draws = run.transitions // run.thin
    if min(len(run.chains), 10) * draws < _FEWEST_DRAWS:
        raise ValueError(
            f"The evidence needs at least {_FEWEST_DRAWS} draws, and a tenth of that in each "
            f"chain; this result has {len(run.chains)} × {draws}. `extend` can add more."
        )


def _prior_mass(model: Any, fingerprint: dict[str, Any], seed: int) -> tuple[float, float]:
    """Its log, and the variance of that. It is the evidence of a model with no data."""
    doubtful = priors.unnormalised(model)
    variables = [rv for rv in doubtful if not priors.is_sorted_sample(rv, model)]
    prior = priors.prior_of(model, variables)
    shapes = {name: shape for name, _, shape, _ in fingerprint["variables"]}
    known = (shapes[rv.name] for rv in doubtful if rv not in prior.free_RVs)
    log_mass = -sum(math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1) for shape in known)
    if not variables:
        return log_mass, 0.0
    found = _unseen_integral(prior, sample_quietly, seed)
    if found is None or found.shared_draws < FEWEST_SHARED:
        raise ValueError(
            f"The prior of {priors.listed(variables)} must be normalised, but integrating it alone "
            "failed, as it would if it were improper. Use one of PyMC's distributions with its "
            "default transform, or compare the models with cross_validate."
        )
    return log_mass + found.log_ratio, found.mcse**2


def _sampled_again(fit: Fit, seed: int) -> Bridge:
    """For a result whose own draws cannot be used."""
    if fit.stored.run.failed:  # which the user is told, so one more such run is no news
        return log_integral(fit.with_usable_draws(random_seed=seed), seed)
    _log.info("The result's own draws cannot be used here, so the model is sampled again.")
    sizes = {"draws": fit.stored.draws, "chains": len(fit.stored.run.chains)}
    if found := _unseen_integral(fit.model, partial(fit.refit, **sizes), seed):
        return found
    raise ValueError(
        "The result lacks a free variable, was edited or was made with `step`, and sampling the "
        "model again failed. Pass a whole result of sample_circular with the automatic steps."
    )


def _unseen_integral(model: Any, sample: Callable[..., Any], seed: int) -> Bridge | None:
    """From runs that the user cannot look into, and so is not warned of; None if they fail.

    A doubtful run is made again with more care. If none is sound, their spread joins the error.
    """
    doubtful: list[Bridge] = []
    options: dict[str, Any] = {}
    for number in range(_MOST_RUNS):
        own_seed = arguments.seed_from([seed, number]) if number else seed
        fit = Fit(sample(model, random_seed=own_seed, **options), model)
        run = fit.stored.run
        if run.failed and number:
            return None
        if not run.failed:
            found = log_integral(fit, own_seed)
            if not any(_doubts(run, found)):
                return found
            doubtful.append(found)
        options = options or more_careful(run)
    estimates = [x.log_ratio for x in doubtful]
    # Not the error of their mean, since they may share a bias.
    variance = np.var(estimates, ddof=1) + np.mean([x.mcse**2 for x in doubtful])
    return Bridge(float(np.mean(estimates)), math.sqrt(variance), doubtful[-1].shared_draws)


def _doubts(run: Run, found: Bridge) -> Iterator[str]:
    if run.failed:
        yield f"The run failed, so its draws may not be the posterior's: {verdict.outcome(run)}."
    elif concerns := verdict.concerns(run):
        yield f"The run gave cause for caution: {'; '.join(map(str, concerns))}."
    if found.shared_draws < FEWEST_SHARED:
        yield (
            f"The proposal overlaps the posterior in only {found.shared_draws:.0f} draws, so the "
            "error may be far larger than stated; `extend` can add more."
        )


def _missing_constants(model: Any) -> Iterator[str]:
    custom = [rv for rv in model.observed_RVs if priors.may_lack_constant(rv, model)]
    if terms := model.potentials + custom:
        yield (
            f"The term {priors.listed(terms)} is counted as it is written. Unless it is a "
            "normalised density, which PyMC does not check, the estimate is off by its constant."
        )
