import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_circular import InverseCDFGibbs, RandomGridMetropolis, run_coupled, sample_circular
from pymc_circular.tuning.steps.design import Design
from tests.steps.toy import assert_mean


@pytest.fixture(scope="module")
def model():
    """Each kind of elementwise transform, and a pair of elements that depend on each other."""
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("events", rate, observed=[3, 5])
        pm.Binomial("hits", 10, pm.Beta("p", 1, 2), observed=7)
        pm.Uniform("within", 1, 3)
        pair = pm.Normal("pair", 0, 0.6, shape=2)
        pm.Potential("correlation", 0.8 / 0.36 * pair[0] * pair[1])
    return model


RIGHT = {
    "rate": lambda m: pm.Gamma.dist(10, 3),
    "p": lambda m: pm.Beta.dist(8, 5),
    "within": lambda m: pm.Uniform.dist(1, 3),
    "pair": lambda m: pm.Normal.dist(0.8 * m["pair"][::-1], 0.6),
}
LAWS = {"rate": stats.gamma(10, scale=1 / 3), "p": stats.beta(8, 5), "within": stats.uniform(1, 2)}
STARTS = [{}, {"rate": 40.0, "p": 0.01, "within": 2.9, "pair": [5.0, -9.0]}]


@pytest.fixture(scope="module", params=["given", "found"])
def result(request, model):
    with model:
        steps = InverseCDFGibbs(list(RIGHT))
        if request.param == "given":
            steps = [InverseCDFGibbs(name, conditional=law(model)) for name, law in RIGHT.items()]
        return run_coupled(steps, STARTS, 2000, random_seed=1).isel(iteration=slice(1, None))


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_conditional_through_its_transform(result, name):
    u = LAWS[name].cdf(result[name].values[:1])
    assert_mean(u, 1 / 2)
    assert_mean((u - 1 / 2) ** 2, 1 / 12)


def test_dependent_elements_are_updated_in_turn(result):
    """Updated at once, they would have the right margins and no correlation."""
    pair = result["pair"].values[:1]
    assert_mean(pair.prod(axis=-1), 0.8)
    assert_mean(pair[..., 0] ** 2, 1)


def test_chains_take_the_same_quantile(result):
    late = result.isel(iteration=slice(200, None))
    for name in LAWS:
        assert np.array_equal(*late[name].values)
    np.testing.assert_allclose(*late["pair"].values, atol=1e-6)


@pytest.fixture(scope="module")
def check(model):
    """As the samplers check a conditional, on one compiled model."""
    design = Design(model, [InverseCDFGibbs(list(RIGHT), model=model)], None, False, close=False)
    target, context = design.target, design.context
    target.engine.link()

    def check(name, conditional):
        InverseCDFGibbs(name, conditional=conditional, model=model)._describe(context)
        target.engine.functions.pop()  # it is never run, so need not be compiled
        _, (described, _) = context.conditionals.popitem()
        described.check(target.density, [target.layout.initial])

    return check


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("rate", lambda m: pm.Gamma.dist(2, 1)),  # the prior
        ("rate", lambda m: pm.Gamma.dist(10, 1 / 3)),  # a scale for a rate
        ("rate", lambda m: pm.Gamma.dist(11, 3)),  # the Jacobian counted
        ("rate", lambda m: pm.Gamma.dist(10, 3.01)),
        ("rate", lambda m: pm.Gamma.dist(10, -3)),
        ("rate", lambda m: pm.Gamma.dist(10, 3 + m["pair"][0] ** 2)),  # right at the default start
        ("rate", lambda m: pm.Gamma.dist([10, 10], 3)),
        ("within", lambda m: pm.Uniform.dist(1, 3.2)),
        ("within", lambda m: pm.Uniform.dist(1, 2.98)),  # right wherever it reaches
        ("pair", lambda m: pm.Normal.dist(0, 1)),  # the margin
        ("pair", lambda m: pm.Normal.dist(0.8 * m["pair"], 0.6)),
        ("pair", lambda m: pm.Normal.dist(pm.Normal.dist(), 0.6)),
        ("pair", lambda m: pm.MvNormal.dist(np.zeros(2), np.eye(2))),
        ("pair", lambda m: pt.ones(2) * 2),
    ],
)
def test_a_wrong_conditional_is_an_error_that_names_the_variable(model, check, name, wrong):
    with pytest.raises(ValueError, match=f"conditional given for '{name}'"):
        check(name, wrong(model))


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_conditional_passes_the_same_check(model, check, name):
    check(name, RIGHT[name](model))


def test_both_samplers_check_before_they_sample(model):
    with model:
        steps = [
            InverseCDFGibbs("rate", conditional=pm.Gamma.dist(2, 1)),
            RandomGridMetropolis(["p", "within", "pair"], w=0.5),
        ]
        for call in (
            lambda: run_coupled(steps, STARTS, 10**6),
            lambda: sample_circular(step=steps, start_from="prior", progressbar=False),
        ):
            with pytest.raises(ValueError, match="'rate' is not the model's"):
                call()


def test_what_it_cannot_do_is_refused_with_an_alternative():
    with pm.Model():
        pm.Dirichlet("shares", np.ones(3))
        pm.Poisson("count", 3)
        with pytest.raises(ValueError, match=r"'shares'.* simplex transform.* Leave out"):
            run_coupled(InverseCDFGibbs("shares", conditional=pm.Beta.dist(1, 2)), [{}], 1)
        with pytest.raises(ValueError, match=r"'count'.* unbounded.* Use RandomGridMetropolis"):
            run_coupled(InverseCDFGibbs(["shares", "count"]), [{}], 1)
