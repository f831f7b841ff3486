"""`backend="numba"` gives PyTensor the model as it is written."""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_circular.graph.density.reference import Reference
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.latent.field import LatentField

REWRITES = ["summed", "with_stable_data", "vectorise", "rounded", "Hoisted"]


def test_no_rewrite_of_ours_is_used_even_for_a_field(monkeypatch):
    for name, module in list(sys.modules.items()):
        for rewrite in REWRITES:
            if name.startswith("pymc_circular.") and hasattr(module, rewrite):
                monkeypatch.setattr(module, rewrite, None)
    with pm.Model() as model:
        x = pm.Normal("x", 0, pm.HalfNormal("s"), shape=20)
        pm.Laplace("y", x, 1, observed=np.linspace(-1, 1, 20))
        level = pt.log(1 + pt.exp(pm.Data("large", np.array([800.0, 1.0]))))
        pm.Normal("z", x[0] + level, observed=np.array([800.0, 1.0]))
    target = Target(model, backend="numba")
    target.add_forms(is_small=True)
    assert not target.engine.forms
    field = LatentField.find(target.graph)
    field.compile()
    assert {function.backend for function in field.functions} == {"numba"}
    position = np.linspace(0, 1, 21)
    exact = Reference(target.graph, {}).stabilised(position).terms.sum()
    assert np.isfinite(exact)
    assert target.density(position) == pytest.approx(exact)
