"""The part of a result from which its run can be taken up again."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_circular._compat import group_names
from pymc_circular.results.stored import DENSITY_GROUPS, Run, read_circles, read_group, read_run

_VARIABLES = ("anchor_state", "tuning", "run_description")


class Continuation(NamedTuple):
    run: Run
    posterior: xr.Dataset
    stats: xr.Dataset
    anchors: np.ndarray  # (chain, anchor, state element)
    tuning: bytes
    arguments: dict[str, Any]
    fingerprint: dict[str, Any]
    densities: dict[str, list[str]]  # the variables in each group of log densities

    @property
    def draws(self) -> int:
        return self.run.transitions // self.run.thin


def continuation_variables(
    anchors: np.ndarray, tuning: bytes, arguments: dict[str, Any], fingerprint: dict[str, Any]
) -> dict[str, Any]:
    text = json.dumps({"arguments": arguments, "model": fingerprint}).encode()
    return {
        "anchor_state": (("chain", "anchor", "state_element"), anchors),
        "tuning": ("tuning_byte", np.frombuffer(tuning, np.uint8)),
        "run_description": ("description_byte", np.frombuffer(text, np.uint8)),
    }


def has_continuation(idata: Any) -> bool:
    return all(name in read_group(idata, "sample_stats") for name in _VARIABLES)


def read_continuation(idata: Any) -> Continuation:
    run, stats = read_run(idata), read_group(idata, "sample_stats")
    if not has_continuation(idata):
        is_old = int(stats.attrs["format_version"]) < 2
        cause = "an earlier version of pymc_circular stored it" if is_old else "they were dropped"
        raise ValueError(
            "This result cannot be extended: it lacks the tuned transition and the chains' states, "
            f"because {cause}. Call sample_circular again, with the draws and starts that you want."
        )
    try:
        description = json.loads(_content(stats["run_description"]))
    except ValueError as error:
        raise ValueError(
            f"The `run_description` in this result's sample_stats is damaged: {error}"
        ) from error
    groups = set(DENSITY_GROUPS) & set(group_names(idata))
    densities = {group: list(map(str, read_group(idata, group))) for group in groups}
    anchors = stats["anchor_state"].transpose("chain", "anchor", "state_element").values
    return Continuation(
        run,
        read_circles(idata, run),
        stats,
        np.ascontiguousarray(anchors),
        _content(stats["tuning"]),
        description["arguments"],
        description["model"],
        densities,
    )


def _content(variable: xr.DataArray) -> bytes:
    # Some readers take the byte 255 for a missing value.
    return variable.fillna(255).values.astype(np.uint8).tobytes()
