"""A stored fit, taken up again: is it of this model, and can its draws be used as they are?"""

import logging
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pipeline.compiling import CompiledModel, compiled_for
from pymc_circular.pipeline.continuing import (
    check_meaning,
    check_model,
    is_untouched,
    request_to_continue,
)
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.scoring import scorer_for
from pymc_circular.results.checks import CoalescenceError
from pymc_circular.results.continuation import Continuation, read_continuation
from pymc_circular.sampling import sample_circular

_log = logging.getLogger("pymc.circular")
_INHERITED = ("target_accept", "reparameterize", "backend")


class Fit:
    """Raises unless `idata` is a result for this model and its present data."""

    def __init__(self, idata: Any, model: Any) -> None:
        self.idata, self.model, self.stored = idata, model, read_continuation(idata)
        self._request, self.tuning = _automatic_request(self.stored, model)
        self.seed = self._request.seed
        if self.stored.arguments["step"]:
            with scorer_for(model, self.stored) as scorer:
                check_model(self.stored.fingerprint, scorer.fingerprint, whole=False)
            self._is_usable = False
        else:
            with self.compiled() as compiled:
                check_model(self.stored.fingerprint, compiled.fingerprint)
                self._is_usable = self._holds_free_variables(compiled)

    def compiled(self) -> AbstractContextManager[CompiledModel]:
        """Nothing is compiled if the model was last sampled with these settings."""
        return compiled_for(self._request)

    def _holds_free_variables(self, compiled: CompiledModel) -> bool:
        names = [variable.name for variable in compiled.recorder.variables]
        try:
            check_meaning(self.stored, self._request, compiled, self.tuning)
        except ValueError:
            return False
        is_whole = all(rv.name in names for rv in self.model.free_RVs)
        return is_whole and self.stored.run.wrap and is_untouched(self.stored, names)

    def with_usable_draws(self, **options: Any) -> "Fit":
        """Itself, or a new fit if it lacks variables or was edited, as Bambi's results are."""
        if self._is_usable:
            return self
        if not options.pop("quiet", False):
            _log.info("The result's own draws cannot be used here, so the model is sampled again.")
        sizes = {"draws": self.stored.draws, "chains": len(self.stored.run.chains)}
        return Fit(self.refit(self.model, **sizes | options), self.model)

    def refit(self, model: Any, **options: Any) -> Any:
        """Of a model with the same free variables."""
        given = {k: v for k, v in self.stored.arguments.items() if k in _INHERITED}
        if given.get("backend") != "numba":
            given.pop("backend", None)
        return sample_quietly(model, **{"warm_start": self.idata} | given | options)


def sample_quietly(model: Any, **options: Any) -> Any:
    """The free variables alone. Whether the run failed is for the caller to say."""
    names = [rv.name for rv in model.free_RVs]
    try:
        result = sample_circular(
            model=model, var_names=names, quiet=True, on_failure="raise", **options
        )
    except CoalescenceError as error:
        result = error.idata
    if result["sample_stats"].attrs.get("stopped_by") == "interrupt":
        raise KeyboardInterrupt
    return result


def _automatic_request(old: Continuation, model: Any) -> tuple[Request, Tuning]:
    then = old.arguments | {"start_from": "pilot", "step": []}
    request, tuning = request_to_continue(
        old._replace(arguments=then),
        model,
        old.draws,
        None,
        None,
        None,
        client=None,
        cores=1,
        blas_threads=1,
        quiet=True,
        checks=False,
        on_failure="warn",
    )
    options = {"include_transformed": then["include_transformed"]}
    accept = old.arguments["target_accept"]
    return replace(request, first_starts=0, options=options, target_accept=accept), tuning
