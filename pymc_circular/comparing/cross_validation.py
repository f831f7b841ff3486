"""`cross_validate`: the expected log predictive density, from exact refits."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_circular import _compat
from pymc_circular.comparing.bridge import bridge, effective_size, kish_size
from pymc_circular.comparing.fits import Fit
from pymc_circular.comparing.folds import Fold, is_loo, read_folds
from pymc_circular.comparing.likelihood import Likelihood, observed_variable
from pymc_circular.comparing.priors import listed
from pymc_circular.execution.cluster import check_client
from pymc_circular.execution.turns import taking_turns
from pymc_circular.native import Floats
from pymc_circular.pipeline import arguments
from pymc_circular.progress import Progress
from pymc_circular.results import verdict
from pymc_circular.results.checks import CoalescenceError, CoalescenceWarning
from pymc_circular.results.stored import Run, read_group, read_run
from pymc_circular.validation import flag, one_of, optional_number, whole_number

_FEWEST_DRAWS = 20  # that carry an estimate; with fewer it is too low, and so is its error
_LEAST_ESS = 100  # of a fold's log likelihood
_FITTED_DRAWS = 1000  # for the effective number of parameters, which is only a diagnostic
_MOST_NAMED = 5
# Draws of a refit. The first leave an error far below that of the sample of observations, unless
# an estimate rests on so few.
_LENGTHS, _ENOUGH_DRAWS = (500, 4000), 30


class _Score(NamedTuple):
    elpd: Floats  # of each held-out observation
    mcse: float  # of their total
    fewest_draws: float


class _Row(NamedTuple):
    status: str
    held_out: int
    elpd: float
    mcse: float
    fewest_draws: float
    gradients: int
    verdict: str


def cross_validate(
    idata: Any,
    folds: Any = 10,
    *,
    var_name: str | None = None,
    model: Any = None,
    draws: int | None = None,
    chains: int = 2,
    random_seed: Any = None,
    on_failure: Literal["warn", "raise"] = "warn",
    cores: int | None = None,
    client: Any = None,
    progressbar: bool = True,
    quiet: bool = False,
) -> Any:
    """Score a model by how well it predicts observations that it was not fitted to.

    Each fold is sampled afresh from the fit's tuning, with the held-out terms of the likelihood
    given no weight. The model needs no `pm.Data`, and is not changed. Effects that only held-out
    observations inform are thereby integrated over their prior.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_circular`, which may have been saved and loaded.
    folds : int, array-like, iterable of (train, test), or "loo"
        A number of random folds; or a label for each observation, in the model's order, to hold out
        each label in turn; or pairs of row indices, or a scikit-learn splitter that gives them.
        "loo" holds out each observation by importance sampling, and refits where Pareto k is high.
    var_name : str, optional
        The observed variable to hold out. Needed only if there are several; the others stay.
    model : pymc.Model, optional
        The model that was sampled, with the same data. Default: the model in context.
    draws : int, optional
        For each chain of a refit. Default: 500, and 4,000 for a fold whose estimate would otherwise
        rest on a few draws.
    chains : int
        Of each refit.
    random_seed : int, sequence of int or numpy.random.Generator, optional
        Seeds the random folds and the refits. By default the folds are the same for every model
        with as many observations, as a comparison needs, and the refits follow the run's seed.
    on_failure : "warn" or "raise"
        What to do if a refit fails its coalescence checks.
    cores, client, progressbar, quiet
        As in `sample_circular`. The result does not depend on them.

    Returns
    -------
    arviz.ELPDData
        For `arviz.compare`, on the log scale. On either version of ArviZ it has `elpd`, `se`, `p`,
        `warning`, and `elpd_i` for each observation that was held out. Its `folds` is a DataFrame
        with a row for each refit:

        - ``status``, ``verdict``: "passed", "caution" or "failed", and why.
        - ``held_out``, ``elpd``, ``mcse``: the observations, their total, and its Monte Carlo
          error.
        - ``fewest_draws``: how many draws, in effect, carry its least certain observation.
        - ``gradients``: what the refit cost.

    Warns
    -----
    CoalescenceWarning
        If a refit failed. Its values are still in the total.
    UserWarning
        If a fold is doubtful, as when its estimate rests on a few draws.

    Raises
    ------
    ValueError
        Before any sampling, if the folds are faulty, the likelihood is a Potential or does not
        factorise, or the model or its data is not the one that was sampled.
    """
    model = arguments.pymc_model(model)
    seed = None if random_seed is None else arguments.seed_from(random_seed)
    lengths = _LENGTHS if draws is None else (whole_number("draws", draws),)
    workers = {"cores": optional_number("cores", cores), "client": client}
    options = workers | {"chains": whole_number("chains", chains)}
    one_of("on_failure", on_failure, ("warn", "raise"))
    shows_bar = not flag("quiet", quiet) and bool(progressbar)
    if client is not None:
        check_client(client)
    with taking_turns(), Progress(shows_bar, first_phase="Compiling") as progress:
        likelihood = Likelihood(model, observed_variable(model, var_name))
        rng, size = np.random.default_rng(seed or 0), math.prod(likelihood.shape)
        chosen = [] if is_loo(folds) else read_folds(folds, likelihood.shape, rng)
        fit = Fit(idata, model)
        seed = fit.seed if seed is None else seed
        _warn_of_potentials(model)
        fit = fit.with_usable_draws(random_seed=seed, quiet=quiet, **workers)

        elpd, whole, pareto = np.full(size, np.nan), None, None
        if is_loo(folds):
            whole = likelihood.at(fit.stored.posterior, slice(None))
            elpd, pareto = _importance_sampled(whole)
            poor = np.flatnonzero(~(pareto[0] <= pareto[1]))
            chosen, pareto[0][poor] = [Fold(int(k), None, np.array([k])) for k in poor], 0.0
        rows: list[_Row] = []
        progress.phase("Refitting the folds", lambda: len(rows) / max(len(chosen), 1))
        for number, fold in enumerate(chosen):
            options["random_seed"] = arguments.seed_from([seed, number])
            result, score, cost = _refit(fit, likelihood, fold, whole, lengths, options)
            elpd[fold.test] = score.elpd
            rows.append(row := _row(result, score, cost))
            if on_failure == "raise" and row.status == "failed":
                error = CoalescenceError(f"The refit for fold {fold.label} failed. {row.verdict}")
                error.idata = result
                raise error
            progress.tick()
        fitted = _fitted_density(likelihood, fit.stored.posterior)

    labels = pd.Index([fold.label for fold in chosen], name="fold", tupleize_cols=False)
    table = pd.DataFrame(rows, labels, list(_Row._fields))
    doubts = list(_doubts(table, fit.stored.run if pareto else None))
    for message, category in doubts:
        warnings.warn(message, category, stacklevel=2)
    tested = np.arange(size) if pareto else np.sort(np.concatenate([x.test for x in chosen]))
    return _compat.elpd_data(
        elpd_i=likelihood.labelled(elpd, tested),
        p=float((fitted - elpd)[tested].sum()),
        n_samples=lengths[0] * chains if whole is None else whole[..., 0].size,
        warning=bool(doubts),
        pareto=pareto and (likelihood.labelled(pareto[0], tested), pareto[1]),
        folds=table,
    )


def _refit(
    fit: Fit,
    likelihood: Likelihood,
    fold: Fold,
    whole: np.ndarray | None,
    lengths: tuple[int, ...],
    options: dict[str, Any],
) -> tuple[Any, _Score, int]:
    """With its cost in gradients. `whole` is the fit's own log likelihood, if one is left out."""
    weighted, cost = likelihood.weighted(fold.weights(math.prod(likelihood.shape))), 0
    for draws in lengths:
        result = fit.refit(weighted, draws=draws, **options)
        cost += int(result["sample_stats"].attrs["gradient_evaluations"])
        terms = likelihood.at(read_group(result, "posterior"), fold.test)
        score = _averaged(terms) if whole is None else _bridged(whole[..., fold.test[0]], terms)
        if score.fewest_draws >= _ENOUGH_DRAWS or read_run(result).failed:
            break
    return result, score, cost


def _warn_of_potentials(model: Any) -> None:
    if model.potentials:
        warnings.warn(
            f"The Potential {listed(model.potentials)} stays in every fold. If it uses the "
            "held-out observations, the score is too good.",
            stacklevel=3,
        )


def _fitted_density(likelihood: Likelihood, posterior: Any) -> Floats:
    """The log predictive density of each observation, given all of them."""
    step = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // _FITTED_DRAWS)
    posterior = posterior.isel(draw=slice(None, None, step))
    totals = [logsumexp(block, axis=0) for block in likelihood.blocks(posterior)]
    return logsumexp(totals, axis=0) - math.log(posterior.sizes["chain"] * posterior.sizes["draw"])


def _importance_sampled(terms: np.ndarray) -> tuple[Floats, tuple[Floats, float]]:
    """ArviZ's estimates, and its Pareto k with the limit on that."""
    elpd, shapes = terms[0, 0].copy(), np.zeros(terms.shape[2])
    varying = np.flatnonzero(np.ptp(terms, axis=(0, 1)) > 0)  # a constant has no tail to fit
    efficiency = effective_size(terms.sum(axis=2)) / terms[..., 0].size
    with warnings.catch_warnings(action="ignore"):  # about the very values that are refitted
        elpd[varying], shapes[varying], limit = _compat.psis_loo(terms[..., varying], efficiency)
    return elpd, (shapes, limit)


@np.errstate(all="ignore")
def _averaged(terms: np.ndarray) -> _Score:
    """The mean of each held-out likelihood over the fold's draws."""
    rows, top = terms.reshape(-1, terms.shape[2]), terms.max(axis=(0, 1))
    weights = np.exp(rows - np.where(np.isfinite(top), top, 0.0))
    means = weights.mean(axis=0)
    total = (weights / means).sum(axis=1).reshape(terms.shape[:2])
    mcse = math.sqrt(total.var() / effective_size(total))
    return _Score(top + np.log(means), mcse, float(np.nan_to_num(kish_size(weights)).min()))


def _bridged(whole: np.ndarray, terms: np.ndarray) -> _Score:
    """One observation's predictive density is the ratio of the evidence with it to that without.

    So the draws of the whole fit can help, where the fold's own seldom come near it.
    """
    found = bridge(whole, terms[..., 0])
    if math.isnan(found.log_ratio):
        return _averaged(terms)
    return _Score(np.array([found.log_ratio]), found.mcse, found.shared_draws)


def _row(result: Any, score: _Score, cost: int) -> _Row:
    run, stats = read_run(result), read_group(result, "sample_stats")
    doubts = [concern.finding for concern in verdict.concerns(run)]
    if (size := effective_size(stats["lp"].values)) < min(_LEAST_ESS, stats["lp"].size / 10):
        doubts.append(f"the effective sample size of the log density is only {size:.0f}")
    if score.fewest_draws < _FEWEST_DRAWS:
        doubts.append(
            f"an estimate rests on only {score.fewest_draws:.0f} draws, and is probably too low"
        )
    status = "failed" if run.failed else "caution" if doubts else "passed"
    outcome = [verdict.outcome(run)] if run.failed or not doubts else []
    text = verdict.as_sentence("; ".join(outcome + doubts))
    return _Row(
        status, len(score.elpd), score.elpd.sum(), score.mcse, score.fewest_draws, cost, text
    )


def _doubts(table: pd.DataFrame, whole: Run | None) -> Iterator[tuple[str, type[Warning]]]:
    """`whole` is the run with all the data, if the estimates rest on it."""
    if whole and whole.failed:
        message = f"The fit that was reweighted had failed: {verdict.outcome(whole)}."
        yield f"{message} Its scores cannot be trusted.", CoalescenceWarning
    for status, what, category in (
        ("failed", "failed, so the total cannot be trusted", CoalescenceWarning),
        ("caution", "gave cause for doubt", UserWarning),
    ):
        if len(found := table[table["status"] == status]):
            names = ", ".join(map(str, found.index[:_MOST_NAMED]))
            names += ", ..." * (len(found) > _MOST_NAMED)
            first = f"Fold {found.index[0]}: {found['verdict'].iloc[0]}"
            advice = "The result's `folds` has each verdict, and more `draws` may help."
            yield f"{len(found)} of {len(table)} folds ({names}) {what}. {first} {advice}", category
