"""Variables whose density is not the whole story are sampled rightly, or refused by name."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import BlockedStep, Competence
from scipy import special

from pymc_circular import InverseCDFGibbs, RandomGridMetropolis
from pymc_circular.graph.density.screening import refuse_point_masses
from pymc_circular.graph.density.target import Target
from tests.pipeline.checks import assert_mean, draws_of, sample

normal = pm.Normal.dist
TABLE = pt.as_tensor(np.array([0.2, 0.5, 0.3]))


def custom(change):
    return lambda: pm.CustomDist("x", dist=lambda size: change(normal(size=size)))


def imputed_censored():
    pm.Censored("x", normal(), lower=0, upper=None, observed=np.array([1.0, np.nan]))


WITH_ATOMS = {
    "hurdle": lambda: pm.HurdleLogNormal("x", psi=0.5, mu=0, sigma=1),
    "censored": lambda: pm.Censored("x", normal(), lower=None, upper=3),
    "clipped": custom(lambda z: pt.clip(z, -1, 1)),
    "rounded, then scaled": custom(lambda z: 0.1 * pt.round(z)),
    "rectified": custom(lambda z: pt.maximum(z, 0)),
    "spike and slab": custom(lambda z: pt.switch(pm.Bernoulli.dist(0.5), z, 0.0)),
    "mixture": lambda: pm.Mixture("x", [0.5, 0.5], [normal(), pm.Censored.dist(normal(), 0, 1)]),
    "imputed": imputed_censored,
    "looked up": custom(lambda z: TABLE[pm.Categorical.dist([0.5, 0.5])]),
}
WITHOUT = {
    "transformed": custom(lambda z: pt.exp(2 * z)),
    "largest of several": lambda: pm.CustomDist("x", dist=lambda size: normal(shape=3).max()),
    "rounded parameter": lambda: pm.Normal("x", pt.round(pm.Normal("z"))),
    "discrete parent": lambda: pm.CustomDist(
        "x", pm.Poisson("k", 1), dist=lambda k, size: k + normal(size=size)
    ),
    "never censored": lambda: pm.Censored("x", normal(), lower=None, upper=None),
    "censored count": lambda: pm.Censored("x", pm.Poisson.dist(2), lower=1, upper=3),
    "censored data": lambda: pm.Censored("y", normal(pm.Normal("x")), 0, 1, observed=0.0),
    "random walk": lambda: pm.MvGaussianRandomWalk(
        "x", mu=np.zeros(2), cov=np.eye(2), init_dist=pm.MvNormal.dist(0, np.eye(2)), steps=3
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("build", WITH_ATOMS.values(), ids=WITH_ATOMS)
def test_a_real_variable_with_a_point_mass_is_refused(build):
    with pm.Model() as model:
        build()
    with pytest.raises(ValueError, match=r"'x(_unobserved)?' has a point mass.*Deterministic"):
        sample(model)


@pytest.mark.parametrize("build", WITHOUT.values(), ids=WITHOUT)
def test_one_without_is_not(build):
    with pm.Model() as model:
        build()
    assert refuse_point_masses(model, model.free_RVs) is None


def test_under_pm_sample_a_step_minds_only_its_own_variables():
    with pm.Model() as model:
        x = pm.Normal("x", pm.HurdleGamma("rain", psi=0.5, alpha=2, beta=1))
        point, _ = RandomGridMetropolis([x], w=0.1, rng=0).step(model.initial_point())
    assert point["x"] != model.initial_point()["x"]


class TreeStep(BlockedStep):
    @staticmethod
    def competence(var, has_grad):
        return Competence.IDEAL if var.name.startswith("tree") else Competence.INCOMPATIBLE


def test_a_level_density_is_refused_only_if_another_step_claims_it(monkeypatch):
    monkeypatch.setattr(pm, "STEP_METHODS", [*pm.STEP_METHODS, TreeStep])
    with pm.Model() as model:
        pm.CustomDist("level", logp=pt.zeros_like)
        pm.Normal("tree height")
        assert Target(model).layout.size == 2
        pm.CustomDist("trees", logp=pt.zeros_like, shape=3)
    with pytest.raises(ValueError, match=r"'trees' is only a placeholder.*TreeStep.*`pm.sample`"):
        sample(model)


def scanned(k):
    return pytensor.scan(lambda i: pt.log(TABLE[i]), sequences=[k], return_updates=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "logp", [lambda k: pt.log(TABLE[k]), lambda k: pt.log(TABLE[k + 1]), scanned]
)
def test_a_support_that_rests_on_an_index_is_refused(logp):
    with pm.Model() as model:
        pm.CustomDist("k", logp=logp, dtype="int64", shape=2)
    with pytest.raises(ValueError, match=r"'k' can take could not be established.*DiscreteUniform"):
        sample(model)


@pytest.mark.parametrize("look_up", [lambda k: pt.log(TABLE[k]), scanned])
def test_a_custom_density_that_states_its_support_is_sampled(look_up):
    def logp(k):
        return pt.switch(k >= -1, look_up(k + 1), -np.inf)

    with pm.Model() as model:
        pm.CustomDist("k", logp=logp, dtype="int64", shape=1)
    k = draws_of(sample(model))["k"][..., 0]
    assert set(np.unique(k)) == {-1, 0, 1}
    assert_mean(k, 0.1)


@pytest.mark.filterwarnings("ignore")
def test_a_markov_chain_takes_only_its_states():
    extras = pytest.importorskip("pymc_extras.distributions")
    moves, y = np.array([[6, 3, 1], [2, 5, 3], [1, 1, 8]]) / 10, np.array([0.2, 1.9, 1.0, 2.4])
    with pm.Model() as model:
        first = pm.Categorical.dist(np.ones(3) / 3)
        states = extras.DiscreteMarkovChain("states", P=moves, init_dist=first, shape=(4,))
        pm.Normal("y", states, observed=y)
    paths = np.array(list(itertools.product(range(3), repeat=4)))
    weights = moves[paths[:, :-1], paths[:, 1:]].prod(1) * np.exp(-((y - paths) ** 2).sum(1) / 2)
    draws = draws_of(sample(model))["states"]
    assert set(np.unique(draws)) == {0, 1, 2}
    for time, exact in enumerate(weights @ paths / weights.sum()):
        assert_mean(draws[..., time], exact)


@pytest.fixture(scope="module")
def compass():
    with pm.Model() as model:  # one on the cut at ±π, and one that goes all the way round
        pm.VonMises("angle", mu=np.array([np.pi, 1.0]), kappa=np.array([40.0, 0.5]))
    return model


@pytest.mark.parametrize("own_step", [False, True])
def test_angles_meet_and_follow_their_law(compass, own_step):
    step = RandomGridMetropolis(mode="sweep", model=compass) if own_step else None
    angle = draws_of(sample(compass, step=step, thin=5 if own_step else None))["angle"]
    for i, (mean, kappa) in enumerate([(np.pi, 40.0), (1.0, 0.5)]):
        assert_mean(np.cos(angle[..., i] - mean), special.i1(kappa) / special.i0(kappa))
        assert_mean(np.sin(angle[..., i] - mean), 0)


def test_an_angle_is_known_by_its_last_transform():
    with pm.Model() as model:
        pm.Normal("x")
        pm.VonMises("angle", 0, 1, transform=pm.distributions.transforms.circular)
    assert Target(model).layout.angles.tolist() == [1]


def test_an_angle_cannot_be_tabulated(compass):
    with pytest.raises(ValueError, match="cannot tabulate the angle 'angle'"):
        sample(compass, step=InverseCDFGibbs(["angle"], model=compass))
