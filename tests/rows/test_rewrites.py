"""Each rewrite over rows must leave PyMC's density and gradient as they are, and save work."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.structure.ops import kind_of

pytestmark = pytest.mark.filterwarnings("error:The model's rows")
ROWS = 20_000
rng = np.random.default_rng(0)
GROUP, SITE = rng.integers(12, size=ROWS), rng.integers(7, size=ROWS)
DUMMIES = np.eye(12)[GROUP]
LEVELS = rng.normal(size=(40, 12))[rng.integers(40, size=ROWS)]  # forty distinct rows
X, Y = rng.normal(size=(ROWS, 12)), rng.normal(size=ROWS)
YES, COUNT, GRADE = rng.random(ROWS) < 0.3, rng.poisson(2, ROWS), rng.integers(4, size=ROWS)
CUTS = np.array([-1.0, 0.0, 1.0])


def few(b):
    return pt.stack([b[:4], b[4:8], b[8:]])


def factor_model(a, b, s, mean):
    cov = pt.outer(b[:3], b[:3]) + s * np.eye(3)
    pm.MvNormal("y", a + mean, cov=cov, observed=X[:, :3])


def counted_sparsely(a, b, s):
    design = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(DUMMIES * X))
    pm.Poisson(
        "y", pt.exp(pytensor.sparse.structured_dot(design, b[:, None])[:, 0]), observed=COUNT
    )


# No array of all the rows is left.
POOLED = {
    "logistic": lambda a, b, s: pm.Bernoulli("y", logit_p=a + LEVELS @ b, observed=YES),
    "probit": lambda a, b, s: pm.Bernoulli("y", pm.math.invprobit(b[GROUP]), observed=YES),
    "crossed": lambda a, b, s: pm.NegativeBinomial(
        "y", mu=pt.exp(b[GROUP] + s * b[SITE]), alpha=s, observed=COUNT
    ),
    "two indices": lambda a, b, s: pm.Poisson("y", pt.exp(few(b)[SITE % 3, GRADE]), observed=COUNT),
    "a mean alone": lambda a, b, s: pm.Poisson("y", s, observed=COUNT),
    "ordered logistic": lambda a, b, s: pm.OrderedLogistic(
        "y", LEVELS @ b, s * CUTS, observed=GRADE, compute_p=False
    ),
    "ordered probit": lambda a, b, s: pm.OrderedProbit(
        "y", b[GROUP], s * CUTS, observed=GRADE, compute_p=False
    ),
    "softmax": lambda a, b, s: pm.Categorical("y", logit_p=LEVELS[:, :3] @ few(b), observed=GRADE),
    "mixture": lambda a, b, s: pm.NormalMixture("y", [0.3, 0.7], b[:2], s, observed=COUNT),
    "censored": lambda a, b, s: pm.Censored(
        "y", pm.Normal.dist(b[GROUP], s), None, 3, observed=np.minimum(COUNT, 3.0)
    ),
    "rows on the last axis": lambda a, b, s: pm.Poisson(
        "y", pt.exp(few(b)[:, GRADE]), observed=np.stack([COUNT, YES, GRADE])
    ),
    "pm.Data": lambda a, b, s: pm.Bernoulli(
        "y", logit_p=b[pm.Data("group", GROUP)], observed=pm.Data("yes", YES)
    ),
    "single precision": lambda a, b, s: pm.Bernoulli(
        "y", logit_p=LEVELS.astype("float32") @ b, observed=YES
    ),
    "group effects": lambda a, b, s: pm.Normal("y", b[GROUP] + X[:, :3] @ b[:3], s, observed=Y),
    "far from zero": lambda a, b, s: pm.Normal("y", 1e6 + b[GROUP], s, observed=Y + 1e6),
    "slopes and scales by group": lambda a, b, s: pm.Normal(
        "y", a + b[GROUP] * X[:, 0], pt.exp(b[SITE]), observed=Y
    ),
    "collinear": lambda a, b, s: pm.Normal(
        "y", b[GROUP] + a * X[:, 0] + s * (2 * X[:, 0]), s, observed=Y
    ),
    "some tiny groups": lambda a, b, s: pm.Normal(
        "y", b[np.r_[0, 1, 1, GRADE[3:] + 2]] + a * X[:, 0], s, observed=Y
    ),
    "log-normal": lambda a, b, s: pm.LogNormal("y", b[GROUP], s, observed=np.exp(Y)),
    "multivariate": lambda a, b, s: factor_model(a, b, s, b[3:6]),
    "multivariate regression": lambda a, b, s: factor_model(a, b, s, X[:, 3:7] @ few(b).T),
}
# Something is still computed for each row, but no matrix.
BY_ROW = {
    "shared predictors": lambda a, b, s: pm.StudentT(
        "y", 4, mu=LEVELS @ b, sigma=pt.exp(LEVELS @ b / 9), observed=Y
    ),
    "dummies": lambda a, b, s: pm.Bernoulli("y", logit_p=DUMMIES @ b + a * Y, observed=YES),
    "centred dummies": lambda a, b, s: pm.Bernoulli(
        "y", logit_p=(DUMMIES - DUMMIES.mean(axis=0)) @ b + a * Y, observed=YES
    ),
    "dummies on the right": lambda a, b, s: pm.Bernoulli(
        "y", logit_p=b @ DUMMIES.T + a * Y, observed=YES
    ),
    "slopes by dummies": lambda a, b, s: pm.Bernoulli("y", logit_p=(DUMMIES * X) @ b, observed=YES),
    "sparse": counted_sparsely,
    "distinct ordered": lambda a, b, s: pm.OrderedLogistic(
        "y", a * Y, s * CUTS, observed=GRADE, compute_p=False
    ),
    "distinct softmax": lambda a, b, s: pm.Categorical(
        "y", logit_p=b[:4] + Y[:, None] * b[4:8], observed=GRADE
    ),
    "a ruled-out category": lambda a, b, s: pm.Categorical(
        "y", logit_p=Y[:, None] * b[:4] + [0, 0, 0, -np.inf], observed=GRADE % 3
    ),
    "distinct mixture": lambda a, b, s: pm.NormalMixture("y", [0.3, 0.7], b[:2], s, observed=Y),
}
# Rows that look alike, and are not.
TRAPS = {
    "running total": lambda a, b, s: pm.Poisson(
        "y", pt.exp(pt.cumsum(b[GROUP]) / ROWS), observed=COUNT
    ),
    "reversed": lambda a, b, s: pm.Poisson("y", pt.exp(b[GROUP][::-1] + b[SITE]), observed=COUNT),
    "lagged": lambda a, b, s: pm.Normal("y", b[GROUP][1:] - b[GROUP][:-1], s, observed=COUNT[1:]),
    "centred on their mean": lambda a, b, s: pm.Poisson(
        "y", pt.exp(pt.exp(b[GROUP]) - pt.exp(b[GROUP]).mean()), observed=COUNT
    ),
    "shares of all rows": lambda a, b, s: pm.Potential(
        "y", YES * pt.special.log_softmax(b[GROUP], axis=0)
    ),
    "the greatest": lambda a, b, s: pm.Potential("y", -pt.exp(b[GROUP] + COUNT).max()),
    "a cubic": lambda a, b, s: pm.Potential("y", (Y - b[GROUP]) ** 3 / 99),
    "weights by row": lambda a, b, s: pm.Potential("y", -abs(X[:, 0]) * (Y - b[GROUP]) ** 2),
    "a constant for each row": lambda a, b, s: pm.Potential(
        "y", a - pt.exp(b[GROUP]) - pt.exp(b[SITE]) - abs(Y - a)
    ),
    "signed zeros": lambda a, b, s: pm.Potential("y", pt.arctan2(np.where(YES, 0.0, -0.0), -s) * a),
    "some rows of a longer matrix": lambda a, b, s: pm.Potential(
        "y", pt.sin(LEVELS[:, :4] * b[:4])[np.arange(ROWS - 9), GRADE[9:]]
    ),
}


def built(define):
    with pm.Model() as model:
        define(pm.Normal("a"), pm.Normal("b", shape=12), pm.HalfNormal("s"))
    return model


def largest_array(target):
    """But for one value that is broadcast."""
    arrays = ancestors([target._density.lp])
    arrays = (x for x in arrays if not (x.owner and kind_of(x.owner) == "Alloc"))
    shapes = (getattr(x.type, "shape", ()) for x in arrays)
    return max(np.prod([length or 1 for length in shape]) for shape in shapes)


@pytest.mark.parametrize("name", [*POOLED, *BY_ROW, *TRAPS])
def test_density_and_gradient_are_pymcs(name):
    model = built((POOLED | BY_ROW | TRAPS)[name])
    position = np.random.default_rng(1).normal(0, 0.3, 14)
    point = {"a": position[0], "b": position[1:13], "s_log__": position[13]}
    expected = model.compile_fn([model.dlogp(), model.logp()], mode="FAST_COMPILE")(point)
    target = Target(model)
    found = target.engine.call(DENSITY, position)
    np.testing.assert_allclose(found, np.hstack(expected), 1e-9, 1e-5 * (name == "far from zero"))
    assert target.route == "loops"
    if name not in TRAPS:
        assert largest_array(target) <= (ROWS / 5 if name in POOLED else ROWS)


@pytest.mark.parametrize("index", [GROUP, np.arange(ROWS) % 12])
def test_a_check_that_one_row_fails_still_rules_the_state_out(index):
    rare = np.r_[index[:-1] % 11, 11]
    target = Target(built(lambda a, b, s: pm.Poisson("y", b[rare], observed=COUNT * (rare < 11))))
    position = np.ones(14)
    assert np.isfinite(target.density(position))
    position[12] = -0.1
    assert target.density(position) == -np.inf


def test_unordered_cutpoints_are_ruled_out_though_no_row_lies_between_them():
    grades = np.where(GRADE == 1, 0, GRADE)
    target = Target(
        built(
            lambda a, b, s: pm.OrderedLogistic("y", a * Y, b[:3], observed=grades, compute_p=False)
        )
    )
    assert np.isfinite(target.density(np.r_[1, -1, 0, 1, np.zeros(10)]))
    assert target.density(np.r_[1, 0, -1, 1, np.zeros(10)]) == -np.inf
