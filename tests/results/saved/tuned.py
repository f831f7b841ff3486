"""Small runs whose tunings each hold a different part, such as a map or a latent field.

Run it under a release, on each PyMC line, with a name for the folder and those of the models. What
is already here stands for what users have on disk, so it is never replaced.
"""

import sys
from pathlib import Path

import numpy as np
import pymc as pm

from pymc_circular import sample_circular


def mapped():
    with pm.Model(coords={"group": ["c", "a", "b"]}) as model:
        spread = pm.LogNormal("spread", 0, 1.5)
        effect = pm.Normal("effect", 0, spread, dims="group")
        pm.Deterministic("total", effect.sum())
    return model


def regions():
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.7, 0.3], mu=[-5, 5], sigma=[1, 0.5])
    return model


def discrete():
    with pm.Model() as model:
        levels = pm.Data("levels", np.array([-1.0, 0.0, 1.5]))
        kind = pm.Categorical("kind", [0.2, 0.5, 0.3])
        shift = levels[kind] + pm.Bernoulli("coin", 0.3) + pm.Poisson("count", 2.0) / 4
        pm.Normal("y", pm.Normal("x", shift), observed=[1.0, 0.4])
    return model


def summed():
    with pm.Model() as model:
        present = pm.Bernoulli("present", pm.Beta("share", 2, 2), shape=12)
        pm.Binomial("seen", 4, 0.5 * present, observed=[0, 2, 0, 0, 1, 3, 0, 0, 2, 0, 1, 0])
    return model


def kinked():
    with pm.Model() as model:
        pm.Normal("y", pm.Laplace("effect", 0, 0.2, shape=20), observed=np.linspace(-1, 1, 20))
    return model


def dear():
    with pm.Model() as model:
        x, grid = pm.Normal("x", shape=4), np.linspace(-1, 1, 100_000)
        level = np.vander(grid, 4) @ x
        pm.Potential("fit", 20 * (0.4 * level - pm.math.log1pexp(level)).mean())
    return model


def field():
    size = 400
    counts = np.round(np.exp(3 + np.sin(np.arange(size) / 30)) + 4 * np.cos(np.arange(size) ** 2))
    with pm.Model() as model:
        bends = pm.HalfNormal("step", 0.01) * pm.Normal("z", shape=size)
        level = pm.Normal("first", 3, 1) + bends.cumsum().cumsum()
        pm.Poisson("y", pm.math.exp(level), observed=counts)
    return model


def indicators():
    x = np.cos(np.arange(40)[:, None] * [1.0, 2.0])
    y = x @ [0.7, -0.6] + np.sin(np.arange(40) ** 2)
    with pm.Model() as model:
        effects = pm.Bernoulli("included", 0.5, shape=2) * pm.Normal("effects", 0, 100, shape=2)
        pm.Normal("y", x @ effects, observed=y)
    return model


def relabelled():
    with pm.Model() as model:
        centres, y = pm.Normal("centres", 0, 3, shape=2), np.repeat([-2.0, 2.0], 10)
        pm.NormalMixture("y", [0.5, 0.5], centres, observed=y + np.sin(np.arange(20)))
    return model


def mapped_regions():
    with mapped() as model:
        pm.NormalMixture("x", w=[0.7, 0.3], mu=[-5, 5], sigma=[1, 0.5])
    return model


_OF_ONE_REGION = mapped, discrete, summed, kinked, dear, field, indicators
MODELS = {x.__name__: x for x in (*_OF_ONE_REGION, regions, relabelled, mapped_regions)}
DRAWS = 60


def run(model, checkpoint):
    options = {"thin": 8, "chains": 1, "starts": 4, "random_seed": 1, "quiet": True}
    if "z" in model.named_vars:
        options["var_names"] = ["step", "first"]  # which keeps the file small
    return sample_circular(DRAWS, model=model, checkpoint=checkpoint, **options)


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"{sys.argv[1]}_pymc{pm.__version__[0]}")
    folder.mkdir()
    for name in sys.argv[2:]:
        run(MODELS[name](), folder / name).to_netcdf(str(folder / f"{name}.nc"))
        (folder / name / "circular.lock").unlink(missing_ok=True)
