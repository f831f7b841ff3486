"""Redraw the manual's pictures: python docs/images/draw.py"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_circular import (
    CoalescenceWarning,
    CoupledHMC,
    RandomGridMetropolis,
    plot_circle,
    plot_coalescence,
    plot_regions,
    sample_circular,
)
from pymc_circular.graph.density.target import Target
from pymc_circular.pipeline.continuing import stored_tuning
from pymc_circular.results.continuation import read_continuation

IMAGES = Path(__file__).resolve().parent
GREY, BLUE, ORANGE = "0.55", "#0072B2", "#D55E00"


def eight_schools() -> None:
    """A circle shorter than the default, so that the starts' paths can be seen."""
    effects = [28, 8, -3, 7, -1, 1, 18, 12]
    errors = [15, 10, 16, 11, 9, 11, 10, 18]
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("effect", mu + tau * pm.Normal("z", shape=8), errors, observed=effects)
        idata = sample_circular(600, thin=1, chains=1, random_seed=1, quiet=True)
    plot_circle(idata, ["mu", "tau"])[0].figure.savefig(IMAGES / "circle.png", dpi=120)


def how_it_works(length: int = 400) -> None:
    rng = np.random.default_rng(0)
    numbers = rng.random((length, 2))

    def run(x: float, first: int = 0) -> np.ndarray:
        """Random-grid Metropolis for a standard normal, with cells of width 2."""
        states = [x]
        for offset, u in numbers[first:]:
            proposal = 2 * (offset + np.round(x / 2 - offset))
            states.append(x := proposal if u < np.exp((x**2 - proposal**2) / 2) else x)
        return np.array(states)

    def draw_until_met(ax: plt.Axes, path: np.ndarray, other: np.ndarray, colour: str) -> None:
        first = len(other) - len(path)
        met = np.flatnonzero(path == other[first:])[0]
        ax.plot(first + np.arange(met + 1), path[: met + 1], color=colour)
        ax.plot(first, path[0], "o", color=colour)
        ax.plot(first + met, path[met], "o", color=colour, mfc="white", mew=1.5)

    chain = run(7.0)
    circle = run(chain[-1])
    figure, axes = plt.subplots(3, sharex=True, sharey=True, figsize=(8, 6), layout="constrained")
    for ax, line in zip(axes, (chain, chain, circle), strict=True):
        ax.plot(line, color=GREY, lw=1)
        ax.set_ylabel("state")
    axes[0].plot(0, chain[0], "o", color=GREY)
    draw_until_met(axes[1], circle, chain, ORANGE)
    axes[1].plot(length, chain[-1], "o", color=ORANGE)
    arrow = {"arrowstyle": "->", "color": ORANGE, "ls": ":", "shrinkA": 5, "shrinkB": 5}
    arrow["connectionstyle"] = "arc3,rad=-0.14"
    axes[1].annotate("", (0, circle[0]), (length, chain[-1]), arrowprops=arrow)
    for first, start in zip(range(0, length, length // 4), (7.0, -7.0, 6.0, -6.0), strict=True):
        draw_until_met(axes[2], run(start, first), circle, BLUE)
    titles = (
        "1. Run a chain from a random start",
        "2. Rerun from its last state, on the same random numbers, until the two meet",
        "3. Check that chains from other starts meet the circle too",
    )
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, loc="left", size=11)
    axes[-1].set_xlabel("transition")
    figure.savefig(IMAGES / "how-it-works.png", dpi=110)


def diagnostics() -> None:
    distances = np.random.default_rng(2).normal(3, 0.5, size=20)

    def ranging(prior: type) -> pm.Model:
        with pm.Model() as model:
            position = prior("position", sigma=5)
            pm.Normal("distance", abs(position), pm.HalfNormal("noise", 1), observed=distances)
        return model

    with warnings.catch_warnings(action="ignore", category=CoalescenceWarning):
        with ranging(pm.Normal):  # a step of the user's own gets no jumps
            mirrored = sample_circular(step=CoupledHMC(), random_seed=2, quiet=True)
        with ranging(pm.HalfNormal):
            sound = sample_circular(random_seed=2, quiet=True)
            walk = RandomGridMetropolis(w=0.05, mode="sweep")
            short = sample_circular(200, step=walk, random_seed=2, quiet=True)

    plot_circle(mirrored, "position")[0].figure.savefig(IMAGES / "modes.png", dpi=100)
    figure, axes = plt.subplots(3, figsize=(8, 8.5), layout="constrained")
    for ax, result in zip(axes, (sound, mirrored, short), strict=True):
        plot_coalescence(result, ax=ax)
    figure.savefig(IMAGES / "coalescence.png", dpi=90)


def regions() -> None:
    with pm.Model():
        pm.NormalMixture("x", w=[0.84, 0.16], mu=[-4, 3], sigma=[0.8, 0.3])
        idata = sample_circular(random_seed=1, quiet=True)
    plot_regions(idata)[0].figure.savefig(IMAGES / "regions.png", dpi=100)


def latent_field() -> None:
    """The run's own standard coordinates, which the result does not hold."""
    x = np.linspace(0, 10, 80)
    counts = np.random.default_rng(0).poisson(np.exp(3 + np.sin(x)))
    with pm.Model() as model:
        kernel = pm.HalfNormal("amplitude", 2) ** 2 * pm.gp.cov.Matern52(1, 2.0)
        f = pm.gp.Latent(cov_func=kernel).prior("f", X=x[:, None])
        pm.Poisson("y", pm.math.exp(3 + f), observed=counts)
        idata = sample_circular(random_seed=1, quiet=True)
    target, posterior = Target(model), idata["posterior"]
    tuning = stored_tuning(read_continuation(idata)).for_model(target.graph)
    amplitude = posterior["amplitude"].values.ravel()
    positions = np.c_[np.log(amplitude), posterior["f_rotated_"].values.reshape(-1, len(x))]
    states = tuning.transition.map.to_state(positions)
    element = 1 + abs(np.corrcoef(positions.T)[0, 1:]).argmax()
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharex=True, layout="constrained")
    titles = "As written (non-centred)", "Standardised given the amplitude"
    for ax, rows, title, name, colour in zip(
        axes, (positions, states), titles, "xu", (ORANGE, BLUE), strict=True
    ):
        ax.plot(amplitude, rows[:, element], ".", color=colour, markersize=2, alpha=0.5)
        ax.set(
            title=title, xlabel="amplitude of a Gaussian process", ylabel=f"an element of {name}"
        )
    figure.savefig(IMAGES / "latent-field.png", dpi=120)


if __name__ == "__main__":
    how_it_works()
    diagnostics()
    eight_schools()
    regions()
    latent_field()
