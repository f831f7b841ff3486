import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from pymc_circular.compiler.interpreter import interpret
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.graph.density.target import Target
from tests.density import zoo
from tests.pipeline import enumerable


def pymcs_own(model):
    """The gradient and the density, by none of the package's graph surgery or compiled code."""
    outputs = [
        model.dlogp([model.values_to_rvs[v] for v in model.continuous_value_vars]),
        model.logp(),
    ]
    return interpret(model.value_vars, outputs)


# Most are also sampled elsewhere, so they are compiled only once.
MODELS = {
    "scalar": zoo.one_scalar,
    "transforms": zoo.transforms,
    "data layouts": zoo.data_layouts,
    "scan": zoo.scan,
    "change point": lambda: enumerable.change_point()[0],
    "indicators": lambda: enumerable.variable_selection()[0],
    "population": lambda: enumerable.population_size()[0],
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_compiled_density_and_gradient_equal_pymcs(build):
    model, rng = build(), np.random.default_rng(0)
    target, reference = Target(model), pymcs_own(model)
    layout, continuous = target.layout, coordinates_of(target.continuous)
    assert not target.gradient_free
    for _ in range(5):
        position = target.layout.initial.copy()
        position[continuous] += rng.normal(size=len(continuous))
        position[layout.discrete] -= rng.integers(2, size=len(layout.discrete))
        pairs = zip(layout.arrays(position), layout.variables, strict=True)
        gradient, lp = reference(*(array.astype(v.dtype) for array, v in pairs))
        found = target.engine.call(0, position)
        assert np.isfinite(lp)
        # PyTensor keeps constants such as 0.5 in float32, and PyMC sums their terms in it too.
        np.testing.assert_allclose(found[-1], lp, rtol=1e-7)
        np.testing.assert_allclose(found[continuous], gradient, rtol=1e-7, atol=1e-9)


def density(target, *position):
    """Interpreted, which is quick to build and checks every index."""
    terms = [term for _, term in target.graph.terms]
    return sum(term.sum() for term in target.graph.evaluate(terms, np.array(position, dtype=float)))


TABLE = pt.as_tensor(np.array([0.1, 0.2, 0.3]))
LOOKUPS = {
    "scalar": lambda i: TABLE[i],
    "vector": lambda i: TABLE[pt.stack([i, 0])].sum(),
    "second axis": lambda i: pt.stack([TABLE, TABLE])[:, pt.stack([i])].sum(),
    "pair": lambda i: pt.outer(TABLE, TABLE)[pt.stack([0, 1]), pt.stack([i, i])].sum(),
    "write": lambda i: TABLE[i].inc(1.0).sum(),
    "along axis": lambda i: pt.take_along_axis(TABLE[None], pt.stack([[i]]), axis=1).sum(),
}


@pytest.mark.parametrize("lookup", LOOKUPS.values(), ids=LOOKUPS)
@pytest.mark.parametrize("prior", ["unbounded", "bounded", "continuous"])
def test_an_index_out_of_range_is_impossible_and_never_used(prior, lookup):
    with pm.Model() as model:
        index = {
            "unbounded": lambda: pm.Poisson("i", 1.0),
            "bounded": lambda: pm.DiscreteUniform("i", 0, 3),
            "continuous": lambda: pm.Normal("i").astype("int64"),
        }[prior]()
        pm.Potential("found", lookup(index))
    target = Target(model, with_gradient=False)
    assert np.isfinite(density(target, 2))
    assert density(target, 3) == -np.inf


def test_an_index_that_is_sure_to_fit_costs_no_guard():
    with pm.Model() as model:
        labels = pm.Categorical("labels", [0.2, 0.3, 0.5], shape=4)
        pm.Normal("y", TABLE[labels], observed=np.zeros(4))
    assert [name for name, _ in Target(model).graph.terms] == ["labels", "y"]


def recording_op(seen):
    @wrap_py(itypes=[pt.lscalar], otypes=[pt.dscalar])
    def record(value):
        seen.append(int(value))
        return np.array(0.0)

    return record


def test_other_terms_never_see_a_value_beyond_a_moving_bound():
    seen = []
    with pm.Model() as model:
        total = pm.Poisson("total", 5.0)
        pm.Potential("look", recording_op(seen)(pm.Binomial("part", total, 0.5)))
    target = Target(model)
    assert np.isfinite(density(target, 4, 3))
    assert density(target, 4, 7) == -np.inf
    assert seen == [3, 4]


def test_other_terms_never_see_a_value_that_a_custom_distribution_rules_out():
    seen = []
    with pm.Model() as model:
        even = pm.CustomDist(
            "even", logp=lambda x: pt.switch(pt.eq(x % 2, 0), -(x**2), -np.inf), dtype="int64"
        )
        pm.Potential("look", recording_op(seen)(even))
    target = Target(model)
    assert density(target, 2) == -4
    assert density(target, 3) == -np.inf
    assert seen == [2, 0]
