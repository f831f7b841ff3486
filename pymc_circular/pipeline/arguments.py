"""Check the arguments of `sample_circular`, so that what can be known to fail fails at once."""

import numbers
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from pymc_circular.compiler.function import LOOPS, NUMBA
from pymc_circular.graph.density.points import full_name
from pymc_circular.validation import one_of, probability, suggestion, whole_number
from pymc_circular.warning import warn

_SEED_LIMIT = 2**63
_LONGEST_CIRCLE = 10**11  # transitions: a day for the very cheapest model
_MOST_STARTS = 10**6  # in all: each has its state and its record in memory
_USE_PILOT = "the pilot chooses the starts and the metric; see `initvals` and `start_from`"
_NO_WARMUP = "the pilot's draws are not part of the chain, and are never stored"
_ONLY_NUMBA = 'the model is compiled to loops by default, or by Numba with `backend="numba"`'
# Keywords of `pm.sample`: the values that ask for nothing, and why others have no effect here.
IGNORED: dict[str, tuple[tuple[Any, ...], str]] = {
    "init": (("auto",), _USE_PILOT),
    "n_init": ((200_000,), _USE_PILOT),
    "jitter_max_retries": ((10,), _USE_PILOT),
    "discard_tuned_samples": ((True,), _NO_WARMUP),
    "keep_warning_stat": ((False,), "no step records a `warning` statistic"),
    "mp_ctx": ((None,), "chains run on threads, or on Dask with `client`"),
    "nuts_sampler": ((None, "pymc"), "NUTS is not used"),
    "nuts_sampler_kwargs": ((None, {}), "NUTS is not used; see `target_accept` and `step`"),
    "nuts": ((None, {}), "NUTS is not used; see `target_accept` and `step`"),
    "max_treedepth": ((), "NUTS is not used; see `CoupledHMC(path_length=...)`"),
    "backend": ((None,), _ONLY_NUMBA),
    "compile_kwargs": ((None, {}), _ONLY_NUMBA),
}
# Those that a program would rely on, so that a warning is not enough.
REFUSED: dict[str, tuple[tuple[Any, ...], str]] = {
    "return_inferencedata": ((True,), "the result is always in ArviZ's format"),
    "trace": ((None,), "draws are kept in memory; use `var_names` or `thin` to keep fewer"),
    "callback": ((None,), "draws are made in compiled code, and rewritten until the circle closes"),
}
_IDATA_KEYS = (
    "log_likelihood",
    "log_prior",
    "coords",
    "dims",
    "include_transformed",
    "save_warmup",
)


def blas_threads(blas_cores: Any, cores: int) -> int | None:
    """For each worker thread."""
    if blas_cores is None or isinstance(blas_cores, str):
        return 1 if one_of("blas_cores", blas_cores, ("auto", None)) else None
    return max(1, whole_number("blas_cores", blas_cores) // cores)


def take_target_accept(target_accept: Any, keywords: dict[str, Any]) -> float | None:
    """`pm.sample` also reads it from the options for NUTS, so take it out of those."""
    for name in ("nuts", "nuts_sampler_kwargs"):
        options = keywords.get(name)
        if isinstance(options, Mapping) and "target_accept" in options:
            if target_accept is not None:
                raise ValueError(f"`target_accept` is given twice; take it out of `{name}`.")
            keywords[name] = dict(options)
            target_accept = keywords[name].pop("target_accept")
    return probability("target_accept", target_accept)


def take_backend(keywords: dict[str, Any]) -> str:
    """Take out a request for Numba, in either of the forms that `pm.sample` knows."""

    def is_numba(mode: Any) -> bool:
        linker = type(getattr(mode, "linker", None)).__name__
        return linker == "NumbaLinker" or (isinstance(mode, str) and mode.lower() == NUMBA)

    backend, options = LOOPS, keywords.get("compile_kwargs")
    if is_numba(keywords.get("backend")):
        backend, keywords["backend"] = NUMBA, None
    if isinstance(options, Mapping) and is_numba(options.get("mode")):
        backend = NUMBA
        keywords["compile_kwargs"] = {key: x for key, x in options.items() if key != "mode"}
    return backend


def pymc_model(model: Any) -> Any:
    model = pm.modelcontext(model)
    if not hasattr(model, "free_RVs"):
        raise TypeError(
            f"`model` must be a PyMC model; got a {type(model).__name__}. For Bambi, call "
            "`model.build()` and pass `model.backend.model`."
        )
    return model


def other_keywords(keywords: Mapping[str, Any], known: Iterable[str]) -> None:
    for name, value in keywords.items():
        if name not in IGNORED and name not in REFUSED:
            hint = suggestion(name, [*known, *IGNORED, *REFUSED])
            raise TypeError(f"sample_circular() got an unexpected keyword argument {name!r}.{hint}")
        harmless, reason = IGNORED.get(name) or REFUSED[name]
        if any(type(value) is type(default) and value == default for default in harmless):
            continue
        if name in REFUSED:
            raise ValueError(f"`{name}={value!r}` is not supported: {reason}.")
        warn(f"`{name}` has no effect in sample_circular: {reason}.")


def seed_from(random_seed: Any) -> int:
    """One integer that reproduces the run when it is passed back as `random_seed`."""
    if isinstance(random_seed, numbers.Integral) and 0 <= int(random_seed) < _SEED_LIMIT:
        return int(random_seed)
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(_SEED_LIMIT, dtype=np.int64))
    try:
        return int(np.random.default_rng(random_seed).integers(_SEED_LIMIT))
    except (TypeError, ValueError):
        raise ValueError(
            "`random_seed` must be None, a non-negative integer, a sequence of them, or a NumPy "
            f"Generator; got {random_seed!r}."
        ) from None


