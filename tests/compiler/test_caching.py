import os
import subprocess
import sys

import numpy as np

# Sums over many rows, which the compiler is free to reorder.
SCRIPT = """
import sys

import numpy as np
import pymc as pm

from pymc_circular.graph.density.target import Target

rng = np.random.default_rng(0)
group, (x, y) = rng.integers(30, size=300), rng.normal(size=(2, 300))
with pm.Model() as model:
    mean, spread = pm.Normal("mean", shape=2), pm.HalfNormal("spread", shape=2)
    z = pm.Normal("z", shape=(2, 30))
    intercept, slope = (mean[i] + spread[i] * z[i] for i in range(2))
    pm.Normal("y", intercept[group] + slope[group] * x, pm.HalfNormal("sigma"), observed=y)
target = Target(model, backend="numba")
density = target.engine.functions[0].link(print)
values = [density(position) for position in rng.normal(size=(50, target.layout.size))]
np.savez(sys.argv[1], values=values, cache_hits=density.compiled.cache_hits)
"""


def test_a_density_has_the_same_bits_when_just_compiled_and_when_loaded_from_disk(tmp_path):
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'cache'}"}
    paths = [tmp_path / "fresh.npz", tmp_path / "loaded.npz"]
    for path in paths:
        subprocess.run([sys.executable, "-c", SCRIPT, path], env=environment, check=True)
    with np.load(paths[0]) as fresh, np.load(paths[1]) as loaded:
        assert (fresh["cache_hits"], loaded["cache_hits"]) == (0, 1)
        assert np.isfinite(fresh["values"]).all()
        np.testing.assert_array_equal(fresh["values"], loaded["values"])
