"""The error of `precise_summary` beside the plain one, and the honesty of its standard errors.

python -m benchmarks.precision --posteriordb DIR
python -m benchmarks.precision --tail-quantiles
python -m benchmarks.precision --scaling
"""

import argparse
import time
import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from benchmarks import capped, posteriors, samplers
from pymc_circular import precise_summary, sample_circular

COLUMNS, LEVELS = ["mean", "sd", "q5", "q50", "q95"], [0.05, 0.5, 0.95]
ERRORS = [f"mcse_{column}" for column in COLUMNS]
EXACT_GAIN = 1e6  # more shows only rounding, and would rule a mean of gains
LONG = 100_000  # draws for each chain of a reference run
TARGETS = {}


def target(define):
    TARGETS[define.__name__.replace("_", " ")] = define
    return define


def of_law(law):
    return np.array([law.mean(), law.std(), *law.ppf(np.array(LEVELS)[:, None])], dtype=float).T


def of_grid(log_density, low, high):
    edges = np.linspace(low, high, 2_000_001)
    grid = (edges[1:] + edges[:-1]) / 2
    weights = np.exp(log_density(grid))
    weights /= weights.sum()
    mean = weights @ grid
    return [
        mean,
        np.sqrt(weights @ (grid - mean) ** 2),
        *np.interp(LEVELS, weights.cumsum(), edges[1:]),
    ]


def beside_normals(log_density, low, high):
    """The exact rows for `x`, and for two variables that follow it."""
    pm.Normal("other", 1, 2, shape=2)
    return np.vstack([of_grid(log_density, low, high), of_law(stats.norm([1, 1], 2))])


@target
def conjugate_regression(rows=50, columns=4):
    rng = np.random.default_rng(0)
    design = rng.normal(1, 1, (rows, columns))
    y = rng.normal(design @ np.arange(columns), 2)
    beta, variance = pm.Flat("beta", shape=columns), pm.InverseGamma("variance", 2, 2)
    pm.Normal("y", design @ beta, pt.sqrt(variance), observed=y)
    fit, (squares,), *_ = np.linalg.lstsq(design, y)
    shape, scale = 2 + (rows - columns) / 2, 2 + squares / 2
    errors = np.sqrt(scale / shape * np.linalg.inv(design.T @ design).diagonal())
    return np.vstack(
        [of_law(stats.t(2 * shape, fit, errors)), of_law(stats.invgamma([shape], scale=scale))]
    )


@target
def rates_and_proportions():
    counts, successes = np.array([3, 8, 20]), np.array([3, 10, 16])
    pm.Poisson("counts", pm.Gamma("rate", 2, 1, shape=3), observed=counts)
    pm.Binomial("successes", 20, pm.Beta("p", 1, 1, shape=3), observed=successes)
    return np.vstack(
        [
            of_law(stats.gamma(2 + counts, scale=0.5)),
            of_law(stats.beta(1 + successes, 21 - successes)),
        ]
    )


def _walled(wall):
    pm.Potential("wall", pt.switch(pm.Normal("x") > wall, 0, -np.inf))
    return beside_normals(lambda x: -(x**2) / 2, wall, 10)


@target
def near_wall():
    return _walled(-0.5)


@target
def far_wall():
    return _walled(-3.8)


@target
def kink():
    pm.Normal("y", pm.Laplace("x", 0, 0.5), observed=1.0)
    return beside_normals(lambda x: -2 * abs(x) - (x - 1) ** 2 / 2, -10, 10)


@target
def jump():
    pm.Potential("step", pt.switch(pm.Normal("x") > 0.5, 0.7, 0))
    return beside_normals(lambda x: 0.7 * (x > 0.5) - x**2 / 2, -10, 10)


def _beside_a_normal(term):
    """A standard normal times a term, which is written once for NumPy and PyTensor."""
    pm.Potential("term", term(pm.Normal("x"), pt))
    return beside_normals(lambda x: term(x, np) - x**2 / 2, -10, 10)


