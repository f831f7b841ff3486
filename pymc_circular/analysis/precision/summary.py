"""`precise_summary`: means, standard deviations and quantiles, sharpened by control variates."""

import itertools
import numbers
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_circular.analysis.precision.conditional import with_moments
from pymc_circular.analysis.precision.control_variates import Doubt, Fields
from pymc_circular.analysis.precision.table import FEWEST_DRAWS, Rows, summarise
from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.chains.engine.maps import IDENTITY
from pymc_circular.chains.execution.executors import open_executor
from pymc_circular.chains.execution.scheduler import Call, Executor, run_calls
from pymc_circular.chains.execution.turns import taking_turns
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.graph.density.points import full_name
from pymc_circular.graph.density.smoothness import rough_variables, unseen_bias
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Matrix
from pymc_circular.pipeline import arguments
from pymc_circular.pipeline.continuing import check_model, stored_tuning
from pymc_circular.pipeline.resources import usable_cores
from pymc_circular.pipeline.scoring import Scorer, replayed_positions, scorer_for
from pymc_circular.results import verdict
from pymc_circular.results.continuation import Continuation, has_continuation, read_continuation
from pymc_circular.results.stored import Run, read_circles, read_log_density, read_run
from pymc_circular.results.summary import coalescence_summary
from pymc_circular.warning import warn

_VALUES_PER_BLOCK = 2**15  # keeps a block's controls in the processor's cache
_AMPLE_ESS = 300  # for each chain: neither R-hat nor ESS then needs ArviZ's slower check


