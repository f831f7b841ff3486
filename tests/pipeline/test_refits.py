import gc
import weakref
from unittest import mock

import cloudpickle
import numpy as np
import pymc as pm
import pytest

from pymc_circular import extend, precise_summary
from pymc_circular.pipeline import compiling
from tests.pipeline.checks import assert_same_draws, sample


def data(seed, rows=40):
    rng = np.random.default_rng(seed)
    return {
        "x": rng.normal(size=(rows, 2)),
        "group": rng.integers(3, size=rows),
        "counts": rng.poisson(1, rows),
        "spread": rng.uniform(1, 2),
    }


def build(values):
    with pm.Model() as model:
        x, group, counts, spread = (pm.Data(*item) for item in values.items())
        effects = pm.Normal("effects", spread, spread, shape=3)
        mean = pm.Deterministic(
            "mean", (x - x.mean(axis=0)) @ pm.Normal("beta", shape=2) + effects[group]
        )
        pm.Poisson("y", pm.math.exp(mean), observed=counts)
    return model


@pytest.fixture
def compiles():
    with mock.patch.object(compiling, "compile_model", side_effect=compiling.compile_model) as spy:
        yield spy


def test_new_data_need_no_compiling_and_give_a_new_models_draws(compiles):
    sample(model := build(data(0)), 200)
    pm.set_data(data(1), model=model)
    refit = sample(model, 200)
    assert compiles.call_count == 1
    assert_same_draws(refit, sample(build(data(1)), 200))
    assert extend(refit, draws=250, model=model, quiet=True)["posterior"].sizes["draw"] == 250
    assert precise_summary(sample(model), "beta", model=model)["gain"].min() > 10


CHANGES = {
    "shape": lambda model: pm.set_data(data(0, rows=41), model=model),
    "potential": lambda model: pm.Potential("more", -(model["beta"][0] ** 2), model=model),
    "initval": lambda model: model.set_initval(model["beta"], np.array([0.5, 0.5])),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_other_change_compiles_again(compiles, change):
    models = build(data(0)), build(data(0))
    sample(models[0], 200)
    for model in models:
        CHANGES[change](model)
    assert_same_draws(*(sample(model, 200) for model in models))
    assert compiles.call_count == 3


def test_data_that_become_invalid_are_noticed():
    sample(model := build(data(0)), 200)
    pm.set_data({"counts": -data(0)["counts"]}, model=model)
    with pytest.raises(pm.exceptions.SamplingError, match="'y'"):
        sample(model, 200)


def test_an_index_out_of_range_is_refused_in_a_first_fit_and_in_a_refit():
    sample(model := build(data(0)), 200)
    from_one = data(0) | {"group": data(0)["group"] + 1}
    pm.set_data(from_one, model=model)
    with pm.Model() as plain:
        pm.Normal("y", pm.Normal("effects", shape=3)[from_one["group"]], observed=np.zeros(40))
    for each in (model, build(from_one), plain):
        with pytest.raises(IndexError, match="In 'y', the index 3 is outside an axis of length 3"):
            sample(each, 200)


def test_what_is_kept_goes_with_the_model_and_is_not_pickled():
    sample(model := build(data(0)), 200)
    assert b"pymc_circular.graph.density" not in cloudpickle.dumps(model)
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None