def _step(steepness, place, height=-0.5):
    return lambda: _beside_a_normal(lambda x, m: height * m.tanh(steepness * (x - place)))


def _soft_wall(steepness, place):
    return lambda: _beside_a_normal(lambda x, m: -m.logaddexp(0, steepness * (place - x)))


for _steepness in (3, 30, 300, 10_000):
    for _place in (1.5, 3, 4):
        TARGETS[f"step of slope {_steepness} at {_place}"] = _step(_steepness, _place)
        TARGETS[f"soft wall of slope {_steepness} at {_place}"] = _soft_wall(_steepness, -_place)
TARGETS["small step"] = _step(1000, 0.5, 0.005)


@target
def wall_across_ten_elements():
    """Each element is a tenth of the total, plus an independent normal."""
    pm.Potential("wall", pt.switch(pm.Normal("x", shape=10).sum() > -3 * np.sqrt(10), 0, -np.inf))
    total = stats.truncnorm(-3, np.inf, scale=np.sqrt(0.1))
    return np.array([[total.mean(), np.sqrt(total.var() + 0.9), *[np.nan] * 3]] * 10)


@target
def skewed_tails():
    pm.LogNormal("x", 0, [0.5, 1])
    pm.InverseGamma("y", [3.5, 6], 1)
    return np.vstack([of_law(stats.lognorm([0.5, 1])), of_law(stats.invgamma([3.5, 6]))])


@target
def heavy_tails():
    pm.StudentT("x", nu=[3, 5, 7])
    return of_law(stats.t([3, 5, 7]))


@target
def two_modes():
    pm.NormalMixture("x", w=[0.7, 0.3], mu=[-4, 4], sigma=[1, 0.5])
    return beside_normals(
        lambda x: np.log(0.7 * stats.norm.pdf(x, -4) + 0.3 * stats.norm.pdf(x, 4, 0.5)), -12, 12
    )


@target
def discrete_part():
    pm.Normal("x", 2 * pm.Bernoulli("coin", 0.3))
    rows = beside_normals(
        lambda x: np.log(0.7 * stats.norm.pdf(x) + 0.3 * stats.norm.pdf(x, 2)), -10, 12
    )
    return np.vstack([[0.3, np.sqrt(0.21), *[np.nan] * 3], rows])


def plain(idata, names):
    draws = np.hstack(
        [
            (v := idata["posterior"][name].values).reshape(v.shape[0] * v.shape[1], -1)
            for name in names
        ]
    )
    return np.column_stack(
        [draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, LEVELS, axis=0)]
    )


def timed_summary(idata, model):
    began = time.perf_counter()
    return precise_summary(idata, model=model), time.perf_counter() - began


def rows_of(table, names):
    return table.iloc[
        np.concatenate(
            [np.flatnonzero(table.index.str.partition("[").get_level_values(0) == n) for n in names]
        )
    ]


def study(name, options):
    if name in TARGETS:
        with pm.Model() as model:
            exact = TARGETS[name]()
    else:
        model = posteriors.build(name, options.posteriordb)
    names, settings = [rv.name for rv in model.free_RVs], {"model": model, "quiet": True}
    doubt = 0.0
    if name not in TARGETS:
        long = sample_circular(LONG, random_seed=2**20, **settings)
        reference = rows_of(precise_summary(long, model=model), names)
        exact, doubt = reference[COLUMNS].to_numpy(), reference[ERRORS].fillna(0).to_numpy()
    errors, plain_errors, stated = [], [], []
    for seed in range(options.seeds):
        idata = sample_circular(random_seed=seed, **settings)
        table = precise_summary(idata, model=model)
        errors.append(rows_of(table, names)[COLUMNS].to_numpy() - exact)
        stated.append(rows_of(table, names)[ERRORS].to_numpy())
        plain_errors.append(plain(idata, names) - exact)
    gains = np.square(plain_errors).mean(axis=0) / np.square(errors).mean(axis=0)
    # An estimate that is exact but for rounding has no standard error to be judged by.
    judged = np.isfinite(errors) & (np.array(stated) > 1e-7 * exact[:, 1:2])
    misses = (np.abs(errors) / np.hypot(stated, doubt))[judged]
    figures = [*np.nanmedian(gains, axis=0), np.nanmin(gains), *honesty(misses)]
    return {"outcome": "ran", "figures": figures}


