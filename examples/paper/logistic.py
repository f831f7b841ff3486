"""Section 5: the polytomous logistic regression (Figures 20 and 21)."""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm

from examples.paper.report import Report, circles, table
from pymc_circular import plot_circle
from pymc_circular.models import polytomous_logistic, polytomous_schedule, simulate_polytomous

N = 100
TRUTH = np.array([[-2, 0, 1], [3, 1, 0], [0, -2, 2], [0, 0, 0], [0, 0, 0]])


def run(report: Report) -> None:
    X, y = simulate_polytomous(random_seed=report.seed())
    with polytomous_logistic(X, y) as model:
        pm.Deterministic("log10_scale", -pm.math.log(model["tau_star"]) / (2 * np.log(10)))
        options = {"step": polytomous_schedule(model), "start_from": "prior"}
        result = circles(N, chains=report.size(40, 1), random_seed=report.seed(), **options)
        _plot_coefficients(report, X, y, result["posterior"])
        _plot_scales(report, result)
        results = {"the paper's schedule": result}
        if not report.quick:
            results["default"] = circles(1000, random_seed=report.seed())
            nuts = pm.sample(
                5000, chains=4, cores=1, target_accept=0.9, random_seed=report.seed(), quiet=True
            )
    table(
        ["Steps", "Circles closed", "Starts censored", "Median meeting time", "Most restarts"],
        [[name, *_coalescence(result["sample_stats"])] for name, result in results.items()],
    )
    stats = results["the paper's schedule"]["sample_stats"]
    simulated = stats.attrs["segment_transitions"] / stats.sizes["chain"]
    print(f"\nUnder the paper's schedule a circle took {simulated:.0f} iterations on average.")
    if not report.quick:
        rows = [[name, *_against(result, nuts)] for name, result in results.items()]
        table(["Steps", "Largest z of a mean against NUTS", "Largest z of a sd"], rows)


def _coalescence(stats: Any) -> list[Any]:
    wrapped, censored = stats["wrapped"].values, stats["coalescence_censored"].values
    return [
        f"{wrapped.sum()} of {wrapped.size}",
        f"{censored.sum()} of {censored.size}",
        f"{np.median(stats['coalescence_time']):.0f}",
        stats["restarts"].values.max(),
    ]


def _coefficients(posterior: Any) -> np.ndarray:
    return np.concatenate([posterior["intercept"].values[:, :, None], posterior["beta"]], axis=2)


def _against(result: Any, reference: Any) -> list[str]:
    """Over the 15 coefficients and 5 log precisions, in Monte Carlo standard errors."""

    def columns(posterior: Any) -> np.ndarray:
        b = _coefficients(posterior)
        precisions = np.dstack([posterior["tau"], posterior["tau_star"]])
        return np.moveaxis(np.dstack([b.reshape(*b.shape[:2], -1), np.log(precisions)]), -1, 0)

    pairs = list(zip(columns(result["posterior"]), columns(reference["posterior"]), strict=True))
    largest = []
    for method, statistic in (("mean", np.mean), ("sd", np.std)):
        errors = [np.hypot(az.mcse(a, method=method), az.mcse(b, method=method)) for a, b in pairs]
        gaps = [abs(statistic(a) - statistic(b)) for a, b in pairs]
        largest.append(f"{np.max(np.ravel(gaps) / np.ravel(errors)):.1f}")
    return largest


def _plot_coefficients(report: Report, X: np.ndarray, y: np.ndarray, posterior: Any) -> None:
    b = _coefficients(posterior)[0]
    with report.figure("figure-20", 2, 3) as axes:
        data, *panels = axes.flat
        for label, marker in enumerate("xo+"):
            data.plot(*X[y == label, :2].T, marker, fillstyle="none", markersize=4)
        data.set(title="the cases, by class", xlabel="$x_1$", ylabel="$x_2$")
        for j, panel in enumerate(panels):
            for k in range(2):
                name = f"$b_{{{j}{k + 1}}} - b_{{{j}{k + 2}}}$"
                panel.plot(b[:, j, k] - b[:, j, k + 1], label=name)
                panel.axhline(TRUTH[j, k] - TRUTH[j, k + 1], color=f"C{k}", linestyle="--")
            panel.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.97))
            panel.set_xlabel("iteration")


def _plot_scales(report: Report, result: Any) -> None:
    scales = -np.log10(result["posterior"]["tau"].values[0]) / 2
    with report.figure("figure-21", 2, 1) as (lower, top):
        for j, style in enumerate(("-", "-", ":", ":")):
            lower.plot(scales[:, j], style, linewidth=1.2, label=f"predictor {j + 1}")
        lower.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 0.97))
        lower.set(xlim=(0, N), ylabel=r"$\log_{10} (1 / \sqrt{\tau_j})$")
        plot_circle(result, "log10_scale", chain=0, ax=top)
        label = r"$\log_{10} (1 / \sqrt{\tau_*})$"
        top.set_ylabel(label, parse_math=True, rotation=90, ha="center", va="bottom")
        top.margins(y=0.3)  # room for the legend
