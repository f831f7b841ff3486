"""Small runs whose tunings hold a map, two regions and discrete variables.

Run it under a release, on each PyMC line, with a name for the folder. What is already here stands
for what users have on disk, so it is never replaced.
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


MODELS = {"mapped": mapped, "regions": regions, "discrete": discrete}
DRAWS = 60


def run(model, checkpoint):
    options = {"thin": 8, "chains": 1, "starts": 4, "random_seed": 1, "quiet": True}
    return sample_circular(DRAWS, model=model, checkpoint=checkpoint, **options)


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"{sys.argv[1]}_pymc{pm.__version__[0]}")
    folder.mkdir()
    for name, build in MODELS.items():
        run(build(), folder / name).to_netcdf(str(folder / f"{name}.nc"))
        (folder / name / "circular.lock").unlink(missing_ok=True)
