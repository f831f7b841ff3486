"""The table that says whether a run's draws passed the coalescence checks."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_circular.results import bounds, verdict
from pymc_circular.results.mixing import measure_mixing
from pymc_circular.results.regions import region_notes
from pymc_circular.results.stored import Run, read_circles, read_log_density, read_run

_POOLED = "all"
_R_HAT_BEYOND_NOISE = 1.1
_LIMIT = "tv_upper95_if_independent"


def coalescence_summary(idata: Any) -> pd.DataFrame:
    """Summarise how each circle and its starts fared, with a verdict.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_circular`, with all its draws.

    Returns
    -------
    pandas.DataFrame
        A row for each chain and a pooled row, ``"all"``, which is the one to act on. Columns:

        - ``status``: ``"failed"`` if a circle did not close or a start was censored,
          ``"caution"`` if there is another reason for doubt, and otherwise ``"passed"``.
        - ``wrapped``: whether the circle closed (pooled: all of them).
        - ``starts``, ``censored``: how many starts were tried, and how many had not met the chain
          after `max_coalescence` transitions.
        - ``median_time``, ``max_time``: transitions taken to meet. A censored start counts at the
          cap, so with any censored these may understate the truth.
        - ``divergences``: among the stored draws.
        - ``max_r_hat``, ``min_ess_bulk``: ArviZ's, at the worst element of the posterior; pooled
          row only.
        - ``tv_upper95_if_independent``: a 95% upper confidence limit on the total variation
          distance between any one draw and the posterior. See Notes.
        - ``verdict``: the reasons for the status, and what to try. pandas shortens long text, so
          read it with ``print(summary.loc["all", "verdict"])``.

    Notes
    -----
    The limit is on the bound 2ε + δ of Neal's sections 2.2 and 2.3. It assumes that the starts
    are independent trials against a chain in equilibrium, which is doubtful when meeting takes
    longer than the spacing between starts. It uses only the count of late or censored starts, and
    is about 15 / n for n starts that all met; `extend` can add the hundreds that make it small.

    Start 0 enters the limit only if it was censored. The wrapped chain descends from it, so the
    two can meet even when both are trapped in one mode. The limit is 1 when a circle did not
    close, and NaN with ``wrap=False``, where the theorem does not apply. It is also NaN in a row
    whose own starts met, if another chain failed or R-hat is above 1.1. In a row that did not
    pass, its assumptions are themselves in doubt.

    Passing is evidence about the starts that were tried. A mode that none of them reached leaves
    no trace here, nor in R-hat. Nor does passing say that there are enough draws for a given
    precision: see `circular_ess`.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling".
    """
    run = read_run(idata)
    posterior = read_circles(idata, run)
    if run.exchangeable:  # relabelling alone makes each component's draws look independent
        posterior = posterior.assign({"the log density": read_log_density(idata)})
    mixing = measure_mixing(posterior)
    pooled = _row(run, mixing.concerns) | {"max_r_hat": mixing.r_hat, "min_ess_bulk": mixing.ess}

    rows = [_row(run.only(position), []) for position in range(run.chains.size)]
    if pooled["status"] != "passed":
        # A chain can look sound by luck, when the same sampler has gone wrong in another.
        elsewhere = [f"the run as a whole did not pass (see row '{_POOLED}')"]
        for position, row in enumerate(rows):
            if row["status"] == "passed":
                rows[position] = _row(run.only(position), elsewhere)
    index = pd.Index([*run.chains.tolist(), _POOLED], name="chain")
    table = pd.DataFrame([*rows, pooled], index=index)
    if run.failed or mixing.r_hat > _R_HAT_BEYOND_NOISE:
        # The limit describes the sampler, which evidence from outside these rows has discredited.
        table.loc[table["status"] != "failed", _LIMIT] = np.nan
    return table


def _row(run: Run, other_concerns: list[str]) -> dict[str, Any]:
    times = run.times[run.counted]
    status, text = _judge(run, other_concerns)
    return {
        "status": status,
        "wrapped": bool(run.wrapped.all()),
        "starts": times.size,
        "censored": int(run.censored.sum()),
        "median_time": float(np.median(times)) if times.size else np.nan,
        "max_time": int(times.max()) if times.size else np.nan,
        "divergences": run.divergences,
        "max_r_hat": np.nan,
        "min_ess_bulk": np.nan,
        _LIMIT: _limit(run),
        "verdict": text,
    }


def _judge(run: Run, other_concerns: list[str]) -> tuple[str, str]:
    # The bad news comes first, because pandas shows only the start of a long cell.
    if run.failed:
        return "failed", verdict.failure_report(run, other_concerns)
    if found := [*other_concerns, *map(str, verdict.concerns(run))]:
        status, text = "caution", f"Caution: {'; '.join(found)}. Outcome: {verdict.outcome(run)}."
    else:
        status, text = "passed", f"No problem found from these starts: {verdict.outcome(run)}."
    extended = ["The run was extended; doing so until it passes would select among runs."]
    return status, " ".join([text, *region_notes(run), *extended[: run.extensions]])


def _limit(run: Run) -> float:
    if not run.wrap:
        return np.nan
    if run.open_circles.any():
        return 1.0
    evidence = run.auxiliary | run.censored
    return bounds.count_bound(run.times[evidence], run.censored[evidence], run.transitions)
