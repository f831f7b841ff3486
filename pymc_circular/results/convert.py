"""Finished circles as the result that `pm.sample` returns."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_circular import _compat
from pymc_circular._version import __version__
from pymc_circular.chains.circle.circle import Approach, Circle
from pymc_circular.chains.circle.plan import Plan
from pymc_circular.chains.engine.statistics import draw_statistics
from pymc_circular.graph.density.layout import Layout
from pymc_circular.graph.density.recorder import Recorder, Stored, entry_values
from pymc_circular.native import Floats
from pymc_circular.results.stored import FORMAT_VERSION

_APPROACH_POINTS = 32
_MOST_TRACED = 32
_APPROACH_BYTES = 2**20


def traced_entries(recorder: Recorder, chains: int, starts: int) -> list[tuple[Stored, int]]:
    """The elements whose approach to the wrapped chain is kept for plots, within a size bound."""
    affordable = _APPROACH_BYTES // (4 * _APPROACH_POINTS * chains * starts) - 2
    return recorder.spread_entries(min(_MOST_TRACED, affordable))


def sample_stats(
    circles: Sequence[Circle],
    plan: Plan,
    count: int,
    layout: Layout,
    spread: Floats,
    traced: Sequence[tuple[Stored, int]],
    origin: int,
) -> xr.Dataset:
    """Of the first `count` draws. In a stopped run, a start not followed counts as censored."""
    by_draw, by_start = ("chain", "draw"), ("chain", "start")
    is_whole, nowhere = count == plan.draws, np.empty((0, len(traced)))
    untried = [Approach(0, np.zeros(layout.size), np.empty(0, np.int64), nowhere)] * plan.starts
    approaches = [
        circle.approaches if is_whole and circle.finished else untried for circle in circles
    ]
    statistics = draw_statistics(np.array([circle.record.tallies()[:count] for circle in circles]))
    censored = [[a.difference is not None for a in row] for row in approaches]
    gaps = np.array([[_gaps(a, layout, spread) for a in row] for row in approaches])
    variables: dict[str, Any] = {
        "lp": (by_draw, np.array([circle.record.lp[:count] for circle in circles])),
        **{name: (by_draw, values) for name, values in statistics.items()},
        "wrapped": ("chain", np.array([circle.wrapped and is_whole for circle in circles])),
        "coalescence_time": (by_start, np.array([[a.time for a in row] for row in approaches])),
        "coalescence_censored": (by_start, np.array(censored)),
        "coalescence_gap": ((*by_start, "free_variable"), gaps[..., 0]),
        "coalescence_gap_index": ((*by_start, "free_variable"), gaps[..., 1].astype(np.int64)),
    }
    if plan.parallel:
        variables["restarts"] = (by_start, np.array([circle.restarts for circle in circles]))
    times, values = _approach_arrays(approaches, traced)
    variables["approach_time"] = ((*by_start, "approach_point"), times)
    variables["approach"] = ((*by_start, "approach_point", "traced"), values)
    coords = {
        "chain": [origin + circle.chain for circle in circles],
        "draw": origin + np.arange(count),
        "start": [plan.times(i).start for i in range(plan.starts)],
        "free_variable": [variable.name for variable in layout.variables],
        "free_variable_size": ("free_variable", [variable.size for variable in layout.variables]),
        "traced_size": ("traced", np.array([np.prod(v.shape) for v, _ in traced], dtype=np.int64)),
        "traced_variable": ("traced", np.array([v.name for v, _ in traced], dtype=str)),
        "traced_index": ("traced", np.array([index for _, index in traced], dtype=np.int64)),
    }
    return xr.Dataset(variables, coords)


def split_record(record: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Into `sample_stats`, which must fit in a table, and the arrays that have other dimensions."""
    bulky = [name for name, x in record.items() if set(x.dims) - {"chain", "draw", "start"}]
    others = set(record.dims) - {"chain", "draw", "start"}
    return record.drop_dims(others), record[bulky].drop_attrs()


def _gaps(approach: Approach, layout: Layout, spread: Floats) -> Floats:
    """For each variable, its widest gap and the flat index of the element that has it."""
    if approach.difference is None:
        return np.zeros((len(layout.variables), 2))
    gaps = np.abs(approach.difference[: layout.size]) / np.where(spread > 0, spread, 1)
    parts = (gaps[variable.span] for variable in layout.variables)
    return np.array([(part.max(), part.argmax()) if part.size else (0, 0) for part in parts])


