"""Section 3.2: random-grid circles on a normal and on a mixture (Figures 3 to 6)."""

from typing import Any

import numpy as np
import pymc as pm

from examples.paper.report import Report, circles, mean_and_error, table
from pymc_circular import RandomGridMetropolis, plot_circle

N = 1000
UPPER_MODE = 1.2  # three of its standard deviations below its centre


def normal() -> pm.Model:
    with pm.Model() as model:
        pm.Normal("x")
    return model


def mixture() -> pm.Model:
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.75, 0.25], mu=[-1, 1.5], sigma=[1, 0.1])
    return model


def simulate(model: pm.Model, runs: int, seed: int, only_start: float | None = None) -> Any:
    """Each chain is one run of the paper's. Its random numbers do not depend on its starts."""
    return circles(
        N,
        chains=runs,
        starts=10 if only_start is None else 1,
        start_from=lambda rng: {"x": rng.normal(0, 5) if only_start is None else only_start},
        step=RandomGridMetropolis(w=0.5, model=model),
        method="sequential",
        cores=1,
        random_seed=seed,
        model=model,
    )


def run(report: Report) -> None:
    runs, seed, normal_seed = report.size(4000, 30), report.seed(), report.seed()
    results = {"normal": simulate(normal(), report.size(1000, 30), normal_seed)}
    results["mixture"] = simulate(mixture(), runs, seed)
    table(
        [
            "Target",
            "Runs",
            "Mean meeting time",
            "All ten under 150",
            "Starts censored",
            "Circles open",
        ],
        [[name, *_summary(result["sample_stats"])] for name, result in results.items()],
    )

    slowest = results["mixture"]["sample_stats"]["coalescence_time"].values.max(axis=1)
    all_met = slowest < (N - 1) // 2
    one_mode = all_met & (results["mixture"]["posterior"]["x"].values.max(axis=1) < UPPER_MODE)
    pair = [simulate(mixture(), runs, seed, start) for start in (1.5, -1.0)]
    paths = np.array([result["posterior"]["x"].values for result in pair])
    closed = np.all([result["sample_stats"]["wrapped"].values for result in pair], axis=0)
    double = closed & (paths[0] != paths[1]).all(axis=1)
    table(
        ["Runs on the mixture in which", "Count"],
        [
            ["the slowest start took 400 or more", (slowest >= 400).sum()],
            ["every start met a circle that missed the upper mode", one_mode.sum()],
            ["there are two distinct wrapped chains", double.sum()],
            ["there are two, and a start was censored", (double & ~all_met).sum()],
        ],
    )

    examples = {
        "figure-03": (normal, normal_seed, np.array([True])),
        "figure-04": (mixture, seed, all_met & (slowest >= 350) & ~one_mode),
        "figure-05": (mixture, seed, one_mode),
    }
    for name, (target, its_seed, suits) in examples.items():
        if suits.any():
            # A result with thousands of chains does not keep the paths of their starts.
            chain = int(suits.argmax())
            result = simulate(target(), chain + 1, its_seed)
            longest = result["sample_stats"]["coalescence_time"].values[chain].max()
            with report.figure(name, 1, 1) as axes:
                plot_circle(result, chain=chain, ax=axes)
                title = f"Run {chain} on the {target.__name__}: the last start met after {longest}"
                axes.set_title(title, loc="left", color="black")
    if double.any():
        with report.figure("figure-06", 1, 1) as axes:
            chain = int(double.argmax())
            axes.plot(paths[:, chain].T)
            title = f"Run {chain}: two wrapped chains on the same random numbers"
            axes.set(title=title, xlabel="transition", ylabel="x", xlim=(0, N))


def _summary(stats: Any) -> list[str]:
    times = stats["coalescence_time"].values
    return [
        str(len(times)),
        mean_and_error(times.mean(axis=1)),
        f"{(times.max(axis=1) < 150).mean():.1%}",
        f"{stats['coalescence_censored'].values.mean():.2%}",
        f"{1 - stats['wrapped'].values.mean():.2%}",
    ]
