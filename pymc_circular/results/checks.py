"""Tell the user how a run went."""

from typing import Any

import numpy as np
from pymc.stats.convergence import run_convergence_checks, warn_divergences

_PLAIN_FAILURE = "The run failed its checks; see `sample_stats`."


class CoalescenceWarning(UserWarning):
    """A circle did not close, or a start did not meet the wrapped chain."""


class CoalescenceError(RuntimeError):
    """Raised in place of `CoalescenceWarning` under ``on_failure="raise"``.

    Attributes
    ----------
    idata : InferenceData or DataTree
        The result of the run that failed.
    """

    idata: Any = None


def plain_failure(result: Any) -> str | None:
    """On its own, so that a failure is reported even if reading the rest of the run breaks."""
    stats = result["sample_stats"]
    is_open = stats.attrs["wrap"] and not stats["wrapped"].all()
    is_wrong = "density_mismatch" in stats.attrs
    return _PLAIN_FAILURE if is_open or is_wrong or stats["coalescence_censored"].any() else None


def convergence_warnings(result: Any, model: Any) -> list[Any]:
    """Divergences, R-hat and ESS, by PyMC's own rules and in its words."""
    posterior = result["posterior"]
    checked = [rv for rv in model.free_RVs if rv.name in posterior and posterior[rv.name].size]
    if not checked:
        return warn_divergences(result)
    with np.errstate(all="ignore"):
        return run_convergence_checks(result, _Checked(checked, model.deterministics))


class _Checked:
    """Stands for the model, without the variables that were not stored or are empty."""

    def __init__(self, free: list[Any], deterministics: list[Any]) -> None:
        self.free_RVs, self.deterministics = free, list(deterministics)
