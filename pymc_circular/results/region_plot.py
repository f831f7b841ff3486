"""A picture of the separate regions that a run weighed."""

from typing import Any

import numpy as np

from pymc_circular.results.panels import element_label
from pymc_circular.results.regions import region_shares, telling_elements
from pymc_circular.results.stored import read_circles, read_run
from pymc_circular.results.traces import CENSORED

_BINS, _STANDARD_ERRORS = 80, 2
_FENCE = 3  # interquartile ranges beyond a region's quartiles: Tukey's "far out"


def plot_regions(idata: Any, *, ax: Any = None) -> np.ndarray:
    """Plot each region's share of the draws, beside the element that best tells them apart.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_circular` in which the pilot found separate regions, with all its draws.
    ax : pair of matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
        The shares, with two standard errors each way; and a histogram, coloured by region. It
        leaves out draws that lie far from the bulk of every region, and its label counts them.
    """
    run = read_run(idata)
    posterior = read_circles(idata, run)
    if run.region_count < 2:
        orders = f", but for the orders of {run.exchangeable}" if run.exchangeable else ""
        raise ValueError(f"Nothing to plot: this run weighed no separate regions{orders}.")
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(1, 2, figsize=(9, 3.4), width_ratios=[2, 3], layout="constrained")
    if np.size(ax) != 2:
        raise ValueError(f"`ax` must hold two axes; got {np.size(ax)}.")
    bars, histogram = axes = np.ravel(ax)

    numbers = np.arange(run.region_count)
    colours = [f"C{number % 10}" for number in numbers]
    shares, errors = region_shares(run.region, run.region_count, run.wrapped)
    bars.bar(numbers, shares, yerr=_STANDARD_ERRORS * np.nan_to_num(errors), color=colours)
    bars.set(xlabel="region", ylabel="share of draws")
    bars.locator_params(axis="x", integer=True)
    if run.failed:
        bars.set_title("The run failed: these are not weights", loc="left", size=10, color=CENSORED)

    if telling := telling_elements(posterior, run):
        name, index = telling[0]
        values = posterior[name].values.reshape(*run.region.shape, -1)[..., index].astype(float)
        parts = [values[run.region == number] for number in numbers]
        bulk = np.concatenate([_without_outliers(part) for part in parts if len(part)])
        low, high = bulk.min(), bulk.max()
        histogram.hist(parts, _BINS, range=(low, high), stacked=True, color=colours)
        hidden = np.count_nonzero((values < low) | (values > high))
        histogram.set_xlabel(element_label(posterior, telling[0]), parse_math=False)
        histogram.set_ylabel(f"draws ({hidden} beyond the axis)" if hidden else "draws")
    else:
        histogram.set_axis_off()
        histogram.text(0.5, 0.5, "No stored element's mean tells them apart", ha="center")
    return axes


def _without_outliers(values: np.ndarray) -> np.ndarray:
    """A heavy tail would otherwise squeeze every region's bulk into a bin or two."""
    first, third = np.quantile(values, [0.25, 0.75], method="nearest")
    reach = _FENCE * (third - first)
    return values[(values >= first - reach) & (values <= third + reach)]
