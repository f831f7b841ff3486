"""Tell the user how a run went."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pymc.stats.convergence import log_warnings, run_convergence_checks, warn_divergences

from pymc_circular.results.verdict import closing_line, failure_message

_log = logging.getLogger("pymc.circular")
_PLAIN_FAILURE = "A circle did not close or a start was censored; see `sample_stats`."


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


@contextmanager
def keeping_the_draws(work: str) -> Iterator[None]:
    """Turn an error or Ctrl-C into a warning, once there is a finished run to lose."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        # Above this frame: contextlib, the `with`, announce, sample_circular, the user's line.
        warnings.warn(f"{work} could not be computed: {error!r}", stacklevel=6)


def report(result: Any, model: Any, *, checks: bool, quiet: bool, on_failure: str) -> None:
    if not quiet:
        with keeping_the_draws("The summary of the run"):
            _log.info(closing_line(result))
        with keeping_the_draws("The convergence checks"):
            log_warnings(_convergence_warnings(result, model) if checks else [])
    message = _PLAIN_FAILURE if _has_failed(result["sample_stats"]) else None
    with keeping_the_draws("The account of any failure"):
        message = failure_message(result)
    if message:
        if on_failure == "raise":
            error = CoalescenceError(message)
            error.idata = result
            raise error
        warnings.warn(message, CoalescenceWarning, stacklevel=4)


def _has_failed(stats: Any) -> bool:
    """On its own, so that a failure is reported even if reading the rest of the run breaks."""
    is_open = stats.attrs["wrap"] and not stats["wrapped"].all()
    return bool(is_open or stats["coalescence_censored"].any() or "density_mismatch" in stats.attrs)


def _convergence_warnings(result: Any, model: Any) -> list[Any]:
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
