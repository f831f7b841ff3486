"""Reading a field from the graph, and its standard coordinates."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_circular.graph.density.target import Target
from pymc_circular.graph.latent.field import LatentField
from pymc_circular.graph.latent.map import FieldMap
from pymc_circular.graph.latent.sites import fit_sites
from tests.latent.models import DATA, NORMAL, SIZE, TIMES, observed, walk_in_counts


@pytest.mark.parametrize("name", NORMAL)
def test_with_normal_data_the_standardised_field_is_standard_normal(name):
    """For any hyperparameters. So the mean, the factor and its solves are all right."""
    target, rng = Target(observed(name)), np.random.default_rng(0)
    field = LatentField.find(target.graph)
    field.compile()
    positions = target.layout.initial + rng.uniform(-1, 1, (6, target.layout.size))
    standardiser = FieldMap.of(field, fit_sites(FieldMap.of(field), positions))
    states = standardiser.to_state(positions)
    np.testing.assert_allclose(standardiser.to_model(states), positions, atol=1e-6)

    lp, gradients = standardiser.densities(states)
    u = states[:, field.coordinates]
    np.testing.assert_allclose(gradients[:, field.coordinates], -u, atol=1e-5 * abs(u).max())
    assert not target.mismatch_of(standardiser.forms(), positions)

    # The density differs from the model's by the log determinant of the map.
    units = np.eye(target.layout.size)[field.coordinates]
    jacobian = (standardiser.to_model(states[0] + units) - positions[0])[:, field.coordinates]
    assert lp[0] == pytest.approx(target.density(positions[0]) + np.linalg.slogdet(jacobian)[1])


def _field_of(model):
    field = LatentField.find(Target(model).graph)
    return field and [variable.name for variable in field.variables]


def test_fixed_effects_join_the_field_and_loadings_do_not():
    with pm.Model() as model:
        scores = pm.Normal("loading") * pm.Normal("score", shape=SIZE)
        pm.Normal("y", pm.Normal("level") + pm.Normal("slope") * TIMES + scores, observed=DATA)
    assert sorted(_field_of(model)) == ["level", "score", "slope"]


def test_a_field_for_a_scale_joins_that_for_the_mean():
    with pm.Model() as model:
        mean, log_scale = (pt.cumsum(pm.Normal(name, shape=SIZE)) for name in ("mean", "scale"))
        pm.Normal("y", mean, pt.exp(log_scale), observed=DATA)
    assert sorted(_field_of(model)) == ["mean", "scale"]


def test_a_regression_has_no_field():
    with pm.Model() as model:
        pm.Normal("y", np.vander(TIMES, 3) @ pm.Normal("b", shape=3), observed=DATA)
    assert _field_of(model) is None


def test_a_cumulative_sum_costs_in_proportion_to_its_length():
    short, long = (LatentField.find(Target(walk_in_counts(n)).graph).work for n in (300, 3000))
    assert long < 11 * short
