"""The part of a result from which its run can be taken up again."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_circular._compat import group_names
from pymc_circular.compiler.digest import digest
from pymc_circular.results.stored import (
    DENSITY_GROUPS,
    RECORD_GROUP,
    Run,
    read_circles,
    read_group,
    read_record,
    read_run,
)

_VARIABLES = ("anchor_state", "tuning")
_UNCHANGED_GROUPS = ("prior", "prior_predictive", "sample_stats_prior", "fit_data")


class Continuation(NamedTuple):
    run: Run
    posterior: xr.Dataset
    stats: xr.Dataset
    anchors: np.ndarray  # (chain, anchor, state element)
    tuning: bytes
    arguments: dict[str, Any]
    fingerprint: dict[str, Any]
    densities: dict[str, list[str]]  # the variables in each group of log densities
    checksums: dict[
        str, str
    ]  # by stream, of the draws as they were returned; older results lack them
    unchanged: dict[str, xr.Dataset]  # the groups that do not depend on the posterior's draws

    @property
    def draws(self) -> int:
        return self.run.transitions // self.run.thin


def checksums(variables: Iterable[np.ndarray], streams: list[int]) -> dict[str, str]:
    """For each chain, of the sums of the bits in each draw, which take one pass and no copy."""
    sums: Any = np.uint64(0)
    for values in variables:
        bits = values.view(f"u{values.itemsize}")
        within = tuple(range(2, values.ndim))
        sums = sums + bits.sum(within, np.uint64, where=values == values)  # files alter NaN's bits
    return {str(stream): digest(row) for stream, row in zip(streams, sums, strict=True)}


def with_continuation(
    stats: xr.Dataset,
    anchors: np.ndarray,
    tuning: bytes,
    arguments: dict[str, Any],
    fingerprint: dict[str, Any],
    of_draws: dict[str, str],
) -> xr.Dataset:
    description = {"arguments": arguments, "model": fingerprint, "draws": of_draws}
    return stats.assign(
        anchor_state=(("chain", "anchor", "state_element"), anchors),
        tuning=("tuning_byte", np.frombuffer(tuning, np.uint8).copy()),
    ).assign_attrs(run_description=json.dumps(description))


def has_continuation(idata: Any) -> bool:
    return _holds_tuning(read_record(idata))


def _holds_tuning(stats: xr.Dataset) -> bool:
    return "run_description" in stats.attrs and all(name in stats for name in _VARIABLES)


def read_tuning(stats: xr.Dataset) -> tuple[bytes, dict[str, Any]]:
    """With the run's description."""
    if not _holds_tuning(stats):
        is_old = int(stats.attrs["format_version"]) < 2
        cause = (
            "an earlier version of pymc_circular stored it"
            if is_old
            else f"its {RECORD_GROUP!r} group, or part of it, was dropped"
        )
        raise ValueError(
            "This result cannot be extended or reused: it lacks the tuned transition and the "
            f"chains' states, because {cause}. Call sample_circular again."
        )
    try:
        description = json.loads(stats.attrs["run_description"])
    except ValueError as error:
        raise ValueError(
            f"The `run_description` in this result's sample_stats is damaged: {error}"
        ) from error
    tuning = stats["tuning"].fillna(255).values.astype(np.uint8).tobytes()  # some readers mask 255
    return tuning, description


def read_continuation(idata: Any) -> Continuation:
    run, stats = read_run(idata), read_record(idata)
    tuning, description = read_tuning(stats)
    groups = set(DENSITY_GROUPS) & set(group_names(idata))
    densities = {group: list(map(str, read_group(idata, group))) for group in groups}
    anchors = stats["anchor_state"].transpose("chain", "anchor", "state_element").values
    return Continuation(
        run,
        read_circles(idata, run),
        stats,
        np.ascontiguousarray(anchors),
        tuning,
        description["arguments"],
        description["model"],
        densities,
        description.get("draws", {}),
        {name: read_group(idata, name) for name in group_names(idata) if name in _UNCHANGED_GROUPS},
    )
