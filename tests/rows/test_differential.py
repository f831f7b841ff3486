"""Random graphs and every distribution, with the rewrites over rows and without."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import rewrite_pregrad

from benchmarks import sweep
from pymc_circular.compiler.interpreter import interpret
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.rows import columns, pooling, sharing
from pymc_circular.graph.rows.rewrite import with_fewer_rows
from tests.compiler.test_differential import SHAPE, RandomGraph


@pytest.fixture(autouse=True)
def any_number_of_rows(monkeypatch):
    for module in (pooling, sharing):
        monkeypatch.setattr(module, "FEWEST_ROWS", 2)
        monkeypatch.setattr(module, "SHARED_SAVING", 2)
    monkeypatch.setattr(columns, "_FEWEST_ROWS", 2)


def is_rewritten_rightly(total, inputs, values):
    """False if it is not rewritten."""
    total = rewrite_pregrad(total)
    if (fewer := with_fewer_rows(total, inputs)) is None:
        return False
    expected, found = (
        interpret(inputs, [x, *pt.grad(x, inputs, disconnected_inputs="ignore")])(*values)
        for x in (total, rewrite_pregrad(fewer))
    )
    for ours, theirs in zip(found, expected, strict=True):
        is_defined = ~np.isnan(theirs)
        np.testing.assert_allclose(ours[is_defined], theirs[is_defined], 1e-6, 1e-9)
    return True


def random_graph_is_rewritten(seed):
    rng, effects = np.random.default_rng(seed), pt.tensor("effects", shape=(2, SHAPE[1]))
    matrix = effects[rng.permutation(SHAPE[0]) % 2]
    if seed % 2:
        matrix = pt.exp(matrix) / 3 + rng.normal(size=SHAPE)
    total = pt.add(0.0, *(x.sum() for x in RandomGraph(matrix, rng).outputs(3)))
    return is_rewritten_rightly(total, [effects], [rng.normal(size=(2, SHAPE[1]))])


def test_random_graphs():
    assert sum(map(random_graph_is_rewritten, range(16))) >= 4


def likelihood_is_rewritten(name):
    """Its first keyword varies by group, and each observation is made eight times."""
    family = getattr(pm, name)
    keywords = dict(sweep.CASES[name][0])
    observed = np.concatenate([pm.draw(family.dist(**keywords), 4, random_seed=0)] * 8)
    first = next(x for x in keywords if x not in ("n", "N", "k"))
    with pm.Model() as model:
        scale = 1 - pt.sigmoid(pm.Normal("effect", shape=2))[np.arange(32) % 2] / 100
        value = np.asarray(keywords[first], float) + 0.01 * (np.max(keywords[first]) == 0)
        keywords[first] = value * scale[(..., *[None] * value.ndim)]
        family("y", **keywords, observed=observed)
    graph = Target(model, with_gradient=False).graph
    return is_rewritten_rightly(graph.terms[-1][1].sum(), graph.inputs, [np.array([0.3, -1.0])])


@pytest.mark.parametrize(
    "name", ["BetaBinomial", "DirichletMultinomial", "ExGaussian", "Gamma", "HurdlePoisson"]
)
def test_likelihoods(name):
    assert likelihood_is_rewritten(name)