def precise_summary(
    idata: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    model: Any = None,
) -> pd.DataFrame:
    """Summarise the posterior with far less Monte Carlo error than the plain estimates have.

    The model's gradients at the stored draws give functions whose mean is known to be zero. These
    are subtracted wherever that helps, and where it does not, the plain estimate is given. The
    mean and sd of a variable that was summed out come from its conditional probabilities.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_circular`, with all its draws. It may have been saved and loaded.
    var_names : str or list of str, optional
        Free variables and Deterministics; by default all.
    quantiles : sequence of float
        Levels between 0 and 1. The column for 0.05 is `q5`, and that for 0.025 is `q2.5`.
    model : pymc.Model, optional
        The model that was sampled, with the same data. Default: the model in context.

    Returns
    -------
    pandas.DataFrame
        A row for each element, labelled as by `arviz.summary`, on the model's own scale. Columns:

        - ``mean``, ``sd`` and the quantiles.
        - ``mcse_mean``, ``mcse_sd``, ``mcse_q5`` and so on: their Monte Carlo standard errors.
          NaN where the draws cannot give one: for a quantile with under 20 draws beyond it, and
          for a moment that may not exist.
        - ``gain``: the variance of the plain estimates over that of these, as a geometric mean
          over the row. It is 1 if nothing was sharpened.
        - ``note``: which estimates are plain or lack an error, and why.

    Warns
    -----
    UserWarning
        If the run did not pass. Precision does not mend bias.

    Raises
    ------
    ValueError
        If the model or its data is not the one that was sampled.
    """
    levels, model, run = _levels(quantiles), arguments.pymc_model(model), read_run(idata)
    names = [var_names] if isinstance(var_names, str) else var_names
    posterior = read_circles(
        idata, run, None if names is None else [full_name(model, x) for x in names]
    )
    if not any(variable.size for variable in posterior.values()):
        raise ValueError("There is nothing to summarise: `var_names` covers no element.")
    old = read_continuation(idata) if has_continuation(idata) else None
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    with (
        taking_turns(),
        scorer_for(model, old) as scorer,
        open_executor(scorer.target.engine, usable_cores(), 1) as executor,
    ):
        scorer.target.engine.reset()
        positions, gradients = _scores(idata, run, old, scorer, executor)
        target, moments = scorer.target, dict[str, np.ndarray]()
        if (
            old
            and positions is not None
            and (summation := scorer.summation(stored_tuning(old).sums))
        ):
            kept = positions[:, summation.kept]
            if any(variable.name in posterior for variable in summation.variables):
                moments = summation.moments(kept)
            if summation.layout.size:  # the marginal density's scores carry no noise from the rest
                target, positions = summation.target, kept
                gradients = target.engine.call_rows(DENSITY, positions)
        fields, doubt, reasons = _fields(target, positions, gradients, old)

        def calls(name: str, values: Matrix) -> Iterator[Call]:
            step = max(1, min(_VALUES_PER_BLOCK // count, -(-len(values) // executor.workers)))
            reason = reasons.get(name, reasons.get("", ""))
            for part in (slice(k, k + step) for k in range(0, len(values), step)):
                given = moments[name][:, part] if name in moments else None
                yield Call(
                    _block, (values[part], given, reason, fields, doubt, run.wrapped, levels)
                )

        blocks = [
            call
            for name, v in posterior.items()
            for call in calls(str(name), v.values.reshape(count, v.size // count).T)
        ]
        rows = Rows(*map(np.concatenate, zip(*run_calls(executor, blocks), strict=True)))

    is_clear = var_names is None and not rows.ess.min() < _AMPLE_ESS * len(run.chains)
    if run.failed or verdict.concerns(run) or run.exchangeable or not is_clear:
        _warn_unless_passed(idata)
    columns = ["mean", "sd", *(f"q{100 * level:.10g}" for level in levels)]
    table = pd.DataFrame(
        np.hstack([rows.values, rows.errors]),
        _labels(posterior),
        columns + [f"mcse_{c}" for c in columns],
    )
    return table.assign(gain=rows.gain, note=rows.notes)


def _levels(quantiles: Any) -> list[float]:
    levels = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    if not all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in levels):
        raise ValueError(f"`quantiles` must be numbers between 0 and 1; got {quantiles!r}.")
    return list(dict.fromkeys(map(float, levels)))


def _block(
    engine: Any,
    values: Matrix,
    moments: np.ndarray | None,
    reason: str,
    fields: list[Fields],
    doubt: Doubt | None,
    closed: np.ndarray,
    levels: list[float],
) -> Rows:
    values = np.array(values, dtype=float, order="C")
    own = fields if moments is None else []
    rows = summarise(values, [reason] * len(values), own, doubt, closed, levels)
    if moments is None:
        return rows
    return with_moments(rows, moments[0], moments[1], fields, doubt, closed)


def _scores(
    idata: Any, run: Run, old: Continuation | None, scorer: Scorer, executor: Executor
) -> tuple[Matrix, Matrix] | tuple[None, None]:
    """The whole model's positions and gradients at the draws, if they can be recovered."""
    target = scorer.target
    if old:
        check_model(old.fingerprint, scorer.fingerprint, whole=False)
    lp, positions = (
        read_log_density(idata).values.ravel(),
        scorer.positions(read_circles(idata, run)),
    )
    gradients: Matrix | None = scorer.gradients(executor, positions, lp)
    if gradients is None and old:
        gradients = scorer.gradients(
            executor, positions := replayed_positions(old, target.model), lp
        )
    if gradients is None and positions is not None and not old:
        raise ValueError(
            "This is not the model that was sampled: its density is not the stored `lp`."
        )
    return (None, None) if gradients is None or positions is None else (positions, gradients)


def _fields(
    target: Target, positions: Matrix | None, gradients: Matrix | None, old: Continuation | None
) -> tuple[list[Fields], Doubt | None, dict[str, str]]:
    """In the model's coordinates and any map's; and why variables are left out, "" for all."""
    if gradients is None or positions is None:
        return [], None, {"": "the free variables could not be recovered"}
    if len(positions) < FEWEST_DRAWS:
        return [], None, {"": "too few draws"}

    rough = rough_variables(target, positions)
    is_usable = np.isfinite(gradients[:, :-1]).all(axis=0) & (np.ptp(positions, axis=0) > 0)
    smooth = [coordinates_of([v]) for v in target.continuous if v not in rough]
    smooth = [kept for coordinates in smooth if len(kept := coordinates[is_usable[coordinates]])]
    reasons = {variable.name: reason for variable, reason in rough.items() if not variable.discrete}
    if not smooth:
        return [], None, reasons | {"": next(iter(reasons.values()), "no continuous variable")}
    mixture = stored_tuning(old).mixture if old else None
    is_whole = sum(map(len, smooth)) == len(coordinates_of(target.continuous))
    fitted, metric = (
        (mixture.main.map, mixture.main.metric) if mixture and is_whole else (IDENTITY, None)
    )
    fields = [Fields(positions, gradients[:, :-1], smooth, None if fitted else metric)]
    if fitted and fitted.keeps_state:
        states, pulled = fitted.pull_back(positions, gradients)
        if np.isfinite(states).all() and np.isfinite(pulled).all():
            fields.append(Fields(states, pulled[:, :-1], smooth, metric))
    kept = np.concatenate(smooth)
    bias = unseen_bias(target, positions, gradients, kept)
    return fields, Doubt.of(positions[:, kept], bias), reasons


def _warn_unless_passed(idata: Any) -> None:
    pooled = coalescence_summary(idata).loc["all"]
    if pooled["status"] != "passed":
        warn(f"This run did not pass, and precision does not mend bias. {pooled['verdict']}")


def _labels(posterior: xr.Dataset) -> list[str]:
    return [
        f"{name}[{', '.join(map(str, place))}]" if place else str(name)
        for name, variable in posterior.items()
        for place in itertools.product(*(variable[dim].values for dim in variable.dims[2:]))
    ]
