"""Reading what `sample_circular` stored: the diagnostics know the format only through here.

A result is an `InferenceData` or a `DataTree`, and may have been saved, loaded or indexed since.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from pymc_circular._compat import group_names
from pymc_circular.graph.density.mismatch import Mismatch, Source
from pymc_circular.results.panels import Element, element_count, element_label

FORMAT_VERSION = 3
RECORD_GROUP = "circles"  # of the bulky arrays, which formats 1 and 2 have in sample_stats
DENSITY_GROUPS = ("log_likelihood", "log_prior")

_VARIABLES = ("wrapped", "coalescence_time", "coalescence_censored")
_ATTRIBUTES = ("thin", "transitions", "max_coalescence", "method", "wrap", "start_regions")


@dataclass(frozen=True)
class Run:
    """How the circles of one result, and their starts, fared. Times are in transitions."""

    chains: np.ndarray  # (chain,) labels
    starts: np.ndarray  # (start,) the transition at which each began
    wrapped: np.ndarray  # (chain,)
    times: np.ndarray  # (chain, start)
    censored: np.ndarray  # (chain, start)
    gaps: np.ndarray  # (chain, start, free variable)
    gap_indices: np.ndarray  # (chain, start, free variable): the element with that gap
    free_variables: tuple[str, ...]
    labels: dict[Element, str]  # of those elements, as far as the posterior can name them
    diverging: np.ndarray  # (chain, draw), for the draws that are present
    region: np.ndarray  # the same
    thin: int
    transitions: int
    max_coalescence: int
    method: str
    wrap: bool
    start_regions: int
    thin_needed: int = 0  # unless 0, the pilot foresaw failure and kept the run short
    region_count: int = 0  # of those that jumps joined; 0 if there were no jumps
    region_variables: str = ""
    exchangeable: str = ""
    found_all_regions: bool = True
    stopped_by: str = ""  # "time_limit" or "interrupt", if it did not run to its end
    was_shortened: bool = False  # to fit a time limit
    pilot_was_hurried: bool = False  # for the same reason
    extensions: int = 0
    density_mismatch: Mismatch | None = None
    marginalized: tuple[str, ...] = ()  # free variables that were no part of the state
    index_origin: int = 0  # the label of the first chain, as ArviZ's `rcParams` had it
    start_region_values: str = ""  # a clause on where the regions of the starts lie
    pilot_finding: str = ""  # sentences on a cause of failure
    has_own_steps: bool = False
    transition_time: float = 0.0  # in seconds on one core, if it is known

    @property
    def streams(self) -> list[int]:
        """The number of each chain's random stream."""
        return (self.chains - self.index_origin).tolist()

    @property
    def counted(self) -> np.ndarray:
        """Mask of the starts that had a chain to meet: without wrapping, start 0 is that chain."""
        return np.broadcast_to((self.starts != 0) | self.wrap, self.times.shape)

    @property
    def auxiliary(self) -> np.ndarray:
        """Mask of the starts that the wrapped chain does not descend from."""
        return np.broadcast_to(self.starts != 0, self.times.shape)

    @property
    def open_circles(self) -> np.ndarray:
        """Mask of the chains that were meant to close and did not."""
        return ~self.wrapped & self.wrap

    @property
    def failed_chains(self) -> np.ndarray:
        """Mask of the chains with an open circle, a censored start or a wrong density."""
        return self.open_circles | self.censored.any(axis=1) | bool(self.density_mismatch)

    @property
    def failed(self) -> bool:
        return bool(self.failed_chains.any())

    @property
    def divergences(self) -> int:
        return int(self.diverging.sum())

    def only(self, position: int) -> Self:
        """The same run, had it held just the chain at this position."""
        per_chain: tuple[str, ...] = (
            "chains",
            "wrapped",
            "times",
            "censored",
            "gaps",
            "gap_indices",
        )
        per_chain += ("diverging", "region")
        return replace(self, **{name: getattr(self, name)[[position]] for name in per_chain})


class Approaches(NamedTuple):
    """The paths by which one circle's starts approached it, padded with NaN."""

    times: np.ndarray  # (start, point): transitions since that start began
    values: dict[tuple[str, int], np.ndarray]  # (variable, flat index) -> (start, point)