def _approach_arrays(
    approaches: Sequence[Sequence[Approach]], traced: Sequence[tuple[Stored, int]]
) -> tuple[np.ndarray, np.ndarray]:
    longest = max(len(approach.trail_times) for row in approaches for approach in row)
    shape = (len(approaches), len(approaches[0]), min(longest, _APPROACH_POINTS))
    times, values = np.full(shape, np.nan), np.full((*shape, len(traced)), np.nan, np.float32)
    for chain, start in np.ndindex(shape[:2]) if traced else ():
        approach = approaches[chain][start]
        count = len(approach.trail_times)
        kept = np.linspace(0, count - 1, min(count, _APPROACH_POINTS)).round().astype(int)
        times[chain, start, : len(kept)] = approach.trail_times[kept]
        with np.errstate(over="ignore", invalid="ignore"):
            values[chain, start, : len(kept)] = entry_values(traced, approach.trail[kept])
    return times, values


def run_attributes(circles: Sequence[Circle], plan: Plan, count: int) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "pymc_circular_version": __version__,
        "random_seed": plan.seed,
        "method": "parallel" if plan.parallel else "sequential",
        "wrap": int(plan.wrap),
        "thin": plan.keep.thin,
        "transitions": count * plan.keep.thin,
        "max_coalescence": plan.max_coalescence,
        "restart_stages": max(circle.stages for circle in circles),
        "segment_transitions": sum(circle.transitions for circle in circles),
    }


def to_result(
    posterior: dict[str, np.ndarray], stats: xr.Dataset | None, model: Any, options: dict[str, Any]
) -> Any:
    # A model keeps a MultiIndex as a tuple of tuples, which PyMC's converter cannot take.
    nested = {
        dim: pd.MultiIndex.from_tuples(labels)
        for dim, labels in model.coords.items()
        if labels and all(isinstance(label, tuple) for label in labels)
    }
    coords = nested | dict(options.get("coords") or {})
    return _compat.assemble_result(posterior, stats, model, coords=coords, dims=options.get("dims"))


def bare_result(
    posterior: dict[str, np.ndarray], circles: Sequence[Circle], wrap: bool, is_whole: bool
) -> Any:
    """The draws, and whether each circle failed, by means that depend on nothing of the model's."""

    def dims(name: str, values: np.ndarray) -> list[str]:
        return ["chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2))]

    draws = xr.Dataset({name: (dims(name, x), x) for name, x in posterior.items()})
    censored = [
        not (is_whole and c.finished) or any(a.difference is not None for a in c.approaches)
        for c in circles
    ]
    stats = {
        "wrapped": ("chain", [circle.wrapped and is_whole for circle in circles]),
        "coalescence_censored": ("chain", censored),
    }
    numbers = {dim: np.arange(draws.sizes[dim]) for dim in ("chain", "draw")}
    return _compat.from_groups(
        posterior=draws.assign_coords(numbers),
        sample_stats=xr.Dataset(stats, numbers, {"wrap": int(wrap)}),
    )


def check_labels(recorder: Recorder, model: Any, options: dict[str, Any]) -> None:
    """Convert one blank draw, so that labels that do not fit cannot cost a finished run."""
    blank = recorder.unpack(np.zeros((1, 1, recorder.size)))

    def error_with(names: Iterable[str]) -> Exception | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                to_result({name: blank[name] for name in names}, None, model, options)
        except (TypeError, ValueError) as error:
            return error
        return None

    if (error := error_with(blank)) is None:
        return
    culprits = [] if error_with([]) else [name for name in blank if error_with([name])]
    subject = f"The draws of {', '.join(map(repr, culprits))}" if culprits else "The draws"
    leave_out = ", or name the other variables in `var_names`" * bool(culprits)
    raise ValueError(
        f"{subject} could not be labelled. Make the `dims` and `coords` of the model, and any in "
        f"`idata_kwargs`, agree with the shapes of its variables and data{leave_out}: {error}"
    ) from error


def compute_density(group: str, result: Any, model: Any, names: list[str] | None) -> None:
    compute = getattr(pm.stats, f"compute_{group}")
    compute(result, var_names=names, model=model, progressbar=False)