def folder(checkpoint: Any) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise TypeError(f"`checkpoint` must be the path of a folder; got {checkpoint!r}.")
    path = Path(checkpoint).expanduser()
    if path.exists() and not path.is_dir():
        raise ValueError(f"`checkpoint` must be a folder, but {str(path)!r} is a file.")
    return path


def stored_names(var_names: Any, model: Any) -> list[str] | None:
    if var_names is None:
        return None
    single = isinstance(var_names, str) or not isinstance(var_names, Iterable)
    single = single or hasattr(var_names, "owner")
    names = [full_name(model, x) for x in ([var_names] if single else var_names)]
    known = [variable.name for variable in model.unobserved_RVs]
    for name in names:
        if name not in known:
            raise ValueError(
                f"`var_names` names {name!r}, which is not a free variable or a Deterministic of "
                f"the model.{suggestion(str(name), known)}"
            )
    if not names:
        raise ValueError("`var_names` is empty; name a variable to store, or pass None for all.")
    return names


def initial_values(initvals: Any, chains: int) -> list[Any]:
    if initvals is None or isinstance(initvals, Mapping):
        return [initvals] if initvals else []
    if not isinstance(initvals, list | tuple) or len(initvals) != chains:
        raise ValueError(
            f"`initvals` must be a dict, or a list with one for each of the {chains} chains."
        )
    return [values for values in initvals if values is not None]


def result_options(idata_kwargs: Any, model: Any, stored: list[str] | None) -> dict[str, Any]:
    if not isinstance(idata_kwargs, Mapping | None):
        raise TypeError(f"`idata_kwargs` must be a dict; got {idata_kwargs!r}.")
    options = dict(idata_kwargs or {})
    for key in options:
        if key not in _IDATA_KEYS:
            hint = suggestion(str(key), _IDATA_KEYS)
            raise ValueError(f"`idata_kwargs` takes {', '.join(_IDATA_KEYS)}; got {key!r}.{hint}")
    if options.get("save_warmup"):
        warn(f"`save_warmup` has no effect in sample_circular: {_NO_WARMUP}.")
    missing = [rv.name for rv in model.free_RVs if stored is not None and rv.name not in stored]
    for group, members in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        if isinstance(wanted := options.get(group), str):
            wanted = [wanted]
        if isinstance(wanted, Iterable):
            wanted = options[group] = [full_name(model, name) for name in wanted]
        if wanted and missing:
            raise ValueError(
                f"The {group} group needs every free variable, but `var_names` leaves out "
                f"{', '.join(map(repr, missing))}."
            )
        names = [rv.name for rv in members]
        if unknown := [
            n for n in (wanted if isinstance(wanted, Iterable) else ()) if n not in names
        ]:
            raise ValueError(f"`idata_kwargs['{group}']` names {unknown}, but takes only {names}.")
    return options


def check_starts(chains: int, starts: int) -> None:
    if chains * starts > _MOST_STARTS:
        raise ValueError(
            f"`chains` times `starts` must be at most {_MOST_STARTS:,}; got {chains} × {starts}."
        )


def check_circle(length: int, starts: int, max_coalescence: int | None) -> None:
    if length > _LONGEST_CIRCLE:
        raise ValueError(f"`draws` times `thin` must be at most {_LONGEST_CIRCLE:,}; got {length}.")
    if starts > length:
        raise ValueError(
            f"`starts={starts}` exceeds the {length} transitions of a circle (`draws` times "
            "`thin`). Use fewer starts or more draws."
        )
    if max_coalescence is not None and max_coalescence > length:
        raise ValueError(
            f"`max_coalescence={max_coalescence}` exceeds the {length} transitions of a circle "
            "(`draws` times `thin`). Lower it, ideally to under half of that, or raise `thin`."
        )
