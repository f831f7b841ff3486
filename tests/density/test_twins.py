"""A distribution of `pymc.dims` is treated as its plain twin is."""

import warnings

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.transforms import IntervalTransform, LogTransform, SimplexTransform

from pymc_circular.graph.density.points import Points
from pymc_circular.graph.density.support import is_unordered
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.density.twins import transform_of, twin_of

with warnings.catch_warnings(action="ignore"):  # that the module is experimental
    import pymc.dims as pmd

COORDS = {"a": range(2), "b": range(3)}


def needs(name):
    return pytest.mark.skipif(not hasattr(pmd, name), reason=f"This PyMC has no dims.{name}.")


def along(dim, values):
    return pmd.as_xtensor(np.array(values), dims=(dim,))


KINDS = {
    "Flat": (lambda: pmd.Flat("x", dims=("a",)), None),
    "HalfFlat": (lambda: pmd.HalfFlat("x"), LogTransform),
    "HalfStudentT": (lambda: pmd.HalfStudentT("x", 3, 1, dims=("b",)), LogTransform),
    "Normal": (lambda: pmd.Normal("x", along("a", [0.0, 1]), dims=("a", "b")), None),
    "Uniform": (lambda: pmd.Uniform("x", 0, along("a", [1.0, 2])), IntervalTransform),
    "Dirichlet": (
        lambda: pmd.Dirichlet("x", along("b", [1.0, 2, 3]), core_dims="b", dims=("a", "b")),
        SimplexTransform,
    ),
    "ZeroSumNormal": (
        lambda: pmd.ZeroSumNormal("x", core_dims="b", dims=("b", "a")),
        ZeroSumTransform,
    ),
}


@pytest.mark.parametrize("name", KINDS)
def test_the_twin_is_of_the_plain_class(name):
    build, transform = KINDS[name]
    with pm.Model(coords=COORDS) as model:
        x = build()
    assert isinstance(twin_of(x).owner.op, getattr(pm, name))
    assert isinstance(transform_of(model, x), transform or type(None))
    assert Points(Target(model)).without_prior() == (["x"] if "Flat" in name else [])


@needs("VonMises")
def test_an_angle_is_one():
    with pm.Model(coords=COORDS) as model:
        pmd.Normal("other")
        pmd.VonMises("x", 0.5, 1.0, dims=("a",))
    assert Target(model).layout.angles.tolist() == [1, 2]


@needs("Binomial")
@pytest.mark.parametrize("dims", [("a", "b"), ("b", "a")])
def test_bounds_follow_the_named_axes(dims):
    with pm.Model(coords=COORDS) as model:
        counts = along("a", [1, 4])
        pmd.Binomial("x", counts, 0.5, dims=dims)
        pmd.DiracDelta("fixed", counts, dims=dims)
        pmd.Censored("censored", pmd.Poisson.dist(2.0), lower=None, upper=counts, dims=dims)
        pmd.CustomDist(
            "custom",
            counts,
            dist=lambda n, extra: pmd.Binomial.dist(n, 0.5, dim_lengths=extra),
            dims=dims,
        )
    expected = [1, 1, 1, 4, 4, 4] if dims[0] == "a" else [1, 4] * 3
    assert Target(model).graph.upper.tolist() == expected * 4


def test_a_label_has_its_range_and_no_order():
    with pm.Model(coords=COORDS) as model:
        x = pmd.Categorical("x", along("b", [0.2, 0.3, 0.5]), core_dims="b", dims=("a",))
    assert Target(model).graph.upper.tolist() == [2, 2]
    assert is_unordered(x)


@pytest.mark.parametrize("dims", [("a", "b"), ("b", "a")])
def test_a_point_mass_is_refused(dims):
    with pm.Model(coords=COORDS) as model:
        base = pmd.Normal.dist(pmd.Normal("mu", dims=("a",)))
        pmd.Censored("x", base, lower=0.0, upper=None, dims=dims)
    with pytest.raises(ValueError, match="'x' has a point mass"):
        Target(model)


@needs("CustomDist")
def test_a_custom_law_is_refused_only_if_it_has_a_point_mass():
    def target(then):
        with pm.Model() as model:
            pmd.CustomDist(
                "x",
                pmd.Normal("mu"),
                dist=lambda mu, extra: then(mu + pmd.Normal.dist(dim_lengths=extra)),
            )
        return Target(model)

    assert target(lambda z: 2 * z).layout.size == 2
    with pytest.raises(ValueError, match="'x' has a point mass"):
        target(lambda z: z.clip(-1, 1))


def test_an_index_along_a_named_axis_is_guarded():
    with pm.Model(coords=COORDS) as model:
        k = pmd.as_xtensor(pm.Poisson("k", 1.0))
        pmd.Normal("x", along("b", [0.0, 1, 2]).isel(b=k))
    target = Target(model)
    assert target.density(np.array([2.0, 0])) > -np.inf
    assert target.density(np.array([3.0, 0])) == -np.inf
