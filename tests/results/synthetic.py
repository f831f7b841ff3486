"""Results in the stored format, made without the sampler so that every number can be chosen."""

import arviz as az
import numpy as np
import xarray as xr

from pymc_circular.results.convert import split_record

POINTS = 32


def container(**groups):
    """The type of result that the installed ArviZ uses."""
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def dataset(idata, group):
    found = idata[group]
    return found if isinstance(found, xr.Dataset) else found.to_dataset()


def edited(idata, **edits):
    """A copy with a function applied to each named group."""
    groups = {
        name: dataset(idata, name).copy() for name in ("posterior", "sample_stats", "circles")
    }
    return container(**{name: edits.get(name, lambda d: d)(d) for name, d in groups.items()})


def result(posterior=None, times=None, *, gaps=None, wrapped=None, divergences=0, **attrs):
    """A result with these draws and meeting times, censored where they reach the cap.

    `gaps` maps a variable's name to its gap at every censored start, which is in its last element.
    `attrs` overrides attrs.
    """
    rng = np.random.default_rng(0)
    if posterior is None:
        chains = 4 if times is None else len(times)
        posterior = {
            "mu": rng.normal(size=(chains, 1000)),
            "theta": rng.normal(size=(chains, 1000, 3)),
        }
    chains, draws = next(iter(posterior.values())).shape[:2]
    transitions = draws * attrs.get("thin", 1)
    attrs = {
        "format_version": 1,
        "thin": 1,
        "transitions": transitions,
        "max_coalescence": (transitions - 1) // 2,
        "method": "sequential",
        "wrap": 1,
        "start_regions": 1,
    } | attrs
    times = quick_times(chains) if times is None else np.array(times)
    if not attrs["wrap"]:
        times[:, 0] = 0
    censored = times >= attrs["max_coalescence"]
    times = np.minimum(times, attrs["max_coalescence"])
    starts = np.arange(times.shape[1]) * transitions // times.shape[1]
    gaps = dict.fromkeys(posterior, 3.0) if gaps is None else gaps
    gap = censored[..., None] * [gaps.get(name, 0.0) for name in posterior]
    sizes = [values[0, 0].size for values in posterior.values()]
    diverging = np.zeros((chains, draws), dtype=bool)
    diverging[0, :divergences] = True
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    stats = xr.Dataset(
        {
            "wrapped": (
                "chain",
                np.full(chains, bool(attrs["wrap"])) if wrapped is None else wrapped,
            ),
            "coalescence_time": (("chain", "start"), times),
            "coalescence_censored": (("chain", "start"), censored),
            "coalescence_gap": (("chain", "start", "free_variable"), gap),
            "coalescence_gap_index": (
                ("chain", "start", "free_variable"),
                censored[..., None] * np.maximum(np.array(sizes) - 1, 0),
            ),
            "diverging": (("chain", "draw"), diverging),
        },
        coords | {"start": starts, "free_variable": list(posterior)},
        attrs,
    ).assign_coords(free_variable_size=("free_variable", sizes))
    variables = {
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(v.ndim - 2))), v)
        for name, v in posterior.items()
    }
    stats, bulky = split_record(_with_approaches(stats, posterior))
    return container(posterior=xr.Dataset(variables, coords), sample_stats=stats, circles=bulky)


def quick_times(chains=4, starts=10):
    return 5 + np.arange(chains * starts).reshape(chains, starts) % 11


def stuck_times(chain=1, starts=(3, 7)):
    """Quick meetings, but for some starts of one chain that never meet."""
    times = quick_times()
    times[chain, list(starts)] = 10**9
    return times


def _with_approaches(stats, posterior):
    """Paths that begin 4 above the chain, and close in on it unless they are censored."""
    sizes = {name: v[0, 0].size for name, v in posterior.items()}
    traced = [(name, i) for name in posterior for i in range(sizes[name])][:POINTS]
    times, censored = stats["coalescence_time"].values, stats["coalescence_censored"].values
    when = np.full((*times.shape, POINTS), np.nan)
    values = np.full((*when.shape, len(traced)), np.nan, dtype=np.float32)
    for (chain, start), time in np.ndenumerate(times):
        last = time if censored[chain, start] else time - 1
        t = np.unique(np.linspace(0, last, POINTS).astype(int)) if last >= 0 else np.arange(0)
        when[chain, start, : t.size] = t
        draw = (
            (stats["start"].values[start] + t) % stats.attrs["transitions"] // stats.attrs["thin"]
        )
        offset = 4 * (1.0 if censored[chain, start] else 1 - t / max(time, 1))
        for j, (name, i) in enumerate(traced):
            trace = posterior[name][chain].reshape(-1, sizes[name])[:, i]
            values[chain, start, : t.size, j] = trace[draw] + offset
    dims = ("chain", "start", "approach_point")
    return stats.assign(
        approach=((*dims, "traced"), values), approach_time=(dims, when)
    ).assign_coords(
        traced_variable=("traced", [name for name, _ in traced]),
        traced_size=("traced", [sizes[name] for name, _ in traced]),
        traced_index=("traced", [i for _, i in traced]),
    )