def mismatch_attributes(mismatch: Mismatch) -> dict[str, str]:
    return {"density_mismatch": mismatch.clause, "mismatch_source": mismatch.source.value}


def _mismatch(attributes: Any) -> Mismatch | None:
    """A result that names no source blames the compiler, whose remedy also turns off sums."""
    if "density_mismatch" not in attributes:
        return None
    source = Source(attributes.get("mismatch_source", Source.COMPILER))
    return Mismatch(source, str(attributes["density_mismatch"]))


def read_run(idata: Any) -> Run:
    """The record of closure and coalescence in a result of `sample_circular`."""
    stats = read_record(idata)
    censored = _values(stats["coalescence_censored"]).astype(bool)
    gaps, names = np.zeros((*censored.shape, 0)), tuple[str, ...]()
    if "coalescence_gap" in stats:
        gaps = _values(stats["coalescence_gap"], "start")
        names = tuple(str(name) for name in stats["free_variable"].values)
    indices, labels = np.zeros(gaps.shape, dtype=np.int64), {}
    if censored.any() and "coalescence_gap_index" in stats:
        indices = _values(stats["coalescence_gap_index"], "start")
        labels = _labels(idata, names, stats["free_variable_size"].values, indices[censored])
    return Run(
        chains=stats["chain"].values,
        starts=stats["start"].values,
        wrapped=stats["wrapped"].values.astype(bool),
        times=_values(stats["coalescence_time"]).astype(np.int64),
        censored=censored,
        gaps=gaps,
        gap_indices=indices,
        free_variables=names,
        labels=labels,
        diverging=_by_draw(stats, "diverging").astype(bool),
        region=_by_draw(stats, "region").astype(np.int64),
        thin=int(stats.attrs["thin"]),
        transitions=int(stats.attrs["transitions"]),
        max_coalescence=int(stats.attrs["max_coalescence"]),
        method=str(stats.attrs["method"]),
        wrap=bool(stats.attrs["wrap"]),
        start_regions=int(stats.attrs["start_regions"]),
        thin_needed=int(stats.attrs.get("thin_needed", 0)),
        region_count=int(stats.attrs.get("regions", 0)),
        region_variables=str(stats.attrs.get("region_variables", "")),
        exchangeable=str(stats.attrs.get("exchangeable", "")),
        found_all_regions=bool(stats.attrs.get("found_all_regions", True)),
        stopped_by=str(stats.attrs.get("stopped_by", "")),
        was_shortened=bool(stats.attrs.get("was_shortened", False)),
        pilot_was_hurried=bool(stats.attrs.get("pilot_was_hurried", False)),
        density_mismatch=_mismatch(stats.attrs),
        marginalized=tuple(filter(None, str(stats.attrs.get("marginalized", "")).split(", "))),
        extensions=int(stats.attrs.get("extensions", 0)),
        index_origin=int(stats.attrs.get("index_origin", 0)),
        start_region_values=str(stats.attrs.get("start_region_values", "")),
        pilot_finding=str(stats.attrs.get("pilot_finding", "")),
        has_own_steps=bool(
            json.loads(stats.attrs.get("run_description", "{}")).get("arguments", {}).get("step")
        ),
        transition_time=float(stats.attrs.get("transition_time", 0.0)),
    )


def _by_draw(stats: xr.Dataset, name: str) -> np.ndarray:
    """With no columns if the run has no such statistic."""
    chains = stats.sizes["chain"]
    return _values(stats[name]).reshape(chains, -1) if name in stats else np.zeros((chains, 0))


def read_approaches(idata: Any, position: int) -> Approaches:
    """The stored approaches to the chain at this position; none if they were dropped."""
    stats = read_record(idata).isel(chain=position)
    if any(name not in stats for name in ("approach", "approach_time", "traced_size")):
        return Approaches(np.empty((stats.sizes["start"], 0)), {})
    paths = stats["approach"].transpose("traced", "start", "approach_point").values
    names, indices = stats["traced_variable"].values, stats["traced_index"].values
    sizes, posterior = stats["traced_size"].values, read_group(idata, "posterior")
    return Approaches(
        stats["approach_time"].transpose("start", "approach_point").values,
        {
            (str(name), int(index)): path
            for name, index, size, path in zip(names, indices, sizes, paths, strict=True)
            if _is_whole(posterior, str(name), size)
        },
    )


