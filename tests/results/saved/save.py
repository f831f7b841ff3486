"""Save a small result in the current format. Run it, on each PyMC line, when the format changes.

Files that are already here stand for what users have on disk, so they are never replaced.
"""

from pathlib import Path

import pymc as pm

from pymc_circular import CoupledHMC, sample_circular
from pymc_circular.results.stored import FORMAT_VERSION


def model():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        pm.HalfNormal("scale")
        pair = pm.Normal("pair", dims="side")
        pm.Potential("two_modes", 12 * abs(pair[1]))
    return model


def start(rng):
    return {"scale": 1.0, "pair": rng.normal(0, [1, 12])}


def weighed(checkpoint):
    """Its transition has jumps and a sign flip, so its record holds most kinds of setting."""
    with model():
        pm.NormalMixture("x", w=[0.7, 0.3], mu=[-4, 3], sigma=[0.5, 0.3])
        return sample_circular(
            60, thin=4, chains=1, random_seed=1, checkpoint=checkpoint, quiet=True
        )


if __name__ == "__main__":
    path = Path(__file__).with_name(f"format{FORMAT_VERSION}_pymc{pm.__version__[0]}.nc")
    if path.exists():
        raise SystemExit(f"{path.name} exists already.")
    with model():
        # A step of the user's own gets no jumps, so this run fails and has more to record.
        options = {"thin": 3, "chains": 2, "starts": 6, "step": CoupledHMC(), "start_from": start}
        sample_circular(60, random_seed=1, **options).to_netcdf(str(path))
    weighed(folder := path.with_name(path.stem.replace("format", "checkpoint")))
    (folder / "circular.lock").unlink(missing_ok=True)
