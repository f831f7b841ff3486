"""A count is sampled as one, even if PyMC gives it a real type and a transform."""

import numpy as np
import pymc as pm
import pytest

from pymc_circular import RandomGridMetropolis
from pymc_circular.graph.density.target import Target
from tests.pipeline.checks import assert_mean, draws_of, sample


def truncated(**options):
    return pm.Truncated("n", pm.Geometric.dist(0.2), lower=3, **options)


@pytest.mark.parametrize("route", ["summed", "automatic steps", "given step"])
def test_a_truncated_geometric_has_its_law(route):
    with pm.Model() as model:
        n = truncated()
        pm.Normal("other")
        steps = {"step": RandomGridMetropolis([n])} if route == "given step" else {}
    result = sample(model, marginalize=route == "summed", **steps)
    draws = draws_of(result)["n"]
    assert ("marginalized" in result["posterior"].attrs) == (route == "summed")
    assert (draws == np.floor(draws)).all()
    assert_mean(draws, 7)
    assert_mean(draws == 3, 0.2)
    assert model.value_vars[0].name == "n_interval__"


def test_one_whose_default_value_is_out_of_range_is_summed():
    with pm.Model() as model:
        pm.Truncated("n", pm.DiscreteUniform.dist(0, 20), lower=6, upper=9)
    result = sample(model)
    assert result["posterior"].attrs["marginalized"] == "n"
    assert_mean(draws_of(result)["n"], 7.5)


def test_an_imputed_one_is_a_count():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        truncated(observed=np.array([4.0, np.nan]))
    target = Target(model)
    assert target.layout.discrete.tolist() == [0]
    assert target.graph.lower.tolist() == [3]


def test_one_that_is_censored_between_whole_numbers_is_refused():
    with pm.Model() as model:
        pm.Censored("n", pm.Poisson.dist(3.0), lower=None, upper=2.5)
    with pytest.raises(ValueError, match="'n' has a point mass"):
        Target(model)
