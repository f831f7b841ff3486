"""ArviZ's R-hat and bulk ESS at the worst element, which can show what meeting does not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import xarray as xr

# The limits at which pm.sample warns.
_R_HAT_LIMIT = 1.01
_ESS_PER_CHAIN = 100

# A short run cannot reach that ESS however well it mixes, so ask only for this share of its draws.
_ESS_PER_DRAW = 0.1
_FEWEST_DRAWS = 4
# ArviZ takes milliseconds for an element, so of a large variable it sees those that look worst.
_MOST_UNSCREENED, _SUSPECTS = 200, 25  # by each of four signs
_BATCHES = 10  # of a chain, whose means show slow mixing
_SCREENED_AT_ONCE = 256  # elements, whose draws then stay in the cache


class Mixing(NamedTuple):
    """The largest R-hat and the smallest ESS, NaN if undefined, and clauses on any that is bad."""

    r_hat: float
    ess: float
    concerns: list[str]


def measure_mixing(posterior: xr.Dataset) -> Mixing:
    """`posterior` has chain and draw first."""
    chains, draws = posterior.sizes.get("chain", 0), posterior.sizes.get("draw", 0)
    r_hats, sizes = [], []
    for name, variable in posterior.items() if draws >= _FEWEST_DRAWS else ():
        values = variable.values.reshape(chains, draws, variable.size // (chains * draws))
        # A constant has neither statistic, nor has an element with NaN among its draws.
        varying = np.flatnonzero(values.max(axis=(0, 1)) > values.min(axis=(0, 1)))
        if len(varying) > _MOST_UNSCREENED and draws >= 2 * _BATCHES:
            varying = _suspects(values, varying)
        values = values[..., varying].astype(float, copy=False)
        if (values == values[:, :1]).all(axis=(0, 1)).any():
            r_hats.append((np.inf, str(name)))  # each chain stuck at a value of its own
        elif values.size and chains > 1:
            r_hats += [(value, str(name)) for value in _defined(az.rhat, values)]
        if values.size:
            sizes += [(value, str(name)) for value in _defined(az.ess, values)]
    r_hat, disagreeing = max(r_hats, default=(np.nan, ""))
    ess, slowest = min(sizes, default=(np.nan, ""))

    concerns = []
    if r_hat > _R_HAT_LIMIT:
        concerns.append(
            f"R-hat is {r_hat:.3f} for {disagreeing}, so the chains disagree or are too short to "
            "compare"
        )
    if ess < chains * min(_ESS_PER_CHAIN, _ESS_PER_DRAW * draws):
        concerns.append(f"the effective sample size is only {ess:.0f} for {slowest}")
    return Mixing(r_hat, ess, concerns)


def _suspects(values: np.ndarray, elements: np.ndarray) -> np.ndarray:
    blocks = np.array_split(elements, -(-len(elements) // _SCREENED_AT_ONCE))
    with np.errstate(all="ignore"):
        signs = np.hstack([_signs_of_trouble(values[..., block]) for block in blocks])
    return np.unique(elements[np.argsort(signs, axis=1)[:, -_SUSPECTS:]])  # NaN sorts last


def _signs_of_trouble(values: np.ndarray) -> np.ndarray:
    """For each element: how half-chains differ in place and in spread, how batches differ, and how
    like its neighbour a draw is. A bounded function stands for the ranks.
    """
    chains, draws, count = values.shape
    sample = values[:, :: 1 + draws // 64].reshape(-1, count).astype(float)
    centred = values[:, draws % _BATCHES :] - (centre := np.median(sample, axis=0))
    deviations = np.abs(sample - centre)
    width = np.median(deviations, axis=0)
    centred /= np.abs(centred) + np.where(width > 0, 2 * width, deviations.max(axis=0) + 1e-300)
    signs = []
    for x in (np.abs(centred), centred):
        x -= x.mean(axis=(0, 1))
        variance = np.einsum("cde,cde->e", x, x)
        batches = x.reshape(chains * _BATCHES, -1, count).mean(axis=1)
        signs.append(batches.reshape(2 * chains, -1, count).mean(axis=1).var(axis=0) / variance)
    likeness = np.einsum("cde,cde->e", x[:, 1:], x[:, :-1])
    return np.array([*signs, batches.var(axis=0) / variance, likeness / variance])


def _defined(statistic: Callable[[xr.Dataset], Any], values: np.ndarray) -> list[float]:
    with np.errstate(divide="ignore", invalid="ignore"):
        found = statistic(xr.Dataset({"x": (("chain", "draw", "element"), values)}))["x"].values
    return found[~np.isnan(found)].tolist()