def honesty(misses):
    return 100 * np.mean(misses <= 2), misses.max()


def tail_quantiles(seeds):
    levels = np.array([1e-4, 1e-3, 0.0025, 0.005, 0.01, 0.025])
    levels, rows = np.concatenate([levels, 1 - levels]), []
    with pm.Model() as model:
        pm.Normal("normal"), pm.Gamma("gamma", 3, 1), pm.StudentT("student", nu=3)
        pm.LogNormal("lognormal"), pm.Beta("beta", 2, 5)
    laws = {
        "normal": stats.norm(),
        "gamma": stats.gamma(3),
        "student": stats.t(3),
        "lognormal": stats.lognorm(1),
        "beta": stats.beta(2, 5),
    }
    results = (sample_circular(model=model, random_seed=s, quiet=True) for s in range(seeds))
    tables = [precise_summary(idata, model=model, quantiles=levels) for idata in results]
    for name, law in laws.items():
        found, stated = (
            np.array([table.filter(regex=pattern).loc[name] for table in tables])
            for pattern in ("^q", "^mcse_q")
        )
        misses = np.abs(found - law.ppf(levels)) / stated
        rows.append([name, *(f"{x:.3g}" for x in honesty(misses[np.isfinite(stated)]))])
    print(samplers.table(["Target", "Within 2 (%)", "Worst"], rows))


def scaling():
    rows = []
    for size in (1000, 10_000):
        rng = np.random.default_rng(0)
        with pm.Model() as model:
            effects = pm.Normal("effects", pm.Normal("mean"), pm.HalfNormal("spread"), shape=size)
            pm.Poisson(
                "y",
                20 * pt.exp(effects),
                observed=rng.poisson(20 * np.exp(rng.normal(0, 0.5, size))),
            )
            idata = sample_circular(random_seed=0, quiet=True)
        timed_summary(idata, model)
        tracemalloc.start()
        table, seconds = timed_summary(idata, model)
        peak = tracemalloc.get_traced_memory()[1] / 2**30
        tracemalloc.stop()
        figures = (
            idata["sample_stats"].attrs["sampling_time"],
            seconds,
            peak,
            table["gain"].median(),
        )
        rows.append([f"{size:,}", *(f"{x:.3g}" for x in figures)])
    print(
        samplers.table(
            ["Elements", "Sampling (s)", "Summary (s)", "Peak (GiB)", "Median gain"], rows
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--posteriordb", help="a folder in posteriordb's layout")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", nargs="*", default=[""], help="targets that begin with these")
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--tail-quantiles", action="store_true")
    capped.add_options(parser, cap=400)
    options = parser.parse_args()
    samplers.silence()
    if options.scaling:
        return scaling()
    if options.tail_quantiles:
        return tail_quantiles(options.seeds)
    names = [*(posteriors.available(options.posteriordb) if options.posteriordb else ()), *TARGETS]
    names = [name for name in names if name.startswith(tuple(options.only))]
    records = capped.run_all(lambda name: study(name, options), names, options)
    rows = [[r["name"].split("-")[0], *cells(*r["figures"])] for r in records]
    print(samplers.table(["Target", "`mean`", "`sd`", "`q5`", "Least", "Within 2", "Worst"], rows))


def cells(mean, sd, q5, q50, q95, least, within, worst):
    def gain(x):
        return "over 10⁶" if x > EXACT_GAIN else "–" if np.isnan(x) else f"{float(f'{x:.2g}'):,g}"

    return [*map(gain, (mean, sd, q5, least)), f"{within:.0f}%", f"{worst:.1f}"]


if __name__ == "__main__":
    main()
