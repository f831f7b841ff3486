import io
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
import pytest

from pymc_circular import CoupledLangevin
from pymc_circular.chains.execution.archive import from_bytes, to_bytes
from pymc_circular.pipeline import stages
from tests.pipeline.checks import draws_of, sample

ELSEWHERE = """
import sys
from unittest import mock

import numpy as np

from pymc_circular.chains.execution.archive import from_bytes
from pymc_circular.pipeline import stages
from tests.pilot.test_tuning import run

for own_step in (False, True):
    with open(f"{sys.argv[1]}/{own_step}.npz", "rb") as file:
        with mock.patch.object(stages, "tune_sampler", return_value=from_bytes(file.read())):
            np.savez(f"{sys.argv[1]}/{own_step}-draws.npz", **run(own_step))
"""


def run(own_step):
    with pm.Model() as model:
        x = pm.Normal("x", pm.Bernoulli("coin", 0.3) + pm.Poisson("count", 2.0) / 4, shape=2)
        pm.Normal("y", x.sum() + pm.math.cos(pm.VonMises("angle", kappa=3)), observed=1.0)
        step = CoupledLangevin([x], persistence=0.5) if own_step else None
    return draws_of(sample(model, 100, step=step, on_failure="warn"))


@pytest.mark.filterwarnings("ignore::pymc_circular.CoalescenceWarning")
def test_a_tuning_read_in_a_new_process_gives_the_same_draws_with_no_pilot(tmp_path):
    expected = {}
    for own_step in (False, True):
        with mock.patch.object(stages, "run_circles", side_effect=stages.run_circles) as spy:
            expected[own_step] = run(own_step)
        with open(tmp_path / f"{own_step}.npz", "wb") as file:
            file.write(to_bytes(spy.call_args.args[2]))
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", ELSEWHERE, tmp_path], cwd=root, check=True)
    for own_step, draws in expected.items():
        with np.load(tmp_path / f"{own_step}-draws.npz") as found:
            assert {k: v.tobytes() for k, v in draws.items()} == {
                k: found[k].tobytes() for k in found
            }


def test_a_file_can_name_only_the_packages_own_types():
    file = io.BytesIO()
    np.savez(file, outline=np.frombuffer(b'{"print": {}}', np.uint8), data=np.empty(0, np.uint8))
    with pytest.raises(KeyError, match="print"):
        from_bytes(file.getvalue())
