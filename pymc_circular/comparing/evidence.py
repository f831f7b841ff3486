"""`log_evidence`: the log marginal likelihood, by bridge sampling."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_circular.comparing import priors
from pymc_circular.comparing.bridge import Bridge, bridge
from pymc_circular.comparing.fits import Fit, sample_quietly
from pymc_circular.comparing.proposal import Proposal, fit_proposal
from pymc_circular.comparing.spaces import Space, space_of
from pymc_circular.comparing.variants import RowFunction, as_rows
from pymc_circular.execution.executors import open_executor
from pymc_circular.execution.turns import taking_turns
from pymc_circular.native import Floats, Matrix
from pymc_circular.pipeline import arguments
from pymc_circular.pipeline.fields import with_field
from pymc_circular.pipeline.resources import usable_cores
from pymc_circular.results import verdict
from pymc_circular.results.stored import Run

_PURPOSE = 4  # of its random numbers, apart from the run's
_FITTING_SHARE = 1 / 3  # of each chain
_FEWEST_DRAWS = 100  # in all; and a chain needs a tenth of that for its autocorrelation
_MOST_ENTRIES, _AMPLE_DRAWS = 10**7, 4000  # beyond both, the draws are thinned to bound memory
_FIELD_THINNING = 2  # each draw costs two factorisations, where the run's cost about one
_FEWEST_SHARED = 25  # draws in the overlap, below which the error itself is unreliable


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood in nats, its Monte Carlo standard error, and any doubts."""

    estimate: float
    mcse: float
    note: str = ""


def log_evidence(idata: Any, *, model: Any = None, random_seed: Any = None) -> Evidence:
    """Estimate the log marginal likelihood. That of one model less another's is a log Bayes factor.

    A proposal is fitted to a third of the draws, in the pilot's coordinates, and bridged to the
    rest. Every mode that the run found is counted, with its relabellings. A prior that a transform
    such as `ordered` cuts short is normalised first.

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

    Warns
    -----
    UserWarning
        With the note: if the run failed or gave cause for doubt, if the proposal overlaps the
        posterior too little, or if the model has a Potential.

    Raises
    ------
    ValueError
        If a prior is improper, or the model or its data is not the one that was sampled.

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
        log_mass, variance, notes = _prior_mass(model, fit.stored.fingerprint, seed)
        fit = fit.with_usable_draws(random_seed=seed)
        found = _log_integral(fit, seed)
    note = " ".join([*_doubts(fit.stored.run, found), *notes, *_missing_constants(model)])
    if note:
        warnings.warn(f"The evidence is doubtful. {note}", stacklevel=2)
    return Evidence(found.log_ratio - log_mass, math.sqrt(found.mcse**2 + variance), note)


def _check_length(run: Run) -> None:
    draws = run.transitions // run.thin
    if min(len(run.chains), 10) * draws < _FEWEST_DRAWS:
        raise ValueError(
            f"The evidence needs at least {_FEWEST_DRAWS} draws, and a tenth of that in each "
            f"chain; this result has {len(run.chains)} × {draws}. `extend` can add more."
        )


def _prior_mass(
    model: Any, fingerprint: dict[str, Any], seed: int
) -> tuple[float, float, list[str]]:
    """Its log, the variance of that, and any doubts. It is the evidence of a model with no data."""
    doubtful = priors.unnormalised(model)
    variables = [rv for rv in doubtful if not priors.is_sorted_sample(rv, model)]
    prior = priors.prior_of(model, variables)
    shapes = {name: shape for name, _, shape, _ in fingerprint["variables"]}
    known = (shapes[rv.name] for rv in doubtful if rv not in prior.free_RVs)
    log_mass = -sum(math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1) for shape in known)
    if not variables:
        return log_mass, 0.0, []
    fit = Fit(sample_quietly(prior, random_seed=seed), prior)
    if fit.stored.run.failed:
        raise ValueError(
            f"The prior of {priors.listed(variables)} must be normalised, but sampling it alone "
            "failed, as it would if it were improper. Use one of PyMC's distributions with its "
            "default transform, or compare the models with cross_validate."
        )
    found = _log_integral(fit, seed)
    doubts = " ".join(_doubts(fit.stored.run, found))
    notes = [f"In normalising the prior of {priors.listed(variables)}: {doubts}"] if doubts else []
    return log_mass + found.log_ratio, found.mcse**2, notes


def _doubts(run: Run, found: Bridge) -> Iterator[str]:
    if run.failed:
        yield f"The run failed, so its draws may not be the posterior's: {verdict.outcome(run)}."
    elif concerns := verdict.concerns(run):
        yield f"The run gave cause for caution: {'; '.join(map(str, concerns))}."
    if found.shared_draws < _FEWEST_SHARED:
        yield (
            f"The proposal overlaps the posterior in only {found.shared_draws:.0f} draws, so the "
            "error may be far larger than stated; `extend` can add more."
        )


def _missing_constants(model: Any) -> Iterator[str]:
    if terms := model.potentials + list(filter(priors.may_lack_constant, model.observed_RVs)):
        yield (
            f"The term {priors.listed(terms)} is counted as it is written. Unless it is a "
            "normalised density, as a Potential seldom is, the estimate is off by its constant."
        )


def _log_integral(fit: Fit, seed: int) -> Bridge:
    """Of the model's density as it is written, over the unconstrained scale."""
    rng, posterior = np.random.default_rng([seed, _PURPOSE]), fit.stored.posterior
    with (
        fit.compiled() as compiled,
        open_executor(compiled.target.engine, usable_cores(), 1) as executor,
    ):
        target, chains = compiled.target, posterior.sizes["chain"]
        count, most = (
            chains * fit.stored.draws,
            max(_MOST_ENTRIES // target.layout.size, _AMPLE_DRAWS),
        )
        step = max(
            -(-count // most), _FIELD_THINNING if fit.tuning.sites and count >= _AMPLE_DRAWS else 1
        )
        posterior = posterior.isel(draw=slice(None, None, step))
        unconstrain = RowFunction(fit.model, posterior, compiled.points.unconstrained)
        positions = unconstrain(as_rows(fit.model, posterior))[:, target.kept]
        draws = np.arange(len(positions)) % posterior.sizes["draw"]
        is_early = draws < _FITTING_SHARE * posterior.sizes["draw"]
        space = space_of(target, with_field(fit.tuning, target), positions, is_early, executor)

        early, late = space.guess.folded(space.draws[is_early]), space.draws[~is_early]
        proposal = fit_proposal(space.guess, early, space.evaluate(early), space.groups)
        at_draws, at_proposed = (
            _log_ratios(x, space, proposal) for x in (late, proposal.draw(len(late), rng))
        )
    return bridge(at_draws.reshape(chains, -1), at_proposed[None])


@np.errstate(all="ignore")
def _log_ratios(rows: Matrix, space: Space, proposal: Proposal) -> Floats:
    lp = space.evaluate(rows)[:, -1]
    is_possible, ratios = np.isfinite(lp), np.full(len(lp), np.nan)
    ratios[is_possible] = lp[is_possible] - proposal.log_density(rows[is_possible])
    return ratios
