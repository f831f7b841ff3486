"""Effective sample size from the autocorrelation around a circle."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pymc_circular.results.stored import read_circles, read_run

_FEWEST_DRAWS = 4
_VALUES_PER_BLOCK = 2**21  # bounds the memory that the transforms take for a large variable


def circular_ess(idata: Any, var_names: str | Iterable[str] | None = None) -> xr.Dataset:
    """Estimate the effective sample size of each posterior mean, using that a circle has no ends.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_circular`, with all its draws.
    var_names : str or list of str, optional
        The posterior variables to include; by default all.

    Returns
    -------
    xarray.Dataset
        One value for each element, over all chains together, laid out as by `arviz.ess`. It is NaN
        for an element that never changed (a constant cannot be told from a stuck chain) or has a
        draw that is not finite, and with fewer than four draws a chain.

    Notes
    -----
    The last draw of a closed circle is followed by the first, so every lag has as many pairs as
    there are draws and nothing is tapered (Neal, section 6). A circle that did not close, or a
    chain run with ``wrap=False``, has ends and gets the ordinary autocovariance instead. Its value
    says nothing about the bias that such a chain may have.

    The autocorrelations are summed by Geyer's initial monotone sequence. Differences between the
    chains' means count as correlation at every lag, so chains that disagree lower the result.
    Antithetic chains can give more than the number of draws, n, up to a cap of n log10(n).

    The draws are not ranked, so the standard error of a mean is ``sd / sqrt(ess)`` and the
    counterpart in ArviZ is ``method="mean"``. For quantiles, or a variable without a finite
    variance, use ArviZ's ``"tail"`` and ``"bulk"`` methods.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling".
    """
    run = read_run(idata)
    posterior = read_circles(idata, run, var_names)
    sizes = {
        name: (variable.dims[2:], elementwise_ess(variable.values, run.wrapped))
        for name, variable in posterior.items()
    }
    coords = posterior.drop_dims(["chain", "draw"], errors="ignore").coords
    return xr.Dataset(sizes, coords=coords)


def least_ess(values: np.ndarray) -> float:
    """Of bulk and tail, at the worst element of (chain, draw, element), for chains with ends."""
    flat = values.reshape(-1, values.shape[2])
    low, high = np.quantile(flat, [0.05, 0.95], axis=0)
    ranks = stats.rankdata(flat, axis=0).reshape(values.shape)
    forms = np.concatenate([ranks, values <= low, values <= high], axis=2)
    sizes = elementwise_ess(forms, np.zeros(len(values), dtype=bool))
    return float(sizes[np.isfinite(sizes)].min(initial=len(flat)))


def elementwise_ess(values: np.ndarray, closed: np.ndarray) -> np.ndarray:
    chains, draws, *shape = values.shape
    ess = np.full(int(np.prod(shape)), np.nan)
    if draws >= _FEWEST_DRAWS:
        columns = values.reshape(chains, draws, ess.size)
        width = max(1, _VALUES_PER_BLOCK // (chains * draws))
        for first in range(0, ess.size, width):
            block = columns[..., first : first + width].astype(float)
            low, high = block.min(axis=(0, 1)), block.max(axis=(0, 1))
            usable = np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (low < high))
            # Rescaling keeps the squares of very large or small values representable.
            scaled = (block[..., usable] - low[usable]) / (high[usable] - low[usable])
            time = _autocorrelation_time(_autocorrelation(scaled, closed))
            ess[first + usable] = chains * draws / np.maximum(time, 1 / np.log10(chains * draws))
    return ess.reshape(shape)


def _autocorrelation(values: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """(chain, draw, element) to (lag, element), up to half way round, where a circle repeats."""
    chains, draws, _ = values.shape
    means = values.mean(axis=1)
    covariance = np.zeros((draws // 2, values.shape[2]))
    for chain, mean, is_closed in zip(values, means, closed, strict=True):
        # The discrete Fourier transform is circular unless zeros keep the ends apart.
        length = draws if is_closed else 2 * draws
        power = np.abs(np.fft.rfft(chain - mean, length, axis=0)) ** 2
        covariance += np.fft.irfft(power, length, axis=0)[: draws // 2] / (chains * draws)
    if chains > 1:
        # Centring each chain on its own mean took that mean's variance out of every lag.
        covariance += means.var(axis=0, ddof=1)
    return covariance / covariance[0]


def _autocorrelation_time(correlation: np.ndarray) -> np.ndarray:
    end = len(correlation) // 2 * 2
    even, odd = correlation[0:end:2], correlation[1:end:2]
    pairs = np.minimum.accumulate(even + odd, axis=0)
    kept = pairs > 0
    # Half of the first dropped pair, if positive, steadies the sum for antithetic chains.
    first_dropped = np.cumsum(~kept, axis=0) == 1
    remainder = (np.maximum(even, 0) * first_dropped).sum(axis=0)
    return 2 * (pairs * kept).sum(axis=0) - 1 + remainder
