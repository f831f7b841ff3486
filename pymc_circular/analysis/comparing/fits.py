"""A stored fit, taken up again: is it of this model, and can its draws be used as they are?"""

import logging
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_circular.analysis.comparing.variants import as_rows, function_of_draws
from pymc_circular.graph.density.layout import Layout
from pymc_circular.native import Matrix
from pymc_circular.pipeline.compiling import CompiledModel, compiled_for
from pymc_circular.pipeline.continuing import (
    check_meaning,
    check_model,
    is_untouched,
    request_to_replay,
)
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.scoring import scorer_for
from pymc_circular.results import verdict
from pymc_circular.results.checks import CoalescenceError
from pymc_circular.results.continuation import Continuation, read_continuation
from pymc_circular.results.stored import Run, read_run
from pymc_circular.sampling import sample_circular
from pymc_circular.tuning.pilot.tuning import Tuning

_log = logging.getLogger("pymc.circular")
_COMPARED, _SAME_DENSITY = 8, 1e-9  # draws; and what a round trip through a transform may change
_INHERITED = ("target_accept", "reparameterize", "marginalize", "backend")
_LONGER, _CAREFUL_ACCEPTANCE = 4, 0.98


class Fit:
    """Raises unless `idata` is a result for this model and its present data."""

    def __init__(self, idata: Any, model: Any) -> None:
        self.model, self.stored, self._warm_start = model, read_continuation(idata), idata
        self._request, self.tuning = _automatic_request(self.stored, model)
        self.seed = self._request.seed
        self.is_usable = False
        try:
            self._compare_models()
        except ValueError:
            if not self._has_same_density():
                raise
            self._warm_start = None

    def _compare_models(self) -> None:
        if self.stored.arguments["step"]:
            with scorer_for(self.model, self.stored) as scorer:
                check_model(self.stored.fingerprint, scorer.fingerprint, whole=False)
            return
        with self.compiled() as compiled:
            check_model(self.stored.fingerprint, compiled.fingerprint)
            self.is_usable = self._holds_free_variables(compiled)

    def _has_same_density(self) -> bool:
        """A library such as pymc-marketing samples a copy of its model, in another order."""
        names, posterior = [rv.name for rv in self.model.free_RVs], self.stored.posterior
        if sorted(names) != sorted(name for name, *_ in self.stored.fingerprint["variables"]):
            return False
        if not all(name in posterior for name in names):
            return False
        draws = np.linspace(0, self.stored.draws - 1, _COMPARED).astype(int)
        with self.compiled() as compiled, suppress(ValueError):
            values = ({name: posterior[name].values[0, k] for name in names} for k in draws)
            positions = np.array([compiled.points.from_constrained(x, "A draw") for x in values])
            lp = self.stored.stats["lp"].transpose("chain", "draw").values[0, draws]
            return np.allclose(
                compiled.design.whole.densities(positions), lp, _SAME_DENSITY, _SAME_DENSITY
            )
        return False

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

    def positions(self, posterior: xr.Dataset) -> tuple[Layout, Matrix]:
        """Of some of its draws, on the unconstrained scale, one chain after another."""
        with self.compiled() as compiled:
            unconstrain = function_of_draws(self.model, posterior, compiled.points.unconstrained)
            return compiled.design.whole.layout, unconstrain(as_rows(self.model, posterior))

    def with_usable_draws(self, **options: Any) -> "Fit":
        """Itself, or a new fit if it lacks variables or was edited, as Bambi's results are."""
        if self.is_usable:
            return self
        if not options.pop("quiet", False):
            _log.info("The result's own draws cannot be used here, so the model is sampled again.")
        sizes = {"draws": self.stored.draws, "chains": len(self.stored.run.chains)}
        result = self.refit(self.model, **sizes | options)
        if remedy := self.remedy(result):
            result = self.refit(self.model, **sizes | options | remedy)
        return Fit(result, self.model)

    def remedy(self, result: Any) -> dict[str, Any]:
        """Options for another try, if a refit is in doubt. There is no hope if this fit failed."""
        own, run = self.stored.run, read_run(result)
        if own.failed or not (run.failed or verdict.concerns(run)):
            return {}
        return more_careful(run)

    def refit(self, model: Any, **options: Any) -> Any:
        """Of a model with the same free variables."""
        given = {k: v for k, v in self.stored.arguments.items() if k in _INHERITED}
        if given.get("backend") != "numba":
            given.pop("backend", None)
        return sample_quietly(model, **{"warm_start": self._warm_start} | given | options)


def more_careful(run: Run) -> dict[str, Any]:
    """Options for longer circles than it had, with shorter steps if it diverged."""
    options: dict[str, Any] = {"draws": _LONGER * run.transitions // run.thin}
    return options | {"target_accept": _CAREFUL_ACCEPTANCE} if run.divergences else options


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
    then: dict[str, Any] = old.arguments | {"step": []}
    request, tuning = request_to_replay(old._replace(arguments=then), model)
    options = {"include_transformed": then["include_transformed"]}
    accept = old.arguments["target_accept"]
    return replace(request, first_starts=0, options=options, target_accept=accept), tuning