def read_circles(idata: Any, run: Run, var_names: str | Iterable[str] | None = None) -> xr.Dataset:
    """The posterior with chain and draw first, after checking that it holds whole circles."""
    posterior = read_group(idata, "posterior")
    draws = run.transitions // run.thin
    for group in (posterior, read_group(idata, "sample_stats")):
        labels = group.coords.get("draw", ())
        if not any(np.array_equal(labels, origin + np.arange(draws)) for origin in (0, 1)):
            raise ValueError(
                f"This diagnostic needs all {draws} draws of each chain, in order, but the draws "
                "were sliced, thinned or relabelled. Pass the result as sample_circular returned "
                "it; selecting chains is fine."
            )
    if not np.array_equal(posterior["chain"].values, run.chains):
        raise ValueError(
            f"The posterior has chains {posterior['chain'].values.tolist()} but sample_stats has "
            f"{run.chains.tolist()}. Select chains from the whole result, not from one group."
        )
    sampled = [name for name, v in posterior.items() if {"chain", "draw"} <= set(v.dims)]
    if var_names is None:
        names = sampled
    else:
        names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    if unknown := [name for name in names if name not in sampled]:
        raise KeyError(f"{unknown} not found in the posterior, which has {sampled}.")
    if not names:
        return xr.Dataset()
    return posterior[names].transpose("chain", "draw", ...)


def read_log_density(idata: Any) -> xr.DataArray:
    return read_record(idata)["lp"].transpose("chain", "draw")


def _is_whole(posterior: xr.Dataset, name: str, size: int) -> bool:
    """Stored indices mean nothing after a selection, or if a transform changed the size."""
    return name in posterior.data_vars and element_count(posterior[name]) == size


def _labels(
    idata: Any, names: tuple[str, ...], sizes: np.ndarray, indices: np.ndarray
) -> dict[Element, str]:
    posterior = read_group(idata, "posterior")
    elements = [
        Element(name, int(index))
        for name, size, column in zip(names, sizes, indices.T, strict=True)
        if _is_whole(posterior, name, size) and size
        for index in np.unique(column)
    ]
    return {element: element_label(posterior, element) for element in elements}


def _values(variable: xr.DataArray, *next_dims: str) -> np.ndarray:
    return variable.transpose("chain", *next_dims, ...).values


def read_group(idata: Any, name: str) -> xr.Dataset:
    try:
        group = idata[name]
    except (KeyError, TypeError, IndexError):
        group = None
    if not hasattr(group, "data_vars"):
        raise ValueError(
            f"Expected the whole result of sample_circular, but this {type(idata).__name__} has "
            f"no {name} group."
        )
    dataset = group if isinstance(group, xr.Dataset) else group.to_dataset()
    # `idata.sel(chain=0)` leaves the label but drops the dimension.
    if "chain" in dataset.coords and "chain" not in dataset.dims:
        dataset = dataset.expand_dims("chain")
    return dataset


def read_record(idata: Any) -> xr.Dataset:
    """`sample_stats` with the bulky arrays, unless those were dropped."""
    stats = read_group(idata, "sample_stats")
    version = stats.attrs.get("format_version")
    if version is not None and int(version) > FORMAT_VERSION:
        raise ValueError(
            f"This result is stored in format {version}, and this version of pymc_circular reads "
            f"formats up to {FORMAT_VERSION}. Upgrade pymc_circular."
        )
    missing = [name for name in _VARIABLES if name not in stats]
    missing += [name for name in ("format_version", *_ATTRIBUTES) if name not in stats.attrs]
    if missing:
        raise ValueError(
            "This result did not come from sample_circular, or has lost part of its record: "
            f"sample_stats lacks {', '.join(missing[:3])}{', ...' if missing[3:] else ''}."
        )
    # Every record begins with start 0, so its absence or a lost dimension shows a selection.
    if "start" not in stats.dims or stats["start"].values[:1].tolist() != [0]:
        raise ValueError(
            "Some starts were removed from sample_stats, perhaps by selecting on a dimension "
            "called 'start'. Pass the result as sample_circular returned it."
        )
    if RECORD_GROUP not in group_names(idata):
        return stats
    return stats.assign(read_group(idata, RECORD_GROUP).data_vars)
