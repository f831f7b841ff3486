"""The weights of separate regions, and the variables that tell them apart."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_circular.results.ess import elementwise_ess
from pymc_circular.results.panels import Element
from pymc_circular.results.stored import Run, read_circles, read_run

_TELLING = 0.3  # the share of an element's variance that lies between regions
_MOST_NAMED = 5


def region_shares(
    region: np.ndarray, count: int, closed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each one's share of the draws, and its standard error, which is NaN for a share of 0 or 1."""
    is_in = region[..., None] == np.arange(count)
    shares = is_in.mean(axis=(0, 1))
    return shares, np.sqrt(shares * (1 - shares) / elementwise_ess(is_in, closed))


def telling_elements(posterior: xr.Dataset, run: Run) -> list[Element]:
    """The most telling element of each telling variable: free ones first, then the clearest."""
    is_in = (run.region.ravel() == np.unique(run.region)[:, None]).astype(float)
    sizes, found = is_in.sum(axis=1), []
    for name, variable in posterior.items():
        values = variable.values.reshape(run.region.size, variable.size // run.region.size)
        with np.errstate(all="ignore"):
            centred = values - values.mean(axis=0, dtype=float)
            between = (np.square(is_in @ centred) / sizes[:, None]).sum(axis=0)
            clarity = np.nan_to_num(between / np.square(centred).sum(axis=0))
        if clarity.size and clarity.max() > _TELLING:
            rank = name not in run.free_variables, -clarity.max()
            found.append((rank, Element(str(name), int(clarity.argmax()))))
    return [element for _, element in sorted(found)]


def add_region_summary(result: Any) -> None:
    run = read_run(result)
    if run.region_count < 2:
        return
    stats = result["sample_stats"]
    shares, errors = region_shares(run.region, run.region_count, run.wrapped)
    stats["region_share"] = xr.DataArray(shares, dims="region_number")
    stats["region_share_mcse"] = xr.DataArray(errors, dims="region_number")
    telling = telling_elements(read_circles(result, run), run)[:_MOST_NAMED]
    stats.attrs["region_variables"] = ", ".join(element.variable for element in telling)


def region_notes(run: Run) -> list[str]:
    """Sentences on the regions of a run that did not fail."""
    notes = []
    if run.region_count > 1 and run.region.size:
        shares, errors = region_shares(run.region, run.region_count, run.wrapped)
        listed = [
            f"{shares[k]:.1%} ± {errors[k]:.1%}" if np.isfinite(errors[k]) else f"{shares[k]:.0%}"
            for k in np.argsort(-shares, kind="stable")[:_MOST_NAMED]
        ] + ["..."] * (run.region_count > _MOST_NAMED)
        apart = f", told apart by {run.region_variables}" if run.region_variables else ""
        notes.append(f"The draws weigh {run.region_count} regions{apart}: {', '.join(listed)}.")
    if run.exchangeable:
        notes.append(
            f"The labels or signs of {run.exchangeable} are exchangeable, exactly or nearly, and "
            "the draws visit them all. The mean of one component is therefore an average over "
            "components: summarise sorted values, products or predictions instead."
        )
    return notes
