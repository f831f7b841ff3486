import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_circular import sample_circular
from pymc_circular.models import polytomous_logistic, polytomous_schedule, simulate_polytomous
from pymc_circular.tuning.steps.design import Design

QUIET = {"cores": 1, "random_seed": 1, "quiet": True}


@pytest.fixture(scope="module")
def model():
    X, y = simulate_polytomous(random_seed=1)
    return polytomous_logistic(pd.DataFrame(X, columns=list("abcd")), np.array(list("xyz"))[y])


@pytest.fixture(scope="module")
def scheduled(model):
    step = polytomous_schedule(model)
    return sample_circular(250, chains=2, step=step, start_from="prior", model=model, **QUIET)


@pytest.fixture(scope="module")
def default(model):
    return sample_circular(chains=2, model=model, **QUIET)


def test_the_papers_schedule_closes_from_prior_starts(scheduled):
    stats = scheduled["sample_stats"]
    assert stats["wrapped"].all()
    assert np.median(stats["coalescence_time"]) < 40
    assert stats.attrs["tuning_steps"] == 0
    assert (stats["n_steps"] == 100).all()
    assert scheduled["posterior"]["beta"].sel(predictor="a", category="x").shape == (2, 250)


def test_the_default_steps_close_and_agree_with_the_schedule(scheduled, default):
    assert default["sample_stats"]["wrapped"].all()
    for name in ("intercept", "beta", "tau", "tau_star"):
        scale = np.log if "tau" in name else np.asarray
        draws = [scale(result["posterior"][name].values) for result in (scheduled, default)]
        for index in np.ndindex(draws[0].shape[2:]):
            a, b = (values[:, :, *index] for values in draws)
            assert abs(a.mean() - b.mean()) < 5 * np.hypot(az.mcse(a), az.mcse(b)) < a.std()


def test_the_schedules_conditional_suits_any_number_of_classes_and_predictors():
    model = polytomous_logistic(np.linspace(-1, 1, 10), np.arange(10) % 5)
    design = Design(model, polytomous_schedule(model), None, pilot=False)
    assert not design.left_out and not design.needs_closing
    logp = model.compile_logp(mode="FAST_COMPILE")
    layout = design.target.layout

    def density(position):
        names = [variable.value_name for variable in layout.variables]
        return float(logp(dict(zip(names, layout.arrays(position), strict=True))))

    for conditional, _ in design.context.conditionals.values():
        conditional.check(density, [design.target.layout.initial])


def test_the_schedule_refuses_another_model():
    with pytest.raises(ValueError, match="Expected a model from polytomous_logistic"):
        polytomous_schedule(pm.Model())
