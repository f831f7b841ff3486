"""`cross_validate`: the expected log predictive density, from exact refits."""

import logging
import math
from collections.abc import Iterator
from itertools import repeat
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_circular import _compat
from pymc_circular.analysis.comparing.bridge import variance_of_mean
from pymc_circular.analysis.comparing.fits import Fit
from pymc_circular.analysis.comparing.folds import Fold, is_loo, read_folds
from pymc_circular.analysis.comparing.leave_one_out import LeaveOneOut
from pymc_circular.analysis.comparing.likelihood import Likelihood, observed_variable
from pymc_circular.analysis.comparing.observations import by_group
from pymc_circular.analysis.comparing.priors import listed
from pymc_circular.analysis.comparing.refits import USUAL_DRAWS, Refits, Row, averaged
from pymc_circular.analysis.comparing.scaling import scaling_of
from pymc_circular.analysis.comparing.variants import thinned
from pymc_circular.chains.execution.cluster import check_client
from pymc_circular.chains.execution.turns import taking_turns
from pymc_circular.pipeline import arguments
from pymc_circular.progress import Progress
from pymc_circular.results import verdict
from pymc_circular.results.checks import CoalescenceError, CoalescenceWarning
from pymc_circular.results.stored import Run
from pymc_circular.validation import flag, one_of, optional_number, whole_number
from pymc_circular.warning import warn

_log = logging.getLogger("pymc.circular")
_FITTED_DRAWS = 1000  # for the effective number of parameters, which is only a diagnostic
_MOST_NAMED = 5
# Of the total, in nats: what the refits aim at, and where being a nat off ceases to be rare.
_WANTED_ERROR, _LARGE_ERROR = 0.3, 0.4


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
        A number of random folds; or a label for each observation, to hold out each label in turn;
        or pairs of row indices, or a scikit-learn splitter that gives them. Labels are matched to
        the model's coordinates by their own index or dims, and otherwise by position. "loo" holds
        out each observation, by a refit where that is cheap or importance sampling is unreliable.
    var_name : str, optional
        The observed variable to hold out. Needed only if there are several; the others stay.
    model : pymc.Model, optional
        The model that was sampled, with the same data. Default: the model in context.
    draws : int, optional
        For each chain of a refit. Default: 500, and up to 4,000 for a fold whose run or estimate
        would otherwise be in doubt.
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
        `warning`, and `elpd_i` for each unit: a group if `folds` are labels, and otherwise an
        observation that was held out. `elpd_rows` has each observation's score either way, and
        `mcse` is the Monte Carlo error of `elpd`. `scale_note` is empty unless the model rescales
        its outcome from a `pm.Data`, on whose scale it is then scored. `folds` is a DataFrame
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
        If a fold is doubtful, as when its estimate rests on a few draws, or if `mcse` is over 0.4.

    Raises
    ------
    ValueError
        Before any sampling, if the folds are faulty, the likelihood is a Potential or does not
        factorise, or the model or its data is not the one that was sampled.
    """
    model = arguments.pymc_model(model)
    seed = None if random_seed is None else arguments.seed_from(random_seed)
    workers = {"cores": optional_number("cores", cores), "client": client}
    options = workers | {"chains": whole_number("chains", chains)}
    if draws is not None:
        options["draws"] = whole_number("draws", draws)
    one_of("on_failure", on_failure, ("warn", "raise"))
    shows_bar = not flag("quiet", quiet) and bool(progressbar)
    if client is not None:
        check_client(client)
    with taking_turns(), Progress(shows_bar, first_phase="Compiling") as progress:
        likelihood = Likelihood(model, observed_variable(model, var_name))
        table, rng = likelihood.table, np.random.default_rng(seed or 0)
        chosen = [] if is_loo(folds) else read_folds(folds, table, rng)
        fit = Fit(idata, model)
        seed = fit.seed if seed is None else seed
        _warn_of_potentials(model)
        scaling = scaling_of(model, likelihood.rv)
        shifts = scaling.log_slopes.reshape(table.size, -1).sum(axis=1)
        fit = fit.with_usable_draws(random_seed=seed, quiet=quiet, **workers)

        loo = LeaveOneOut(fit, likelihood, rng) if is_loo(folds) else None
        if loo:
            chosen = [Fold(int(k), None, np.array([k])) for k in loo.refitted]
        elpd = loo.elpd + shifts if loo else np.full(table.size, np.nan)
        influence, variance = loo.influence if loo else np.zeros((1, 1)), 0.0
        rows: list[Row] = []
        progress.phase("Refitting the folds", lambda: len(rows) / max(len(chosen), 1))
        wholes = loo.terms_of_refitted() if loo else repeat(None)
        refits = Refits(fit, likelihood, _WANTED_ERROR**2 / max(len(chosen), 1), options)
        for number, (fold, whole) in enumerate(zip(chosen, wholes, strict=False)):
            result, score, row = refits.scored(fold, whole, arguments.seed_from([seed, number]))
            if on_failure == "raise" and row.status == "failed":
                error = CoalescenceError(f"The refit for fold {fold.label} failed. {row.verdict}")
                error.idata = result
                raise error
            elpd[fold.test] = score.elpd + shifts[fold.test]
            rows.append(row._replace(elpd=elpd[fold.test].sum()))
            influence = influence + score.influence
            variance += score.own_variance
            progress.tick()
        tests = [np.arange(table.size)] if loo else [fold.test for fold in chosen]
        tested = np.sort(np.concatenate(tests))
        fitted = averaged(likelihood, thinned(fit.stored.posterior, _FITTED_DRAWS), tested)

    labels = pd.Index([fold.label for fold in chosen], name="fold", tupleize_cols=False)
    report = pd.DataFrame(rows, labels, list(Row._fields))
    mcse = math.sqrt(variance + variance_of_mean(influence))
    doubts = list(_doubts(report, mcse, fit.stored.run if loo else None))
    for message, category in doubts:
        warn(message, category)
    if scaling.note and not quiet:
        _log.info(scaling.note)
    is_grouped = any(fold.is_group for fold in chosen)
    return _compat.elpd_data(
        elpd_i=by_group(report["elpd"]) if is_grouped else table.pointwise(elpd, tested),
        p=float((fitted.elpd + (shifts - elpd)[tested]).sum()),
        n_samples=loo.draws if loo else (draws or USUAL_DRAWS) * chains,
        warning=bool(doubts),
        pareto=(table.pointwise(loo.k, tested), loo.largest_k) if loo else None,
        extras={
            "folds": report,
            "elpd_rows": table.rows(elpd, tested),
            "mcse": mcse,
            "scale_note": scaling.note,
        },
    )


def _warn_of_potentials(model: Any) -> None:
    if model.potentials:
        warn(
            f"The Potential {listed(model.potentials)} stays in every fold. If it uses the "
            "held-out observations, the score is too good."
        )


def _doubts(
    table: pd.DataFrame, mcse: float, whole: Run | None
) -> Iterator[tuple[str, type[Warning]]]:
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
    if mcse > _LARGE_ERROR:
        message = f"The total has a Monte Carlo error of {mcse:.1f} nats, which `se` leaves out."
        yield f"{message} If the models are that close, give more `draws`.", UserWarning
