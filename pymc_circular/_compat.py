"""What differs between PyMC 5 and 6."""

import importlib
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
SAMPLE_DIMS = ["chain", "draw"]


def registered_step_methods() -> list[Any]:
    """Other packages add theirs in any of three places. Asking PyMC 6 for the first would warn."""
    places = pm, pm.step_methods, pm.sampling.mcmc
    return [method for place in places for method in vars(place).get("STEP_METHODS", ())]


def to_dataset(values: dict[str, np.ndarray], **options: Any) -> Any:
    from pymc.backends.arviz import dict_to_dataset

    if PYMC_6:  # as for `pm.sample`, whatever ArviZ's default
        return dict_to_dataset(values, inference_library=pm, sample_dims=SAMPLE_DIMS, **options)
    return dict_to_dataset(values, library=pm, **options)


def from_groups(**groups: xr.Dataset) -> Any:
    return xr.DataTree.from_dict(groups) if PYMC_6 else az.InferenceData(**groups)


def assemble_result(posterior: Any, sample_stats: Any, model: pm.Model, **options: Any) -> Any:
    """The type of result that `pm.sample` returns, with the model's data groups filled in."""
    from pymc.backends import arviz as backend

    base = backend.DataTreeConverter if PYMC_6 else backend.InferenceDataConverter

    class Converter(base):  # type: ignore[misc, valid-type]
        def posterior_to_xarray(self) -> Any:
            dataset = to_dataset(posterior, coords=self.coords, dims=self.dims)
            return {"posterior": dataset} if PYMC_6 else dataset

        def sample_stats_to_xarray(self) -> Any:
            return {"sample_stats": sample_stats} if PYMC_6 else sample_stats

        def priors_to_xarray(self) -> Any:
            return {}

    # The converter insists on one source of draws; the empty prior is never converted.
    return Converter(prior={}, model=model, save_warmup=False, **options).to_inference_data()


def group_names(result: Any) -> list[str]:
    return list(result.children if hasattr(result, "children") else result)


def set_group(result: Any, name: str, dataset: Any) -> None:
    if PYMC_6:
        result[name] = dataset
    else:
        result.add_groups({name: dataset})


def elpd_data(
    elpd_i: xr.DataArray,
    pareto: tuple[xr.DataArray, float] | None,
    extras: dict[str, Any],
    **rest: Any,
) -> Any:
    """What `az.compare` takes. `pareto` is each k and the limit, after importance sampling.

    `extras` are attributes that ArviZ does not have, among them `folds`.
    """
    elpd, error = float(elpd_i.values.sum()), float(np.sqrt(elpd_i.size * elpd_i.values.var()))
    rest |= {"n_data_points": elpd_i.size, "scale": "log", "elpd": elpd, "elpd_i": elpd_i}
    rest |= dict(zip(("pareto_k", "good_k"), pareto, strict=True)) if pareto else {"good_k": None}
    if not PYMC_6:  # a Series, which is printed by position and knows no other kind than "loo"
        entries = {"elpd_loo": elpd, "se": error, "p_loo": rest["p"], "loo_i": elpd_i} | rest
        entries |= extras
        return az.ELPDData(np.fromiter(entries.values(), dtype=object), list(entries))
    utils: Any = importlib.import_module("arviz_stats.utils")

    folds = extras["folds"]
    if hasattr(utils, "ELPDDataLOO"):
        kind = utils.ELPDDataLOO if pareto else partial(utils.ELPDDataLOOKFold, n_folds=len(folds))
    else:  # before ArviZ had a class for each kind
        name = "loo" if pareto else "loo_kfold"
        kind = partial(utils.ELPDData, kind=name, n_folds=None if pareto else len(folds))
    found = kind(se=error, **rest)
    vars(found).update(extras)
    return found


class ChainHooks:
    """PyMC 5 hands a step its generator through `set_rng`, and PyMC 6 through `setup_chain`."""

    def begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.begin_chain(np.random.default_rng(rng))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.begin_chain(np.random.default_rng(rng))
