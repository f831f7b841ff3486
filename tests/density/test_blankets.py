"""Elements may be updated together only if they are conditionally independent."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from pymc_circular.compiler.interpreter import interpret
from pymc_circular.graph.density import blankets
from pymc_circular.graph.density.target import Target

SIZE = 4
TABLE = pt.as_tensor(np.array([[0.3, -1.1], [0.9, 0.4]]))
WEIGHTS = np.array([0.5, -1.0, 2.0, 1.5])


def running_total(z):
    step = lambda now, last: last / 2 + now  # noqa: E731
    return pytensor.scan(step, z, pt.zeros(()), return_updates=False)


@wrap_py(itypes=[pt.lvector], otypes=[pt.dvector])
def black_box(z):
    return np.roll(z, 1) * z * 1.0


# How the elements enter a term, and the groups in which they must then be updated.
TERMS = {
    "elementwise": (lambda z: z * WEIGHTS, 1),
    "labels": (lambda z: TABLE[0][z] * WEIGHTS, 1),
    "rows by label": (lambda z: (TABLE[z] ** 2).sum(axis=1) * WEIGHTS, 1),
    "columns by label": (lambda z: TABLE[:, z] * WEIGHTS, 1),
    "gathered": (lambda z: z[[0, 0, 3, 1, 2]] * np.arange(5.0), 1),
    "scaled sum": (lambda z: 0.7 * (z * WEIGHTS).sum(), 1),
    "checked": (lambda z: pm.logp(pm.Normal.dist(WEIGHTS, 1.0 + z), 0.3), 1),
    "joined": (lambda z: pt.concatenate([z[2:], z[:2] * 2]) * WEIGHTS, 1),
    "neighbours": (lambda z: z[1:] * z[:-1] * WEIGHTS[1:], 2),
    "transitions": (lambda z: TABLE[z[:-1], z[1:]], 2),
    "reversed": (lambda z: z * z[::-1] * WEIGHTS, 2),
    "row totals": (lambda z: z.reshape((2, 2)).sum(axis=1) ** 2, 2),
    "matrix product": (lambda z: (z.reshape((2, 2)) @ TABLE) ** 2, 2),
    "softmax": (lambda z: pt.special.log_softmax(z.reshape((2, 2)) * TABLE, axis=0), 2),
    "batched solve": (lambda z: pt.linalg.solve(TABLE, z.reshape((2, 2)), b_ndim=1) ** 2, 2),
    "batched matrices": (lambda z: pt.linalg.det(TABLE + z[:, None, None] * np.eye(2)), 1),
    "overwritten": (lambda z: z[0].set(z[3]) * z * WEIGHTS, 2),
    "total": (lambda z: z.sum() ** 2, SIZE),
    "total as a factor": (lambda z: z[0] * (z * WEIGHTS).sum(), 2),
    "regression": (lambda z: (WEIGHTS @ z) ** 2, SIZE),
    "cumulative": (lambda z: z.cumsum() ** 2, SIZE),
    "counts": (lambda z: pt.zeros(2)[z].inc(WEIGHTS) ** 2, SIZE),
    "own index": (lambda z: z[z] * WEIGHTS, SIZE),
    "moving slice": (lambda z: (z * WEIGHTS)[z[0] :] * z[3], SIZE),
    "mask": (lambda z: pt.as_tensor(WEIGHTS)[z > 0][:1], SIZE),
    "sorted": (lambda z: pt.sort(z) * WEIGHTS, SIZE),
    "scan": (lambda z: running_total(z) ** 2, SIZE),
    "python": (lambda z: black_box(z) * WEIGHTS, SIZE),
}


@pytest.fixture
def interpreted(monkeypatch):
    """Leave the function of the terms uncompiled, and have it check its spans."""

    def build(inputs, outputs, spans, check_bounds, backend):
        function = interpret(inputs, outputs)

        def terms(*arrays):
            values = [np.ravel(value) for value in function(*arrays)]
            assert [len(value) for value in values] == [s.stop - s.start for s in spans]
            return np.concatenate(values)

        return terms

    monkeypatch.setattr(blankets, "ModelFunction", build)


@pytest.mark.parametrize(("term", "groups"), TERMS.values(), ids=TERMS)
def test_groups_are_sound_and_no_finer_than_needed(interpreted, term, groups):
    with pm.Model() as model:
        z = pm.Bernoulli("z", [0.2, 0.4, 0.5, 0.7])
        pm.Potential("term", term(z))
    target = Target(model)
    terms, (blanket, _) = blankets.find_neighbourhood(target.graph, target.variables, 1)
    assert len(blanket.group_starts) - 1 == groups

    logp = interpret(model.value_vars, [model.logp()])
    states = list(itertools.product([0, 1], repeat=SIZE))
    joint = {state: logp(np.array(state))[0] for state in states}
    values = {state: terms(np.array(state, dtype=float)) for state in states}

    def moved(state, coordinates, value):
        return tuple(value if i in coordinates else old for i, old in enumerate(state))

    # As the kernel does it: set the whole group at once, and read each element's own terms.
    for state, (first, stop) in itertools.product(states, itertools.pairwise(blanket.group_starts)):
        group = blanket.coordinates[first:stop]
        change = values[moved(state, group, 1)] - values[moved(state, group, 0)]
        for element, i in enumerate(group, start=first):
            own = blanket.terms[blanket.term_starts[element] : blanket.term_starts[element + 1]]
            exact = joint[moved(state, [i], 1)] - joint[moved(state, [i], 0)]
            assert change[own].sum() == pytest.approx(exact, abs=1e-9)


def labelled(size):
    weights = pm.Dirichlet("weights", np.ones(3))
    labels = pm.Categorical("z", weights, shape=size)
    means, sigmas = pm.Normal("means", shape=3), pm.HalfNormal("sigmas", shape=3)
    pm.Normal("y", means[labels], sigmas[labels], observed=pm.Data("data", np.zeros(size)))


def multivariate(size):
    labels = pm.Categorical("z", pm.Dirichlet("weights", np.ones(3), shape=(size, 3)))
    means = pm.Normal("means", shape=(3, 2))
    pm.MvNormal("y", means[labels], [[1, 0.5], [0.5, 1]], observed=np.zeros((size, 2)))


def occupancy(size):
    present = pm.Bernoulli("z", pm.Beta("psi", 1, 1), shape=size)
    pm.Bernoulli("y", present[:, None] * pm.Beta("p", 1, 1), observed=np.zeros((size, 3)))


def abundance(size):
    counts = pm.Poisson("z", pm.Exponential("rate", 1.0), shape=size)
    pm.Binomial("y", counts[:, None], pm.Beta("p", 1, 1), observed=np.ones((size, 2)))


def topics(size):
    labels = pm.Categorical("z", np.ones(3) / 3, shape=size)
    words = pm.Dirichlet("words", np.ones((3, 5)))
    pm.Categorical("y", words[labels], observed=np.arange(size) % 5)


def custom(size):
    def logp(value, rate):
        return pm.logp(pm.Poisson.dist(rate), value)

    counts = pm.CustomDist("z", pm.Exponential("rate", 1.0), logp=logp, dtype="int64", shape=size)
    pm.Normal("y", counts, observed=np.zeros(size))


@pytest.mark.parametrize("build", [labelled, multivariate, occupancy, abundance, topics, custom])
def test_common_latent_variables_are_updated_at_once(interpreted, build):
    with pm.Model() as model:
        build(50)
    target = Target(model, with_gradient=False)
    latent = [variable for variable in target.variables if variable.discrete]
    _, (blanket, _) = blankets.find_neighbourhood(target.graph, latent, 1)
    assert blanket.group_starts.tolist() == [0, 50]
    assert len(blanket.terms) < 50 * 40
